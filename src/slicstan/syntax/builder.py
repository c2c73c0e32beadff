"""Builds trees as the parser reduces the rules of `grammar.lark`. Each method gets all of its rule's parts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from slicstan.errors import SlicStanError, did_you_mean
from slicstan.limits import DIMENSIONS, TUPLE_SIZE
from slicstan.source import Span
from slicstan.syntax import bugs
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.lexer import Token
from slicstan.syntax.operators import PRECEDENCE
from slicstan.syntax.specs import MODIFIERS, SIDES, TypeSpec
from slicstan.syntax.types import COMPLEX, INT, KEYWORDS, LARGEST_INT, REAL, Level, Type

Parts = list[Any]
_SIZED_EXAMPLES = {1: "[N]", 2: "[N, K]"}


class _Bracket(NamedTuple):
    sizes: tuple[ex.Expr, ...]
    rank: int
    span: Span


class _Type(NamedTuple):
    """A type as written, before we know whether it declares a variable or belongs to a signature."""

    keyword: Token
    modifiers: tuple[tuple[str, ex.Expr], ...]
    after: tuple[_Bracket, ...]
    before: tuple[_Bracket, ...]
    span: Span
    members: tuple[Any, ...] = ()

    @property
    def member_count(self) -> int:
        return sum(1 + member.member_count for member in self.members)


class _Distribution(NamedTuple):
    name: Token
    args: tuple[ex.Expr, ...]
    span: Span
    limits: tuple[ex.Expr | None, ex.Expr | None]
    side: ex.Expr | None

    def on(self, left: ex.Expr, span: Span) -> st.Tilde:
        density = ex.Call(self.name.text, (left, *self.args), span=self.name.span.to(self.span))
        term = ex.Truncated(density, *self.limits, span=density.span) if any(self.limits) else density
        return st.Tilde(ex.Censored(term, self.side, span=density.span) if self.side else term, span=span)


class TreeBuilder:
    """A statement's method returns a list, since one declaration can stand for several statements."""

    def start(self, parts: Parts) -> st.Program:
        functions = [part for part in parts if isinstance(part, st.Function)]
        body = tuple(stmt for part in parts if isinstance(part, list) for stmt in part)
        return st.Program(tuple(functions), body, imports=tuple(part for part in parts if isinstance(part, st.Import)))

    def import_line(self, parts: Parts) -> st.Import:
        return st.Import(parts[1].text, parts[1].span)

    def function(self, parts: Parts) -> st.Function | None:
        written, level, name, _, arguments, _, body = parts
        if isinstance(body, Token):
            return None  # A forward declaration: every function can see every other.
        result = _unsized(written, ())
        return st.Function(name.text, result, arguments or (), body[0].body, _level(level), name.span)

    def arguments(self, parts: Parts) -> tuple[Any, ...]:
        return tuple(parts[::2])

    expressions = declarators = arguments

    def argument(self, parts: Parts) -> st.Argument:
        data, written, level, name, brackets = parts
        spec = TypeSpec(written.keyword.text, modifiers=written.modifiers)
        if spec.keyword == "factor":
            spec = TypeSpec("int", modifiers=_factor_limits(written, needs_count=False))
        if others := [modifier for modifier, _ in spec.modifiers if modifier not in SIDES]:
            what = "a number of values" if others[0] == "states" else f"`{others[0]}`"
            raise SlicStanError(f"An argument takes `lower` and `upper`, but not {what}.", written.span)
        base = _unsized(written, brackets or (), may_be_constrained=True)
        return st.Argument(name.text, base, _pin(data, level), name.span, spec if spec.is_constrained else None)

    def declaration(self, parts: Parts) -> list[st.Stmt]:
        data, written, level, declarators, end = parts
        span = (data or written).span.to(end.span)
        role = st.Role.INPUT if data else st.Role.ASSIGNED
        statements: list[st.Stmt] = []
        for name, brackets, rest in declarators:
            value = rest if isinstance(rest, ex.Expr) else None
            spec = _sized(written, brackets or ())
            statements.append(st.Decl(name.text, spec, value, role, pin=_pin(data, level), span=span))
            if isinstance(rest, _Distribution):
                statements.append(rest.on(ex.Var(name.text, span=name.span), span))
        return statements

    def initial(self, parts: Parts) -> Any:
        return parts[1]

    def assignment(self, parts: Parts) -> list[st.Stmt]:
        place, op, value, end = parts
        return [st.Assign(place, value, op.text[:-1], span=place.span.to(end.span))]

    def distribution(self, parts: Parts) -> _Distribution:
        return _Distribution(parts[1], parts[3] or (), parts[4].span, parts[5] or (None, None), parts[6])

    def censoring(self, parts: Parts) -> Any:
        return parts[2]

    def truncation(self, parts: Parts) -> tuple[Any, Any]:
        if parts[0].text != "T":
            raise SlicStanError(
                f"`{parts[0].text}` cannot stand here.", parts[0].span, hint="Truncation reads `T[0, ]`."
            )
        return parts[2], parts[4]

    def profile(self, parts: Parts) -> list[st.Stmt]:
        if parts[0].text != "profile":
            raise SlicStanError("Only `print`, `reject`, `fatal_error` and `profile` take a string.", parts[2].span)
        return [replace(parts[4][0], profile=parts[2].text[1:-1])]

    def tuple_type(self, parts: Parts) -> _Type:
        members = tuple(part for part in parts if isinstance(part, _Type))
        if len(members) == 1 and parts[-3] is None:
            raise SlicStanError("A tuple of one member needs a comma after it.", _whole(parts[:-1]))
        written = _Type(parts[0], (), parts[-1] or (), (), _whole(parts[:-1]), members)
        TUPLE_SIZE.require(written.member_count, "This tuple", written.span)
        return written

    def tuple_literal(self, parts: Parts) -> ex.Expr:
        return ex.TupleLiteral((parts[1], *(parts[3] or ())), span=_whole(parts))

    def member_of(self, parts: Parts) -> ex.Expr:
        return ex.Member(parts[0], int(parts[1].text[1:10]), span=_whole(parts))

    def tilde(self, parts: Parts) -> list[st.Stmt]:
        left, distribution, end = parts
        return [distribution.on(left, left.span.to(end.span))]

    def perform(self, parts: Parts) -> list[st.Stmt]:
        first = parts[0]
        while isinstance(first, (ex.Binary, ex.Conditional)):  # `x <- y` parses as `x < -y`.
            first = first.children()[0]
            if arrow := bugs.arrow_after(first.span, is_link=isinstance(first, ex.Call)):
                raise arrow
        return [] if parts[0] == ex.Var("skip") else [st.Perform(parts[0], span=_whole(parts))]

    def empty(self, parts: Parts) -> list[st.Stmt]:
        return []

    def if_statement(self, parts: Parts) -> list[st.Stmt]:
        otherwise = _body(parts[6]) if len(parts) > 5 else ()
        return [st.If(parts[2], _body(parts[4]), otherwise, span=_whole(parts[:4]))]

    def for_range(self, parts: Parts) -> list[st.Stmt]:
        return [st.For(parts[2].text, parts[4], parts[6], body=_body(parts[8]), span=_whole(parts[:8]))]

    def for_each(self, parts: Parts) -> list[st.Stmt]:
        return [st.ForEach(parts[2].text, parts[4], body=_body(parts[6]), span=_whole(parts[:6]))]

    def while_statement(self, parts: Parts) -> list[st.Stmt]:
        return [st.While(parts[2], body=_body(parts[4]), span=_whole(parts[:4]))]

    def jump(self, parts: Parts) -> list[st.Stmt]:
        return [st.Jump(parts[0].text, span=_whole(parts))]

    def return_statement(self, parts: Parts) -> list[st.Stmt]:
        return [st.Return(parts[1], span=_whole(parts))]

    def message(self, parts: Parts) -> list[st.Stmt]:
        return [st.Message(parts[0].text, parts[2], span=_whole(parts))]

    def parts(self, parts: Parts) -> tuple[ex.Expr, ...]:
        return tuple(ex.Text(p.text[1:-1], span=p.span) if isinstance(p, Token) else p for p in parts[::2])

    def block(self, parts: Parts) -> list[st.Stmt]:
        return [st.Block(body=tuple(stmt for part in parts[1:-1] for stmt in part), span=_whole(parts))]

    def type(self, parts: Parts) -> _Type:
        keyword, modifiers, brackets = parts
        span = keyword.span.to(brackets[-1].span) if brackets else keyword.span
        return _Type(keyword, modifiers or (), brackets or (), (), span)

    def array_type(self, parts: Parts) -> _Type:
        inner: _Type = parts[2]
        DIMENSIONS.require(len(inner.before), "This array", _whole(parts))
        return inner._replace(before=(parts[1], *inner.before), span=_whole(parts))

    def brackets(self, parts: Parts) -> tuple[Any, ...]:
        return tuple(parts)

    declarator = brackets

    def bracket(self, parts: Parts) -> _Bracket:
        return _Bracket(parts[1], len(parts[1]), _whole(parts))

    def unsized_bracket(self, parts: Parts) -> _Bracket:
        return _Bracket((), len(parts) - 1, _whole(parts))

    def modifiers(self, parts: Parts) -> tuple[tuple[str, ex.Expr], ...]:
        given = dict(parts[1:-1:2])
        groups = ({"lower", "upper"}, {"offset", "multiplier"}, {"states"})
        if len(given) != len(parts) // 2 or not any(given.keys() <= group for group in groups):
            cause = "A type takes `lower` and `upper`, or `offset` and `multiplier`, each at most once."
            raise SlicStanError(cause, _whole(parts))
        return tuple((name, given[name]) for name in (*MODIFIERS, "states") if name in given)

    def modifier(self, parts: Parts) -> tuple[str, ex.Expr]:
        name = parts[0]
        if name.text not in MODIFIERS:
            hint = did_you_mean(name.text, MODIFIERS) or "Use `lower`, `upper`, `offset` or `multiplier`."
            raise SlicStanError(f"`{name.text}` is not a kind of constraint.", name.span, hint=hint)
        return name.text, parts[2]

    def states(self, parts: Parts) -> tuple[str, ex.Expr]:
        return "states", parts[0]

    def conditional(self, parts: Parts) -> ex.Expr:
        return ex.Conditional(parts[0], parts[2], parts[4], span=_whole(parts))

    def chain(self, parts: Parts) -> ex.Expr:
        operands: list[ex.Expr] = [parts[0]]
        pending: list[str] = []

        def group(down_to: int) -> None:
            while pending and PRECEDENCE[pending[-1]] >= down_to:
                right, left = operands.pop(), operands.pop()
                operands.append(ex.Binary(pending.pop(), left, right, span=left.span.to(right.span)))

        for op, operand in zip(parts[1::2], parts[2::2], strict=True):
            group(PRECEDENCE[op.text])
            pending.append(op.text)
            operands.append(operand)
        group(0)
        return operands[0]

    bound = chain

    def power(self, parts: Parts) -> ex.Expr:
        return ex.Binary(parts[1].text, parts[0], parts[2], span=_whole(parts))

    def prefix(self, parts: Parts) -> ex.Expr:
        return ex.Unary(parts[0].text, parts[1], span=_whole(parts))

    def transpose(self, parts: Parts) -> ex.Expr:
        return ex.Unary("'", parts[0], span=_whole(parts))

    def number(self, parts: Parts) -> ex.Expr:
        text, span = parts[0].text.replace("_", ""), parts[0].span
        if not text.isdigit():
            return ex.Literal(text, type=COMPLEX if text.endswith("i") else REAL, span=span)
        text = text.lstrip("0") or "0"
        if len(text) > len(str(LARGEST_INT)) or int(text) > LARGEST_INT:
            hint = "End it with `.0` to make it a real number."
            raise SlicStanError(f"This is larger than Stan's largest integer, {LARGEST_INT}.", span, hint=hint)
        return ex.Literal(text, type=INT, span=span)

    def variable(self, parts: Parts) -> ex.Expr:
        return ex.Var(parts[0].text, span=parts[0].span)

    def target(self, parts: Parts) -> ex.Expr:
        return ex.Target(type=REAL, span=parts[0].span)

    def call(self, parts: Parts) -> ex.Expr:
        return ex.Call(parts[0].text, parts[2] or (), span=_whole(parts))

    def conditioned_call(self, parts: Parts) -> ex.Expr:
        return ex.Call(parts[0].text, (parts[2], *(parts[4] or ())), span=_whole(parts))

    def parenthesised(self, parts: Parts) -> Any:
        return replace(parts[1], span=_whole(parts))

    def array_literal(self, parts: Parts) -> ex.Expr:
        return ex.ArrayLiteral(parts[1], span=_whole(parts))

    def row_literal(self, parts: Parts) -> ex.Expr:
        return ex.RowLiteral(parts[1] or (), span=_whole(parts))

    def indexed(self, parts: Parts) -> ex.Expr:
        return ex.Index(parts[0], tuple(parts[2::2]), span=_whole(parts))

    def index_range(self, parts: Parts) -> ex.Expr:
        return ex.Range(parts[0], parts[2], span=_whole([part for part in parts if part]))

    def whole_range(self, parts: Parts) -> ex.Expr:
        return ex.Range(None, None)


