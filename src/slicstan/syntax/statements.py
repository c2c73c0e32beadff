"""Statement trees and programs, for SlicStan and for the Stan that we emit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import chain
from operator import is_
from typing import TypeGuard

from slicstan.source import NOWHERE, Source, Span, commented
from slicstan.syntax.expressions import Call, Censored, Expr, Literal, Rewrite, Var, root_variable, untruncated
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.types import Level, Type


class Role(Enum):
    """Where a variable's value comes from."""

    INPUT = "input"
    PARAMETER = "parameter"
    ASSIGNED = "assigned"


class Scope(Enum):
    """Who declared a variable, and where."""

    TOP = "top"
    LOCAL = "local"
    FUNCTION = "function"
    COMPILER = "compiler"


@dataclass(frozen=True, slots=True)
class Stmt:
    span: Span = field(default=NOWHERE, kw_only=True, compare=False, repr=False)

    def expressions(self) -> tuple[Expr, ...]:
        """The statement's own expressions, without those of its bodies."""
        return ()

    def map(self, rewrite: Rewrite) -> Stmt:
        """Rewrites the statement's own expressions."""
        return self

    def bodies(self) -> tuple[Body, ...]:
        return ()

    def with_bodies(self, bodies: list[Body]) -> Stmt:
        return self


Body = tuple[Stmt, ...]


@dataclass(frozen=True, slots=True)
class Decl(Stmt):
    name: str
    spec: TypeSpec
    value: Expr | None = None
    """Only in parsed source and in finished Stan. In between, the first value is an `Assign`."""
    role: Role = Role.ASSIGNED
    scope: Scope = Scope.COMPILER
    pin: Level | None = None
    is_constant: bool = False
    """Its value never changes once the declaration, with its `= value`, has run."""
    is_output: bool = False
    numbers: object = field(default=None, compare=False, repr=False)
    """Of an input that a rewrite computed from the data: its value, which no user gives."""

    @property
    def var(self) -> Var:
        return Var(self.name, type=self.spec.type, span=self.span)

    def expressions(self) -> tuple[Expr, ...]:
        return (*self.spec.expressions(), self.value) if self.value else self.spec.expressions()

    def map(self, rewrite: Rewrite) -> Decl:
        spec = self.spec.map(rewrite)
        if self.value is None and spec is self.spec:
            return self
        return self.changed(self.name, spec, self.value and rewrite(self.value))

    def changed(self, name: str, spec: TypeSpec, value: Expr | None = None) -> Decl:
        facts = self.role, self.scope, self.pin, self.is_constant, self.is_output, self.numbers
        return Decl(name, spec, value, *facts, span=self.span)


@dataclass(frozen=True, slots=True)
class Assign(Stmt):
    place: Expr
    value: Expr
    op: str = ""
    """The `+` of `+=`. The checker spells compound assignments out."""

    @property
    def variable(self) -> str:
        root = self.place if type(self.place) is Var else root_variable(self.place)
        assert root is not None
        return root.name

    @property
    def is_whole(self) -> bool:
        return isinstance(self.place, Var)

    def expressions(self) -> tuple[Expr, ...]:
        return self.place, self.value

    def map(self, rewrite: Rewrite) -> Stmt:
        place, value = rewrite(self.place), rewrite(self.value)
        return self if place is self.place and value is self.value else Assign(place, value, self.op, span=self.span)


@dataclass(frozen=True, slots=True)
class Unpack(Stmt):
    """`(a, b) = value`. The checker makes it, and elaboration makes it assignments."""

    value: Expr
    name: str
    """Stands for the value in the assignments."""
    assignments: tuple[Assign, ...]

    def expressions(self) -> tuple[Expr, ...]:
        return (self.value,)

    def bodies(self) -> tuple[Body, ...]:
        return (self.assignments,)


@dataclass(frozen=True, slots=True)
class _OnValue(Stmt):
    value: Expr

    def expressions(self) -> tuple[Expr, ...]:
        return (self.value,)

    def map(self, rewrite: Rewrite) -> Stmt:
        value = rewrite(self.value)
        return self if value is self.value else type(self)(value, span=self.span)


@dataclass(frozen=True, slots=True)
class Tilde(_OnValue):
    """`y ~ d(a)`. Its value is the call `d(y, a)` as parsed, and `d_lpdf(y | a)` once checked."""

    @property
    def density(self) -> Call:
        density = untruncated(self.value.term if isinstance(self.value, Censored) else self.value)
        assert isinstance(density, Call)
        return density


@dataclass(frozen=True, slots=True)
class AddTarget(_OnValue):
    """`target += value`."""


@dataclass(frozen=True, slots=True)
class AddJacobian(AddTarget):
    """`jacobian += value`. It shapes the posterior as `target +=` does, but `target` does not hold it."""


@dataclass(frozen=True, slots=True)
class SetTarget(_OnValue):
    """`target = value`."""


@dataclass(frozen=True, slots=True)
class Perform(_OnValue):
    """A call of a void function."""


