"""Prints trees as Stan."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from slicstan.errors import printable
from slicstan.source import NOWHERE, Span, comments_on
from slicstan.stan.comments import Comments, compiler_comment_lines
from slicstan.stan.conversions import in_stans_terms
from slicstan.stan.line_breaks import COMMA, COMPARISON, LOGIC, OPEN, PRODUCT, SUM, unbroken, wrapped
from slicstan.stan.program import StanProgram
from slicstan.syntax import expressions as ex
from slicstan.syntax import operators
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Function, Stmt
from slicstan.syntax.types import Level, listed_members
from slicstan.types.signatures import CONDITIONED_SUFFIXES

_SPACES = {"||": LOGIC, "&&": LOGIC, "+": SUM, "-": SUM}
"""The mark before an operator."""
_COMPOUND = ("+", "-", "*", "/", ".*", "./")


class Listing(NamedTuple):
    text: str
    origins: list[Span]
    """Where each line came from."""


def print_stan(program: StanProgram, names: Mapping[str, str], comments: Comments) -> Listing:
    printer = Printer(names.__getitem__, comments, in_stans_terms)
    if program.functions:
        printer.line("functions {")
        for function in program.functions:
            printer.function(function, 1)
        printer.line("}")
    for title, body in program.blocks():
        if body or (title == "model" and not any(block for _, block in program.blocks())):
            printer.block(title, body)
    return printer.listing()


class Printer:
    def __init__(self, name: Callable[[str], str], comments: Comments, prepare: Callable[[Stmt], Stmt]) -> None:
        self.name = name
        self._comments = comments
        self._prepare = prepare
        self._lines: list[tuple[str, Span]] = []
        self._said: set[str] = set()
        """The passes' comments that the current block or function has shown."""

    def listing(self) -> Listing:
        return Listing("".join(f"{text}\n" for text, _ in self._lines), [span for _, span in self._lines])

    def line(self, text: str, depth: int = 0, span: Span = NOWHERE) -> None:
        above, beside = self._comments.take(span)
        indent = "  " * depth
        own = comments_on(span)
        lines = [indent + comment for comment in (*above, *(own and self._unsaid(own)), *beside[:-1])]
        lines += wrapped(text, indent)
        lines[-1] += f"  {beside[-1]}" if beside else ""
        self._lines += [(line, span) for line in lines]

    def _unsaid(self, comments: Iterable[str]) -> list[str]:
        new = [comment for comment in dict.fromkeys(comments) if comment not in self._said]
        self._said.update(new)
        return [line for comment in new for line in compiler_comment_lines(comment, self.name)]

    def block(self, title: str, body: Body) -> None:
        self._said.clear()
        self.line(f"{title} {{")
        self.statements(body, 1)
        self.line("}")

    def function(self, function: Function, depth: int) -> None:
        self._said.clear()
        for comment in self._unsaid([function.comment]):
            self.line(comment, depth)
        arguments = [f"{'data ' * (a.pin == Level.DATA)}{a.type} {self.name(a.name)}" for a in function.arguments]
        self.line(f"{function.result} {self.name(function.name)}({_listed(arguments)}) {{", depth, function.span)
        self.statements(function.body, depth + 1)
        self.line("}", depth)

    def statements(self, body: Body, depth: int) -> None:
        for stmt in body:
            self.statement(stmt, depth)

    def statement(self, stmt: Stmt, depth: int, lead: str = "") -> None:
        stmt = self._prepare(stmt)
        bodies = stmt.bodies()
        text = lead + (f"{self.head(stmt)} {{".lstrip() if bodies else f"{self.head(stmt)};")
        self.line(text, depth, stmt.span)
        if not bodies:
            return
        self.statements(bodies[0], depth + 1)
        match bodies[1:]:
            case [(st.If() as chained,)]:
                self.statement(chained, depth, "} else ")
                return
            case [otherwise] if otherwise:
                self.line("} else {", depth)
                self.statements(otherwise, depth + 1)
        self.line("}", depth)

    def head(self, stmt: Stmt) -> str:
        """A statement without its `;` or its bodies."""
        text = self.expression
        match stmt:
            case st.Decl(name, spec, value):
                return f"{self.spec(spec)} {self.name(name)}" + (f" = {text(value)}" if value else "")
            case st.Assign(place, ex.Binary(op, left, right) as value, "") if op in _COMPOUND and left == place:
                is_same_type = value.type == place.type
                return f"{text(place)} {op}= {text(right)}" if is_same_type else f"{text(place)} = {text(value)}"
            case st.Assign(place, value, op):
                return f"{text(place)} {op}= {text(value)}"
            case st.Tilde():
                density = stmt.density
                name = self._function_name(density).removesuffix("_lpdf").removesuffix("_lpmf")
                head = f"{text(density.args[0])} ~ {name}({self._list(density.args[1:])})"
                if isinstance(stmt.value, ex.Truncated):
                    head += f" T[{', '.join(text(end) if end else '' for end in (stmt.value.lower, stmt.value.upper))}]"
                return head
            case st.AddTarget(value):
                return f"target += {text(value)}"
            case st.Perform(value):
                return text(value)
            case st.Return(value):
                return f"return {text(value)}" if value else "return"
            case st.Message(keyword, parts):
                return f"{keyword}({self._list(parts)})"
            case st.Jump(keyword):
                return keyword
            case st.If(test):
                return f"if ({text(test)})"
            case st.While(test):
                return f"while ({text(test)})"
            case st.For(index, first, last):
                return f"for ({self.name(index)} in {self._range(first, last)})"
            case st.Block(profile):
                # stanc copies this name into C++ without escaping it.
                return "" if profile is None else f'profile("{printable(profile)}")'.replace("\\", "/")
        raise AssertionError(f"Stan has no {type(stmt).__name__}")

    def spec(self, spec: TypeSpec) -> str:
        array = f"array[{self._list(spec.array_sizes)}] " if spec.array_sizes else ""
        return unbroken(array + self.element_spec(spec))

    def element_spec(self, spec: TypeSpec) -> str:
        if spec.members:
            return f"tuple({listed_members([self.spec(member) for member in spec.members])})"
        modifiers = [f"{name}={self.expression(value, operators.SUM)}" for name, value in spec.modifiers]
        sizes = f"[{self._list(spec.sizes)}]" if spec.sizes else ""
        return spec.keyword + (f"<{_listed(modifiers)}>" if modifiers else "") + sizes

    def expression(self, expr: Expr, context: int = 0) -> str:
        """In parentheses if it binds less tightly than `context`."""
        text, precedence = self._bare(expr)
        return f"({text})" if precedence < context else text

    def _bare(self, expr: Expr) -> tuple[str, int]:
        text, atom = self.expression, operators.POSTFIX
        match expr:
            case ex.Var(name):
                return self.name(name), atom
            case ex.Literal(digits):
                return digits, atom
            case ex.Binary(op, left, right):
                own = operators.PRECEDENCE[op]
                if own == operators.POWER:
                    return f"{text(left, own + 1)} {op} {text(right, own)}", own
                space = _SPACES.get(op, PRODUCT if own > operators.SUM else COMPARISON)
                return f"{text(left, own)}{space}{op} {text(right, own + 1)}", own
            case ex.Index(base, indices):
                return f"{text(base, atom)}[{unbroken(self._list(indices))}]", atom
            case ex.Call(_, args):
                name = self._function_name(expr)
                if name.endswith((*CONDITIONED_SUFFIXES, "_lupdf", "_lupmf")) and args:
                    return f"{name}({f'{text(args[0])} | {self._list(args[1:])}'.rstrip()})", atom
                return f"{name}({OPEN * bool(args)}{self._list(args)})", atom
            case ex.Unary("'", operand):
                return f"{text(operand, atom)}'", atom - 1  # Stan cannot index `x'` without parentheses.
            case ex.Unary(op, operand):
                return op + text(operand, operators.POWER), operators.PREFIX
            case ex.Conditional(test, then, otherwise):
                own = operators.CONDITIONAL
                return f"{text(test, own + 1)}{COMMA}? {text(then, own + 1)}{COMMA}: {text(otherwise, own)}", own
            case ex.Range(first, last):
                return self._range(first, last), atom
            case ex.ArrayLiteral(items):
                return f"{{{self._list(items)}}}", atom
            case ex.RowLiteral(items):
                return f"[{self._list(items)}]", atom
            case ex.TupleLiteral(items):
                return f"({listed_members([text(item) for item in items])})", atom
            case ex.Member(base, number):
                return f"{text(base, atom)}.{number}", atom
            case ex.FunctionName(name):
                return self.name(name), atom
            case ex.Text(words):
                return f'"{printable(words)}"', atom
            case ex.Target():
                return "target()", atom
            case ex.Convert(operand):
                return self._bare(operand)
        raise AssertionError(f"Stan has no {type(expr).__name__}")

    def _function_name(self, call: ex.Call) -> str:
        return self.name(call.name) if call.is_user else call.name

    def _range(self, first: Expr | None, last: Expr | None) -> str:
        return ":".join(self.expression(end, operators.SUM + 1) if end else "" for end in (first, last))

    def _list(self, items: Iterable[Expr]) -> str:
        return _listed([self.expression(item) for item in items])


def _listed(items: Iterable[str]) -> str:
    return f",{COMMA}".join(items)


def shown(expr: Expr, name: Callable[[str], str]) -> str:
    """An expression on one line, for a message."""
    return unbroken(Printer(name, Comments((), ()), lambda stmt: stmt).expression(expr))