def _whole(parts: Parts) -> Span:
    first: Span = parts[0].span
    return first.to(parts[-1].span)


def _body(statements: list[st.Stmt]) -> st.Body:
    """The body of a branch or loop is a scope already, so its braces add nothing."""
    if len(statements) == 1 and isinstance(statements[0], st.Block):
        return statements[0].body
    return tuple(statements)


def _level(token: Token | None) -> Level | None:
    return Level[token.type] if token else None


def _pin(data: Token | None, level: Token | None) -> Level | None:
    if data and level and level.text != "data":
        cause = f"A variable cannot be both `data` and `{level.text}`."
        raise SlicStanError(cause, level.span, hint="Remove one of the two.")
    return _level(data or level)


def _sized(written: _Type, after_name: tuple[_Bracket, ...]) -> TypeSpec:
    keyword = written.keyword.text
    counts = KEYWORDS[keyword].size_counts
    if keyword == "void":
        raise SlicStanError("Only a function can be `void`.", written.span)
    for bracket in (*written.before, *written.after, *after_name):
        if not bracket.sizes:
            hint = "Give it, as in `real[N] x`. Sizes are left out only in function signatures."
            raise SlicStanError("This array needs a size.", bracket.span, hint=hint)
    own, rest = (written.after[:1], written.after[1:]) if counts != (0,) else ((), written.after)
    if (own[0].rank if own else 0) not in counts:
        example = f"{keyword}{_SIZED_EXAMPLES[counts[0]]}"
        raise SlicStanError(f"A `{keyword}` is declared with its size, as in `{example} x`.", written.span)
    if rest and (written.before or after_name):
        hint = "Keep them in one place, as in `real[D][N] y` or `array[D, N] real y`."
        raise SlicStanError("The order of these array sizes is unclear.", written.span, hint=hint)
    array_sizes = tuple(size for bracket in (*written.before, *after_name, *rest) for size in bracket.sizes)
    DIMENSIONS.require(len(array_sizes), "This array", written.span)
    if keyword == "factor":
        return TypeSpec("int", (), array_sizes, _factor_limits(written, needs_count=True), is_factor=True)
    members = tuple(_sized(member, ()) for member in written.members)
    if any(member.is_factor for member in members):
        raise SlicStanError("A `factor` cannot be part of a tuple.", written.span, hint="Make it an input of its own.")
    return TypeSpec(keyword, own[0].sizes if own else (), array_sizes, written.modifiers, members)