@dataclass(frozen=True, slots=True)
class Return(Stmt):
    value: Expr | None

    def expressions(self) -> tuple[Expr, ...]:
        return (self.value,) if self.value else ()

    def map(self, rewrite: Rewrite) -> Stmt:
        return Return(self.value and rewrite(self.value), span=self.span)


@dataclass(frozen=True, slots=True)
class Message(Stmt):
    """`print`, `reject` or `fatal_error`."""

    keyword: str
    parts: tuple[Expr, ...]

    def expressions(self) -> tuple[Expr, ...]:
        return self.parts

    def map(self, rewrite: Rewrite) -> Stmt:
        return Message(self.keyword, tuple([rewrite(part) for part in self.parts]), span=self.span)


@dataclass(frozen=True, slots=True)
class Jump(Stmt):
    """`break` or `continue`."""

    keyword: str


@dataclass(frozen=True, slots=True)
class If(Stmt):
    test: Expr
    then: Body
    otherwise: Body = ()

    def expressions(self) -> tuple[Expr, ...]:
        return (self.test,)

    def map(self, rewrite: Rewrite) -> Stmt:
        return If(rewrite(self.test), self.then, self.otherwise, span=self.span)

    def bodies(self) -> tuple[Body, ...]:
        return self.then, self.otherwise

    def with_bodies(self, bodies: list[Body]) -> Stmt:
        return If(self.test, bodies[0], bodies[1], span=self.span)


@dataclass(frozen=True, slots=True)
class _WithBody(Stmt):
    body: Body = field(kw_only=True)

    def bodies(self) -> tuple[Body, ...]:
        return (self.body,)

    def with_bodies(self, bodies: list[Body]) -> Stmt:
        is_same = len(bodies[0]) == len(self.body) and all(map(is_, bodies[0], self.body))
        return self if is_same else replace(self, body=bodies[0])


@dataclass(frozen=True, slots=True)
class Block(_WithBody):
    """`{ ... }`, or `profile("name") { ... }`."""

    profile: str | None = None


@dataclass(frozen=True, slots=True)
class For(_WithBody):
    index: str
    first: Expr
    last: Expr

    def expressions(self) -> tuple[Expr, ...]:
        return self.first, self.last

    def map(self, rewrite: Rewrite) -> Stmt:
        return For(self.index, rewrite(self.first), rewrite(self.last), body=self.body, span=self.span)


@dataclass(frozen=True, slots=True)
class ForEach(_WithBody):
    """`for (item in items)`. Elaboration makes it a `For`."""

    item: str
    items: Expr

    def expressions(self) -> tuple[Expr, ...]:
        return (self.items,)

    def map(self, rewrite: Rewrite) -> Stmt:
        return ForEach(self.item, rewrite(self.items), body=self.body, span=self.span)


@dataclass(frozen=True, slots=True)
class While(_WithBody):
    test: Expr

    def expressions(self) -> tuple[Expr, ...]:
        return (self.test,)

    def map(self, rewrite: Rewrite) -> Stmt:
        return While(rewrite(self.test), body=self.body, span=self.span)


LOOPS = (For, ForEach, While)


@dataclass(frozen=True, slots=True)
class Check(Stmt):
    """A value must meet a constraint: an assigned variable at the end of its scope, or an argument at a call.

    The checker starts a function's body with those of its arguments, and elaboration moves them to each call.
    """

    value: Expr
    spec: TypeSpec
    label: str
    in_model: bool = False
    function: str = ""
    """For an argument, the name of the function that takes it."""

    def expressions(self) -> tuple[Expr, ...]:
        return self.value, *self.spec.expressions()

    def map(self, rewrite: Rewrite) -> Stmt:
        return replace(self, value=rewrite(self.value), spec=self.spec.map(rewrite))


@dataclass(frozen=True, slots=True)
class Header(Stmt):
    """From hoisting: the declaration of an input or parameter, which the whole program can see.

    It stands at the end of the program, because its sizes and bounds are read from there.
    """

    decl: Decl

    def expressions(self) -> tuple[Expr, ...]:
        return self.decl.expressions()

    def map(self, rewrite: Rewrite) -> Stmt:
        return Header(self.decl.map(rewrite), span=self.span)


@dataclass(frozen=True, slots=True)
class Argument:
    name: str
    type: Type
    pin: Level | None = None
    span: Span = field(default=NOWHERE, compare=False, repr=False)
    constraint: TypeSpec | None = None
    """Of each element, without sizes. Only in parsed source: the checker makes it a `Check`."""


@dataclass(frozen=True, slots=True)
class Function:
    name: str
    result: Type
    arguments: tuple[Argument, ...]
    body: Body
    pin: Level | None = None
    span: Span = field(default=NOWHERE, compare=False, repr=False)
    comment: str = field(default="", compare=False, repr=False)
    """What a function of the compiler's own computes. It is printed above the function."""


