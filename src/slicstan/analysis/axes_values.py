"""The axes and the codes of an operation's result, from those of its operands."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from slicstan.analysis import axes_builtins as builtins
from slicstan.analysis.axes_builtins import Dimensions, elementwise, joined
from slicstan.analysis.axes_joining import Code, Dimension, Findings, Part, Reach, Use, Value
from slicstan.analysis.linear import count_from, distance, linear, total
from slicstan.analysis.shapes import is_elementwise
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.types import INT, MATRIX, ROW_VECTOR, VECTOR
from slicstan.types.build import ONE, ZERO, binary, constant, integer
from slicstan.types.distributions import Distribution, drawn_by, probability_of
from slicstan.types.signatures import FLATTENINGS, SIZE_QUERIES

_LARGEST_NUMBER = 60
"""In nodes."""
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def unknown(expr: Expr) -> Value:
    return Value((None,) * expr.type.axes)


def _whole(number: Expr | None) -> int | None:
    form = linear(number) if number else None
    return form.constant if form and not form.terms else None


class Operations:
    """Each statement is visited until nothing changes, so a new dimension is kept under its place in the program."""

    def __init__(self) -> None:
        self.found = Findings()
        self.place: Hashable = None
        self.is_checking = False
        """Whether the expression only decides on a `reject`, where any use of a code is harmless."""
        self._kept: dict[Hashable, Dimension] = {}

    def new(self, key: Hashable, size: Expr | None, name: str = "") -> Dimension:
        if key not in self._kept:
            self._kept[key] = Dimension(len(self._kept), size, name)
            self.found.dimensions.append(self._kept[key])
        return self._kept[key]

    def sized(self, size: Value | Expr | None, at: object, tag: int = 0) -> Dimension:
        """A size with a name is one axis wherever it stands. A literal, or a sum such as `N - 1`, is a new one."""
        if isinstance(size, Value):
            return size.extent or self.sized(size.number, at, tag)
        form = linear(size) if size else None
        if form and not form.constant and [*form.terms.values()] == [1]:
            return self.new(form.expression(), form.expression())
        return self.new((self.place, id(at), tag), form and form.expression())

    def as_size(self, size: Value, at: Expr, tag: int = 0, kind: str = "number") -> Dimension:
        self.use(size, kind, "a size", at)
        dimension = self.sized(size, at, tag)
        read = ex.outermost([size.number] if size.number else [], lambda part: isinstance(part, (ex.Var, ex.Index)))
        self.found.sizes.update(stem(part.name) for part in read if isinstance(part, ex.Var) and part.type == INT)
        self.found.sizes.update([dimension.name] if dimension.name else [])
        return dimension

    def use(self, value: Value, kind: str, text: str, at: Expr, other: Code | int | None = None) -> None:
        """`other` is what the value is compared with."""
        number, against = (None, other.dimension) if isinstance(other, Code) else (other, None)
        for code in _current(value) if not self.is_checking else ():
            if code.source:
                use = Use(kind, text, at.span, code.shift, number, against)
                if code.stride:
                    use = use._replace(shift=0) if kind == "index" else use._replace(kind="number")
                self.found.uses.setdefault(code.source, {})[use] = None

    def reach(self, index: Value, dimension: Dimension | None, at: Expr, kind: str = "index", text: str = "") -> None:
        self.use(index, kind, text or "an index", at)
        for code in _current(index) if dimension else ():
            assert dimension
            self.found.reaches[Reach(code, dimension, None if at.type.kind == "int" else at.span)] = None

    def part(self, whole: Dimension | None, first: Expr | None, count: Expr | None, at: Expr, tag: int) -> Dimension:
        """The `count` places from `first` on."""
        offset = distance(first, ONE) if first else None
        if whole and whole.size and count and offset == 0 and distance(count, whole.size) == 0:
            return whole
        part = self.sized(count, at, tag)
        if whole and offset is not None:
            self.found.parts[Part(part, whole, offset, None if at.type.kind == "int" else at.span)] = None
        return part

    def index(self, expr: ex.Index, base: Value, indices: Sequence[Value]) -> Value:
        """A range comes as a value whose two members are its ends."""
        kept: list[Dimension | None] = []
        for at, (written, index, dimension) in enumerate(zip(expr.indices, indices, base.dimensions, strict=False)):
            if isinstance(written, ex.Range):
                for end in index.members:
                    self.use(end, "end", "the end of a slice", written)
                first = index.members[0].number if written.first else ONE
                last = index.members[1].number if written.last else dimension and dimension.size
                is_all = written.first is None and written.last is None
                count = count_from(first, last) if first and last else None
                kept.append(dimension if is_all else self.part(dimension, first, count, expr, at))
            else:
                self.reach(index, dimension, expr)
                kept += index.dimensions
        dimensions = (*kept, *base.dimensions[len(indices) :])
        return Value(dimensions, base.codes, _number(expr, [base, *indices]), members=base.members)

    def binary(self, op: str, expr: Expr, left: Value, right: Value) -> Value:
        first, second = expr.children()
        if op in ("&&", "||"):
            self.use(left, "test", "a condition", first)
            self.use(right, "test", "a condition", second)
            return Value()
        if op in _COMPARISONS:
            self._compare(op, expr, left, right)
            self._compare(op, expr, right, left)
            return Value(elementwise(left, right))
        is_product = op in ("*", "/", "\\") and left.dimensions and right.dimensions and not first.type.rank
        if not is_product or expr.type.rank:
            dimensions = elementwise(left, right)
        elif op == "*" and first.type.as_real == VECTOR:
            dimensions = left.dimensions + right.dimensions
        else:
            joined(left.dimensions[-1], right.dimensions[0])
            dimensions = left.dimensions[:-1] + right.dimensions[1:]
        return Value(dimensions, self._arithmetic(op, expr, left, right), _number(expr, [left, right]))

    def _compare(self, op: str, expr: Expr, own: Value, other: Value) -> None:
        places = [code for code in _current(other) if code.shift == 0 and code.source not in self.found.sizes]
        if not places:
            self.use(own, "constant", "compared with a number", expr, _whole(other.number))
        kind = "equal" if op in ("==", "!=") else "order"
        for place in places:
            self.use(own, kind, f"compared by `{op}`", expr, place)
        if kind == "equal":
            inputs = [code for code in _current(own) if code.source]
            self.found.reaches |= {Reach(code, place.dimension): None for code in inputs for place in places}

    def _arithmetic(self, op: str, expr: Expr, left: Value, right: Value) -> frozenset[Code]:
        for own, other in ((left, right), (right, left))[: 1 if op == "-" else 2]:
            codes, step = _current(own), _whole(other.number)
            forms = {(code.shift, code.stride) for code in codes}
            if op in ("+", "-") and step is not None and forms == {(0, None)}:
                return frozenset(code._replace(shift=step if op == "+" else -step) for code in codes)
            if op == "*" and forms == {(-1, None)} and expr.type.kind == "int" and (other.extent or step):
                stride = self.as_size(other._replace(codes=frozenset()), expr)
                return frozenset(code._replace(stride=stride) for code in codes)
            inner = _current(other)
            is_outer = len(forms) == 1 and codes[0].stride and codes[0].shift
            if op == "+" and is_outer and {(code.shift, code.stride) for code in inner} == {(0, None)}:
                return frozenset([*codes, *[code._replace(stride=codes[0].stride) for code in inner]])
        for operand in (left, right):
            self._as_number(operand, "a number in arithmetic", expr)
        return _summed(left, right) if op == "+" else frozenset()

    def _as_number(self, value: Value, text: str, expr: Expr) -> None:
        self.use(value, "number", text, expr)
        for code in value.codes if expr.type.kind != "int" else ():
            if not code.source:
                self.found.in_order.setdefault(code.dimension, expr.span)

    def builtin(self, call: ex.Call, args: list[Value]) -> Value:
        name = call.name
        if name in builtins.OPERATORS and len(args) == 2:
            return self.binary(builtins.OPERATORS[name], call, *args)
        if probability := probability_of(name):
            self._distribution(probability.facts, call, args)
            return Value()
        if (facts := drawn_by(name)) and facts.axes[:1] != (2,):
            found = self._distribution(facts, call, [Value(), *args])
            own = (found.event,) * sum(facts.axes[:1])
            drawn = [Code("", found.event)] if found.event and facts.name.startswith("categorical") else []
            return Value((found.observations,) * (call.type.axes - len(own)) + own, frozenset(drawn))
        if special := self._size(call, args) or self._places(call, args):
            return special
        kept = args[: 2 if name.startswith("append") else 1] if name in builtins.KEEPING else []
        dimensions, codes = self._dimensions(call, args), frozenset(code for arg in kept for code in arg.codes)
        is_factorial = name in ("lgamma", "tgamma") and any(code.shift == 1 for code in args[0].codes)
        for at, arg in list(enumerate(args))[len(kept) :]:
            if name in ("choose", "lchoose") or is_factorial:
                self.use(arg, "count", "a count in a factorial" if is_factorial else f"a count in `{name}`", call)
            elif at == 1 and name in ("row", "col"):
                self.reach(arg, args[0].dimensions[name == "col"], call)
            elif at == 1 and name.startswith("one_hot"):
                self.reach(arg, dimensions[0], call)
            else:
                self._as_number(arg, f"an argument of `{name}`", call)
        if name == "cumulative_sum" and call.type.kind != "int" and dimensions[0]:
            self.found.in_order.setdefault(dimensions[0], call.span)
        codes = _summed(*args) if name in ("sum", "cumulative_sum") else codes
        return Value(dimensions, codes, None if name.endswith("_rng") else _number(call, args))

    def _distribution(self, facts: Distribution, call: ex.Call, args: list[Value]) -> builtins.Arguments:
        found, uses = builtins.of_distribution(facts, args), builtins.argument_uses(facts)
        categories = found.event
        if "cutpoints" in facts.parameters:
            categories = self.sized(total(categories.size, ONE), call) if categories and categories.size else None
        if facts.name == "discrete_range" and _whole(args[1].number) in (1, None):
            categories, uses[0] = self.sized(args[2], call), ("category", uses[0][1])
        for arg, (kind, text) in zip(args, [*uses, *[uses[-1]] * len(args)], strict=False):
            if kind in ("category", "ordinal"):
                self.reach(arg, categories, call, kind, text)
            else:
                self.use(arg, kind, text, call)
        return found

    def _size(self, call: ex.Call, args: list[Value]) -> Value | None:
        """A question about a size, or the largest of an index, which is the size of its axis."""
        if call.name == "dims":
            return unknown(call)
        if call.name in SIZE_QUERIES:
            given, dimensions = call.args[0].type, args[0].dimensions
            is_across = (call.name, given.as_real) in (("rows", ROW_VECTOR), ("cols", VECTOR))
            is_count = len(dimensions) != 1 and (call.name == "num_elements" or (call.name, given) == ("size", MATRIX))
            dimension = None if is_across or is_count or not dimensions else dimensions[-(call.name == "cols")]
            return Value(number=dimension.size, extent=dimension) if dimension else Value()
        if call.name != "max" or call.type != INT:
            return None
        if len(args) == 2:
            return args[0] if call.args[1] == ZERO and not _current(args[0]) else None
        number, codes = _number(call, args), _current(args[0])
        if number is None or not codes or any(code.shift != 0 for code in codes):
            return None
        is_input = isinstance(args[0].number, ex.Var) and codes[0].source
        dimension = self.new(number, number, f"{codes[0].source}_level" if is_input else "")
        self.found.largest |= {Reach(code, dimension): None for code in codes}
        return Value(number=number, extent=dimension)

    def _places(self, call: ex.Call, args: list[Value]) -> Value | None:
        """The functions that list the places along a dimension."""
        if call.name in ("sort_indices_asc", "sort_indices_desc") and (dimension := args[0].dimensions[0]):
            return Value((None,), frozenset([Code("", dimension)]))
        numbers = [arg.number for arg in args]
        if call.name == "linspaced_int_array" and numbers[0] and numbers[1:] == [ONE, numbers[0]]:
            dimension = self.sized(args[0], call)
            return Value((dimension,), frozenset([Code("", dimension)]))
        return None

    def _dimensions(self, call: ex.Call, args: list[Value]) -> Dimensions:
        name, first = call.name, args[0].dimensions if args else ()
        if rule := builtins.rule_for(name, args, call.type.axes):
            axes: dict[str, Dimension | None] = {}
            for letters, arg in zip(rule[0], args, strict=True):
                for letter, dimension in zip(letters, arg.dimensions, strict=True):
                    axes[letter] = None if letter == "?" else joined(axes.get(letter), dimension)
            sizes = {letter: self.sized(args[int(letter)], call, int(letter)) for letter in rule[1] if letter.isdigit()}
            return tuple([sizes.get(letter) or axes.get(letter) for letter in rule[1]])
        if name in ("head", "tail", "segment"):
            count, size = args[-1].number, first[0].size if first[0] else None
            start = {"head": ONE, "segment": args[1].number}.get(name, size and count and count_from(count, size))
            return self.part(first[0], start, count, call, 0), *first[1:]
        if name in ("row", "col"):
            return (first[name == "row"],)
        if name == "rep_matrix":
            return (*first, self.sized(args[1], call))[:: 1 if call.args[0].type.as_real == VECTOR else -1]
        if name == "to_matrix" and len(args) == len(first) == 1:
            return (*first, self.sized(ONE, call))[:: 1 if call.args[0].type.as_real == VECTOR else -1]
        if name in FLATTENINGS and len(long := [each for each in first if not each or each.size != ONE]) == 1:
            return (long[0],)
        if name.startswith("append_"):
            return self._appended(call, args)
        if name in FLATTENINGS and len(first) == 2 and first[0] and first[1] and first[0].size and first[1].size:
            flat = self.new((self.place, id(call)), binary("*", first[0].size, first[1].size))
            flat.factors = (first[1], first[0]) if call.args[0].type.rank else (first[0], first[1])
            return (flat,)
        if call.type.axes and (is_elementwise(name) or name in ("fma", "minus", "plus", "to_int", "to_complex")):
            return elementwise(*args)
        return unknown(call).dimensions

    def _appended(self, call: ex.Call, args: list[Value]) -> Dimensions:
        along = int(call.name == "append_col" and call.type.axes == 2)
        pieces: list[Dimension | None] = []
        sizes: list[Expr | None] = []
        others = []
        for arg in args:
            own = [*arg.dimensions]
            piece = own.pop(along) if len(own) == call.type.axes else None
            pieces.append(piece)
            sizes.append(ONE if len(arg.dimensions) < call.type.axes else piece.size if piece else None)
            others.append(Value(tuple(own)))
        whole = self.sized(sizes[0] and sizes[1] and total(sizes[0], sizes[1]), call)
        for piece, offset in zip(pieces, (0, _whole(sizes[0])), strict=True):
            if piece and offset is not None:
                self.found.parts[Part(piece, whole, offset)] = None
        across = elementwise(*others)
        return *across[:along], whole, *across[along:]


def _current(value: Value) -> list[Code]:
    """After `z[n] -= 1`, the codes of `z` are those that are shifted."""
    lowered = {code.source for code in value.codes if code.source and (code.shift or 0) < 0 and not code.stride}
    found = [code for code in value.codes if code.source not in lowered or (code.shift or 0) < 0]
    return sorted(found, key=lambda code: (code.source, code.shift or 0, code.dimension.serial))


def _summed(*values: Value) -> frozenset[Code]:
    """A sum of codes is followed, so that an error can say where it becomes a count."""
    codes = [code for value in values for code in _current(value) if code.source and (code.shift or 0) >= 0]
    return frozenset(code._replace(shift=None, stride=None) for code in codes)


def _number(expr: Expr, operands: Sequence[Value]) -> Expr | None:
    numbers = [operand.number for operand in operands if operand.number]
    if expr.type.kind != "int" or len(numbers) < len(operands):
        return None
    number = expr.rebuilt(numbers)
    known = constant(number)
    return integer(int(known)) if known is not None else None if ex.has_more_nodes(number, _LARGEST_NUMBER) else number