def _factor_limits(written: _Type, *, needs_count: bool) -> tuple[tuple[str, ex.Expr], ...]:
    """The bounds of `factor<J>`. An argument may leave `J` out."""
    given = dict(written.modifiers)
    if given.keys() - {"states"} or (needs_count and not given):
        hint = "Write `data int J; data factor<J>[N] group;`. `J` is then counted from the data."
        raise SlicStanError("A `factor` takes its number of levels, and no other bound.", written.span, hint=hint)
    lowest = ("lower", ex.Literal("1", type=INT, span=written.span))
    return (lowest, ("upper", given["states"])) if given else (lowest,)


def _unsized(written: _Type, after_name: tuple[_Bracket, ...], *, may_be_constrained: bool = False) -> Type:
    keyword = KEYWORDS[written.keyword.text]
    brackets = (*written.before, *written.after, *after_name)
    own = 1 if keyword.size_counts != (0,) and written.after and written.after[0].sizes else 0
    rank = sum(bracket.rank for bracket in brackets) - (written.after[0].rank if own else 0)
    DIMENSIONS.require(rank, "This array", written.span)
    plain = Type(keyword.kind, rank, tuple(_unsized(member, ()) for member in written.members))
    if any(bracket.sizes for bracket in brackets):
        raise SlicStanError("Types in a function's signature have no sizes.", written.span, hint=f"Write `{plain}`.")
    if (keyword.is_structured or written.modifiers or written.keyword.text == "factor") and not may_be_constrained:
        cause = "In a function's signature, the result and the members of a tuple have no constraints."
        raise SlicStanError(cause, written.span, hint=f"Write `{plain}`.")
    if keyword.kind == "void" and brackets:
        raise SlicStanError("There are no arrays of `void`.", written.span)
    return plain