@dataclass(frozen=True, slots=True)
class Import:
    written: str
    """A bundled module's name, or a path in its quotes."""
    span: Span = field(default=NOWHERE, compare=False, repr=False)

    @property
    def is_file(self) -> bool:
        return self.written.startswith('"')

    @property
    def name(self) -> str:
        return self.written.strip('"')


@dataclass(frozen=True, slots=True)
class Program:
    functions: tuple[Function, ...]
    body: Body
    comments: tuple[Span, ...] = field(default=(), compare=False, repr=False)
    imports: tuple[Import, ...] = ()
    sight: Mapping[Source, frozenset[Source]] = field(default_factory=dict, compare=False, repr=False)
    """For each imported file, the files whose functions it can call."""
    split_densities: tuple[Call, ...] = field(default=(), compare=False, repr=False)
    """The user's densities of vectors that the checker took element by element. Elaboration proves that right."""

    def statements(self) -> list[Stmt]:
        """All of them, with those of the functions."""
        return list(walk(chain(self.body, *[function.body for function in self.functions])))

    def expressions(self) -> list[Expr]:
        return [expr for stmt in self.statements() for expr in stmt.expressions()]


def walk(body: Iterable[Stmt]) -> Iterator[Stmt]:
    """Every statement, in the order of the text."""
    stack = list(body)[::-1]
    while stack:
        stmt = stack.pop()
        yield stmt
        if bodies := stmt.bodies():
            for inner in bodies[::-1]:
                stack.extend(inner[::-1])


def all_expressions(body: Iterable[Stmt]) -> list[Expr]:
    return [expr for stmt in walk(body) for expr in stmt.expressions()]


def assigned_variables(body: Iterable[Stmt]) -> set[str]:
    return {stmt.variable for stmt in walk(body) if isinstance(stmt, Assign)}


def assigned_values(body: Iterable[Stmt]) -> Iterator[tuple[str, Expr]]:
    """Each value that an assignment or a declaration gives, with the name of the variable."""
    for stmt in walk(body):
        if isinstance(stmt, (Decl, Assign)) and stmt.value:
            yield stmt.name if isinstance(stmt, Decl) else stmt.variable, stmt.value


def declared_variables(body: Iterable[Stmt]) -> list[str]:
    """With the loops' own variables."""
    return [stmt.name if isinstance(stmt, Decl) else stmt.index for stmt in walk(body) if isinstance(stmt, (Decl, For))]


def renamed(body: Iterable[Stmt], new_names: Mapping[str, str]) -> Body:
    def variable(expr: Expr) -> Expr:
        if type(expr) is not Var:
            return expr.map(variable)
        return Var(new_names[expr.name], type=expr.type, span=expr.span) if expr.name in new_names else expr

    def statement(stmt: Stmt) -> Body:
        stmt = stmt.map(variable)
        if isinstance(stmt, Decl) and stmt.name in new_names:
            stmt = stmt.changed(new_names[stmt.name], stmt.spec, stmt.value)
        elif isinstance(stmt, For) and stmt.index in new_names:
            stmt = replace(stmt, index=new_names[stmt.index])
        return (stmt,)

    return rewrite_statements(body, statement)


def rewrite_statements(body: Iterable[Stmt], rewrite: Callable[[Stmt], Iterable[Stmt]]) -> Body:
    """Replaces each statement by any number of others, innermost first."""
    result: list[Stmt] = []
    for stmt in body:
        if inner := stmt.bodies():
            stmt = stmt.with_bodies([rewrite_statements(part, rewrite) for part in inner])
        result.extend(rewrite(stmt))
    return tuple(result)


def rewrite_expressions(body: Iterable[Stmt], rewrite: Rewrite) -> Body:
    return rewrite_statements(body, lambda stmt: (stmt.map(rewrite),))


def with_comment(body: Iterable[Stmt], comment: str) -> Body:
    """The statements, each with a comment that the emitted Stan shows once in each block that they reach."""
    return tuple(replace(stmt, span=commented(stmt.span, comment)) for stmt in body)


def is_argument_check(stmt: Stmt | None) -> TypeGuard[Check]:
    return isinstance(stmt, Check) and bool(stmt.function)


def always_exits(body: Body) -> bool:
    """Whether every way through ends in `return`, `reject` or `fatal_error`."""
    return any(_exits(stmt) for stmt in body)


def _exits(stmt: Stmt) -> bool:
    match stmt:
        case Return() | Message("reject" | "fatal_error"):
            return True
        case If() | Block():
            return all(always_exits(body) for body in stmt.bodies())
        case For(_, Literal() as first, Literal() as last) if first.value <= last.value:
            return always_exits(stmt.body) and not any(own_jumps(stmt.body))
        case While(Literal("1") | Var("true")):
            return not any(jump.keyword == "break" for jump in own_jumps(stmt.body))
    return False


def own_jumps(body: Body) -> Iterator[Jump]:
    """The jumps that leave `body`, as opposed to a loop inside it."""
    for stmt in body:
        if isinstance(stmt, Jump):
            yield stmt
        elif not isinstance(stmt, LOOPS):
            for inner in stmt.bodies():
                yield from own_jumps(inner)
