"""Random SlicStan programs that are valid by construction.

Each variable gets a ceiling when it is declared, and nothing above that level flows into it. The
compiler is told nothing of this, and often finds a lower level.
"""

from contextlib import contextmanager
from dataclasses import dataclass

DATA, MODEL, GENQUANT = range(3)
INPUTS = "data int N; data real[N] x; data int[N] count; data real s; data bool flag; data vector[3] u;"


def random_data(random):
    size = random.choice([0, 1, 2, 3, 3])
    return {
        "N": size,
        "x": [random.randint(-20, 20) / 8 for _ in range(size)],
        "count": [random.randint(0, 2) for _ in range(size)],
        "s": random.randint(-20, 20) / 8,
        "flag": random.randint(0, 1),
        "u": [random.randint(-20, 20) / 8 for _ in range(3)],
    }


@dataclass
class Variable:
    name: str
    kind: str
    ceiling: int
    size: str = ""
    is_assignable: bool = True


@dataclass
class Function:
    name: str
    result: str
    least: int
    adds: bool
    declares: bool


class Generator:
    def __init__(self, random, *, draws=True, draws_per_run=True):
        self.random = random
        self.draws_per_run = draws and draws_per_run
        self.jump_level = DATA
        self.deepest = self.pick(2, 2, 3)
        self.top_level = GENQUANT if draws else MODEL
        self.functions = []
        self.serial = 0
        self.lines = []

    def program(self):
        for _ in range(self.pick(0, 1, 1, 2, 3)):
            self.function()
        self.start(
            Variable("N", "int", DATA, is_assignable=False),
            Variable("x", "reals", DATA, "N", self.chance(0.2)),
            Variable("count", "ints", DATA, "N", False),
            Variable("s", "real", DATA, is_assignable=self.chance(0.2)),
            Variable("flag", "int", DATA, is_assignable=False),
            Variable("u", "vector", DATA, "3", False),
        )
        self.lines += [INPUTS, "s ~ normal(x, 1); x ~ normal(s, 1);"]
        self.uses_target = self.chance(0.1)
        self.parameter()
        for _ in range(self.random.randint(2, 7)):
            self.statement()
        return "\n".join(self.lines) + "\n"

    def start(self, *variables):
        self.variables, self.indices = list(variables), []
        self.control, self.depth, self.in_loop = DATA, 0, False
        self.may_add = self.may_declare = self.may_draw = True
        self.result, self.uses_target, self.is_cut_short = None, False, False

    def function(self):
        name, result = self.fresh("f"), self.pick("real", "real", "real", "void", "vector")
        self.start(
            Variable("a", "real", MODEL),
            Variable("n", "int", DATA, is_assignable=False),
            Variable("w", "vector", MODEL, "3"),
        )
        self.may_add = adds = self.chance(0.7) or result == "void"
        self.may_declare = declares = adds and self.chance(0.6)
        self.may_draw, self.result, self.depth = False, result, 1
        self.lines.append(f"{result} {name}(real a, int n, vector w) {{")
        if declares:
            self.parameter()
        for _ in range(self.random.randint(0, 3)):
            self.statement()
        if not declares and result == "real" and self.chance(0.2):
            self.lines.append(f"if (n > 1) return {name}(a / 2, n - 1, w) + 1;")
        self.lines += [self.returning(depth=0 if result == "vector" else 2), "}"]
        self.functions.append(Function(name, result, MODEL if declares else DATA, adds, declares))

    def returning(self, depth=1):
        if self.result == "void":
            return "return;"
        value = self.real(MODEL, depth) if self.result == "real" else self.container("vector", "3", MODEL, depth)
        return f"return {value};"

    def chance(self, probability):
        return self.random.random() > 1 - probability

    def pick(self, *options):
        return options[self.random.randint(0, len(options) - 1)]

    def fresh(self, stem):
        self.serial += 1
        return f"{stem}{self.serial}"

    def visible(self, level, *kinds):
        return [v for v in self.variables if v.ceiling <= level and v.kind in kinds]

    def level(self):
        return self.pick(DATA, MODEL, MODEL, self.top_level if self.may_draw else MODEL)

    def statement(self):
        simple = [self.declaration, self.declaration, self.assignment, self.assignment, self.assignment]
        simple += [self.density, self.density, self.parameter, self.rare, self.overwrite]
        simple += [self.rare] * (self.in_loop + bool(self.result))
        compound = [self.branch, self.branch, self.for_loop, self.for_loop, self.while_loop, self.other_compound]
        self.pick(*simple, *(compound if self.depth < self.deepest else ()))()

    @contextmanager
    def under(self, level):
        outer, self.control = self.control, max(self.control, level)
        yield
        self.control = outer

    def body(self, head, level, *own, first="", is_loop=False):
        outer = len(self.variables), self.in_loop, self.control
        self.variables += own
        self.lines.append(f"{head} {{ {first}")
        self.control, self.depth, self.in_loop = max(self.control, level), self.depth + 1, self.in_loop or is_loop
        if is_loop:
            # A jump controls its whole loop, so the loop decides beforehand what its jumps may depend on.
            outer_jumps, self.jump_level = self.jump_level, self.control
        for _ in range(self.random.randint(1, 3)):
            self.statement()
        if is_loop:
            self.jump_level = outer_jumps
        self.lines.append("}")
        del self.variables[outer[0] :]
        self.in_loop, self.control, self.depth = outer[1], outer[2], self.depth - 1

    def branch(self):
        level = self.level()
        self.body(f"if ({self.test(level)})", level)
        if self.chance(0.4):
            self.body("else", level)

    def for_loop(self):
        index, level = self.fresh("i"), self.pick(DATA, DATA, DATA, MODEL)
        sizes = [v.size for v in self.variables if v.size]
        if self.chance(0.6):
            size = self.pick(*sizes)
            first = self.pick(1, 1, 2)
            self.indices.append((index, size, first))
            self.body(f"for ({index} in {first}:{size})", level, self.index(index, level), is_loop=True)
            self.indices.pop()
        else:
            head = f"for ({index} in {self.pick('0', '1', '2', '-1', self.small(level))}:{self.small(level)})"
            self.body(head, level, self.index(index, level), is_loop=True)

    def index(self, name, level):
        return Variable(name, "int", max(level, self.control), is_assignable=False)

    def other_compound(self):
        if self.chance(0.4):
            self.body("", DATA)
        else:
            name = self.fresh("j")
            items = self.pick(*self.visible(GENQUANT, "reals", "vector"))
            item = Variable(name, "real", max(items.ceiling, self.control), is_assignable=False)
            self.body(f"for ({name} in {items.name})", DATA, item, is_loop=True)

    def while_loop(self):
        level, name = self.level(), self.fresh("j")
        self.lines.append(f"int {name} = 0;")
        with self.under(level):
            head = f"while ({name} < 2 && {self.test(level)})"
        self.body(head, level, self.index(name, level), first=f"{name} += 1;", is_loop=True)

    def rare(self):
        if self.in_loop and self.control <= self.jump_level and self.chance(0.5 if self.result else 0.8):
            self.lines.append(f"if ({self.test(self.jump_level)}) {self.pick('break', 'continue')};")
        elif self.result and self.control <= MODEL and not self.in_loop and self.chance(0.7):
            self.lines.append(f"if ({self.test(MODEL)}) {self.returning_under_guard()}")
            self.is_cut_short = True
        elif self.result and self.in_loop and not self.may_declare and self.control <= MODEL:
            self.lines.append(f"if ({self.test(MODEL)}) {self.returning_under_guard()}")
        elif self.uses_target and self.control <= MODEL:
            self.lines.append(f"target = {self.pick('target / 2', '0')} + {self.real(MODEL)};")
        elif self.chance(0.3):
            self.lines.append(f'if ({self.real(self.level())} > 6) reject("too large");')
        elif voids := self.callable("void", MODEL):
            self.lines.append(f"{self.call(self.pick(*voids), MODEL, 1)};")

    def returning_under_guard(self):
        with self.under(MODEL):
            return self.returning()

    def can_declare(self):
        return self.may_declare and self.control == DATA and not self.is_cut_short

    def parameter(self):
        if not self.can_declare():
            return self.density()
        name = self.fresh("p")
        limits = self.pick("", "", "", "<lower=0>", f"<lower=-1 - abs({self.plain(DATA)}), upper=3>")
        if self.chance(0.6):
            variable, declared = Variable(name, "real", MODEL, "", False), f"real{limits}"
        else:
            kind, size = self.pick("reals", "vector"), self.size()
            variable, declared = Variable(name, kind, MODEL, size, False), f"{kind.rstrip('s')}{limits}[{size}]"
        prior = self.pick(f"normal({self.real(MODEL, 1)}, 2)", "gamma(2, 1)", "beta(2, 2)", "std_normal()")
        self.lines.append(f"{declared} {name} ~ {prior};")
        self.variables.append(variable)

    def size(self):
        if self.chance(0.8):
            return self.pick("3", "3", *[v.size for v in self.variables if v.size])
        name = self.fresh("m")
        self.lines.append(f"int {name} = {self.small(DATA)};")
        self.variables.append(Variable(name, "int", self.control, is_assignable=False))
        return name

    def declaration(self):
        name, level = self.fresh("v"), max(self.level(), self.control)
        kind = self.pick("real", "real", "int", "reals", "vector")
        size = self.size() if kind in ("reals", "vector") else ""
        variable = Variable(name, kind, level, size)
        limit = "<lower=-12>" if self.chance(0.1) else ""
        pins = ["", "", "", ""] + ([["data", "model", "genquant"][level]] if not self.result else [])
        pin = self.pick(*pins)
        declared = f"{kind.rstrip('s')}{limit}{f'[{size}]' if size else ''} {pin} {name}"
        if pin == "data" and kind == "real" and self.draws_per_run and not self.in_loop:
            self.lines.append(f"{declared} = normal_rng({self.fresh('0.')}, 1);")
        elif size and self.chance(0.4):
            index = self.fresh("i")
            self.indices.append((index, size, 1))
            with self.under(DATA):
                self.lines.append(f"{declared}; for ({index} in 1:{size}) {name}[{index}] = {self.real(level)};")
            self.indices.pop()
        else:
            self.lines.append(f"{declared} = {self.value(variable)};")
        self.variables.append(variable)

    def value(self, variable):
        if variable.size:
            return self.container(variable.kind, variable.size, variable.ceiling)
        return self.real(variable.ceiling) if variable.kind == "real" else self.small(variable.ceiling)

    def assignment(self):
        options = [v for v in self.variables if v.is_assignable and v.ceiling >= self.control]
        if not options:
            return self.declaration()
        variable = self.pick(*options)
        if variable.size and (index := self.subscript(variable, variable.ceiling)):
            self.lines.append(f"{variable.name}[{index}] {self.pick('=', '+=')} {self.real(variable.ceiling)};")
        else:
            op = self.pick("=", "=", "+=", "-=") if variable.kind != "int" else "="
            self.lines.append(f"{variable.name} {op} {self.value(variable)};")

    def overwrite(self):
        """A density reads a value, and the variable then gets another."""
        options = [v for v in self.visible(MODEL, "real") if v.is_assignable and v.ceiling >= self.control]
        if not options or not self.may_add:
            return self.declaration()
        variable = self.pick(*options)
        self.lines.append(f"0.5 ~ normal({variable.name}, 2); {variable.name} += {self.real(variable.ceiling, 1)};")

    def density(self):
        if not self.may_add or self.control > MODEL:
            return self.assignment()
        if self.chance(0.25):
            self.lines.append(f"target += -square({self.real(MODEL)}) / 8;")
        elif self.chance(0.3):
            left = self.pick(*self.visible(MODEL, "reals", "vector"))
            self.lines.append(f"{left.name} ~ normal({self.container(left.kind, left.size, MODEL)}, 3);")
        else:
            scale = self.pick("2", f"1 + square({self.real(MODEL, 1)})", f"1 + {self.small(MODEL)}")
            self.lines.append(
                f"({self.real(MODEL, 1)}) ~ {self.pick('normal', 'cauchy')}({self.real(MODEL)}, {scale});"
            )

    def subscript(self, variable, level):
        options = [index for index, size, _ in self.indices if size == variable.size]
        options += [f"{index} - 1" for index, size, first in self.indices if size == variable.size and first == 2]
        if variable.size == "3":
            options += ["1", "2", "3"] + ([f"1 + abs({self.integer(level, 0)}) % 3"] if self.chance(0.3) else [])
        return self.pick(*options) if options else None

    def plain(self, level):
        return self.pick("1.5", *[v.name for v in self.visible(level, "real", "int")])

    def real(self, level, depth=2):
        choice = self.random.randint(0, 15 if depth else 5)
        if choice == 0:
            return self.pick("0.5", "2", "1", "0", "-1.25")
        if choice <= 3:
            return self.plain(level)
        if choice <= 5:
            options = self.visible(level, "reals", "vector")
            if not options:
                return self.plain(level)
            variable = self.pick(*options)
            index = self.subscript(variable, level)
            return f"{variable.name}[{index}]" if index else f"{self.pick('sum', 'size')}({variable.name})"
        if choice <= 8:
            return f"({self.real(level, depth - 1)} {self.pick('+', '-', '+')} {self.real(level, depth - 1)})"
        if choice == 9:
            return f"({self.real(level, depth - 1)} * sin({self.real(level, depth - 1)}))"
        if choice == 10:
            guard = self.pick(DATA, level)
            test = self.test(guard, depth - 1)
            with self.under(guard):
                return f"({test} ? {self.operand(level, depth - 1)} : {self.real(level, depth - 1)})"
        if choice == 11 and level == GENQUANT and self.may_draw:
            return f"normal_rng({self.real(level, depth - 1)}, 1)"
        if choice == 12 and level >= MODEL and self.uses_target:
            return "atan(target)"
        if functions := self.callable("real", level):
            return self.call(self.pick(*functions), level, depth - 1)
        return f"({self.real(level, depth - 1)} / 2)"

    def operand(self, level, depth):
        """One that may be skipped. It is often a call, whose terms and parameters must be skipped with it."""
        functions = self.callable("real", level)
        return (
            self.call(self.pick(*functions), level, depth)
            if functions and self.chance(0.6)
            else self.real(level, depth)
        )

    def callable(self, result, level):
        return [
            f
            for f in self.functions
            if f.result == result
            and f.least <= level
            and (not f.adds or (self.may_add and self.control <= MODEL))
            and (not f.declares or self.can_declare())
        ]

    def call(self, function, level, depth):
        level = min(level, MODEL)
        vector = self.container("vector", "3", level, 0)
        return f"{function.name}({self.real(level, depth)}, {self.small(DATA, 0)}, {vector})"

    def integer(self, level, depth=1):
        choice = self.random.randint(0, 5 if depth else 2)
        counts = [v for v in self.visible(level, "ints") if any(size == v.size for _, size, _ in self.indices)]
        if choice == 0:
            return self.pick("0", "1", "2", "3")
        if choice == 1 and counts:
            return f"{counts[0].name}[{self.subscript(counts[0], level)}]"
        if choice <= 2:
            return self.pick("2", *[v.name for v in self.visible(level, "int")])
        if choice == 3:
            return f"({self.test(level, depth - 1)})"
        return f"({self.integer(level, depth - 1)} {self.pick('+', '-')} {self.integer(level, depth - 1)})"

    def small(self, level, depth=1):
        return f"(abs({self.integer(level, depth)}) % 4)"

    def test(self, level, depth=1):
        choice = self.random.randint(0, 4 if depth else 2)
        if choice == 0:
            return f"{self.integer(level, 0)} {self.pick('<', '==', '!=')} {self.integer(level, 0)}"
        if choice <= 3:
            # The odd threshold keeps rounding from deciding a tie.
            return f"{self.real(level, depth)} {self.pick('<', '>')} {self.pick('0.3137', '0.7213')}"
        first = self.test(level, depth - 1)
        with self.under(level):
            return f"({first} {self.pick('&&', '||')} {self.test(level, depth)})"

    def container(self, kind, size, level, depth=1):
        same = [v.name for v in self.visible(level, "reals", "vector") if v.size == size]
        choice = self.random.randint(0, 6 if depth else 2)
        if choice == 0 and size == "3":
            return f"[{', '.join(self.real(level, depth) for _ in range(3))}]" + ("'" if kind == "vector" else "")
        if choice <= 2:
            return self.pick(*same) if same else f"rep_vector({self.real(level, depth)}, {size})"
        if choice == 3 and size == "3" and (functions := self.callable("vector", level)):
            return self.call(self.pick(*functions), level, 0)
        first = self.pick(*same) if same else f"rep_array(0.5, {size})"
        if choice == 4:
            return f"({first} {self.pick('+', '-', '.*')} sin({self.container('vector', size, level, depth - 1)}))"
        return f"({self.real(level, depth - 1)} {self.pick('+', '-')} {first} / 2)"


def random_program(random, **options):
    return Generator(random, **options).program(), random_data(random)
