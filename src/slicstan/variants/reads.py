"""Which missing cells a program can read, with the data at hand and at any value of its parameters.

The program is run with a mark in each missing cell, and with another for all that depends on a parameter. A mark may be
moved, or tested with `is_nan`. Any other use reads it. Where an unknown decides, both arms run and every index counts.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.limits import WHILE_ITERATIONS
from slicstan.pipeline import Compiled
from slicstan.semantics import values
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.values import Value
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr
from slicstan.syntax.names import stem
from slicstan.syntax.operators import COMPARISONS
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import INT
from slicstan.types.signatures import CONDITIONED_SUFFIXES, FLATTENINGS, SIZE_QUERIES

UNKNOWN = -(2**52)
"""The marks count down from here. An int and a real both hold them exactly."""
_MOST_MARKS = 2**32
_MOVING = {
    **dict.fromkeys((*FLATTENINGS, *"to_matrix head tail segment row col block sub_row sub_col reverse".split()), 1),
    **dict.fromkeys(("append_row", "append_col", "append_array"), 2),
}
"""Functions that only rearrange their first arguments, and how many those are."""
_KEEPING_NAN = frozenset("+ - * / .* ./ log log2 log10 log1p exp sqrt square abs inv".split())
_ON_INTS: dict[tuple[str, int], Callable[..., Value]] = {
    **{(op, 2): function for op, function in {**COMPARISONS, "+": operator.add, "-": operator.sub}.items()},
    ("!", 1): operator.not_,
}
"""What indices and conditions are mostly made of. The interpreter takes far longer over them."""


class Uses(NamedTuple):
    """Of the missing cells of one input."""

    read: Array
    tested: Array
    """By `is_nan`."""
    shown: Array
    """They end up in an output."""


def has_nan_test(compiled: Compiled) -> bool:
    bodies = [compiled.elaborated, *[function.body for function in compiled.context.functions.values()]]
    roots = [root for body in bodies for stmt in st.walk(body) for root in stmt.expressions()]
    return any(isinstance(expr, Call) and expr.name == "is_nan" for expr in ex.subexpressions(*roots))


def uses_of_missing(compiled: Compiled, inputs: Mapping[str, Value], missing: Mapping[str, Array]) -> dict[str, Uses]:
    """An input that is not given is unknown. One that is not in the result may be read anywhere."""
    flow = compiled.context.flow(compiled.elaborated)
    starts = [node for node in flow.top if isinstance(node.stmt, Decl) and stem(node.stmt.name) in missing]
    dependent = flow.dependent_on(starts)
    run = MarkedRun(compiled.context.functions, inputs, missing, {node.variable for node in dependent})
    try:
        with np.errstate(all="ignore"):
            run.body(flow.sliced(needed_by(dependent)))
    except Stopped:
        return {}
    return run.uses([decl for decl in flow.decls.values() if decl.role == Role.ASSIGNED and decl.scope == st.Scope.TOP])


class Stopped(Exception):
    """The program fails or does not end, which sampling will report."""


class _Leave(Exception):
    def __init__(self, keyword: str, value: Value = None) -> None:
        self.keyword, self.value = keyword, value


@dataclass
class _Region:
    """A loop or a function."""

    doubt: int
    may_have_left: bool = False


def marked_cells(value: Value) -> Value:
    return (value <= UNKNOWN) & (value > UNKNOWN - _MOST_MARKS)


class MarkedRun:
    """A value is None if not even its shape is known."""

    def __init__(
        self,
        functions: Mapping[str, st.Function],
        inputs: Mapping[str, Value],
        missing: Mapping[str, Array],
        carriers: set[str | None],
    ) -> None:
        """Outside functions, only the `carriers` can hold the mark of a missing cell."""
        self._carriers = carriers
        self._parts: dict[int, list[Expr]] = {}
        self._inputs, self._missing, self._functions = inputs, missing, functions
        self._interpreter = Interpreter((), lambda request: None)
        self._state: dict[str, Value] = {}
        self._doubt = 0
        """How many branches on unknowns are around the statement that runs."""
        self._declared_in: dict[str, int] = {}
        self._regions: list[_Region] = []
        self._calls: list[str] = []
        self._call_region = 0
        self._marks: dict[str, Array] = {}
        self._last_mark = UNKNOWN
        self._parents: dict[int, tuple[int, int]] = {}
        """For the mark of a value that two missing ones went into."""
        self._read: set[int] = set()
        self._tested: set[int] = set()

    def uses(self, lasting: Iterable[Decl]) -> dict[str, Uses]:
        shown: set[int] = set()
        # What is computed from the data alone becomes an output once some of those data are imputed.
        is_imputed = bool(self._read - {UNKNOWN})
        for decl in lasting:
            self._note(self._state.get(decl.name) if decl.is_output or is_imputed else None, shown)
        kinds = self._read, self._tested, shown
        for mark, parents in reversed(self._parents.items()):
            for noted in kinds:
                noted.update(parents if mark in noted else ())
        return {
            name: Uses(*[np.isin(marks, list(noted)) & self._missing[name] for noted in kinds])
            for name, marks in self._marks.items()
        }

    def _note(self, value: Value, noted: set[int]) -> bool:
        """Also tells whether it is a plain value, with no mark."""
        if value is None:
            return False
        if not isinstance(value, np.ndarray):
            if is_marked := marked_cells(value):
                noted.add(int(value))
            return not is_marked
        marks = value[marked_cells(value)]
        noted.update(marks[marks != UNKNOWN].astype(int).tolist())
        return not marks.size

    def _used(self, expr: Expr) -> Value:
        """None unless all of it is known."""
        value = self._value(expr)
        return value if self._note(value, self._read) else None

    def body(self, body: Body) -> None:
        for stmt in body:
            self._statement(stmt)
        for decl in body:
            if isinstance(decl, Decl) and decl.role == Role.ASSIGNED and decl.spec.is_constrained:
                self._used(decl.var)
                self._use_all(decl.spec.limits)

    def _use_all(self, roots: Iterable[Expr]) -> None:
        for root in roots:
            if id(root) not in self._parts:
                self._parts[id(root)] = [root, *self._marked_parts(root)]  # The root is kept, so that its id is.
            for part in self._parts[id(root)][1:]:
                self._used(part)

    def _marked_parts(self, expr: Expr) -> list[Expr]:
        """Those that reading it can read a missing cell through. The rest need not be computed."""
        if not self._calls and self._carriers.isdisjoint(ex.variables(expr)):
            return []
        is_density = isinstance(expr, Call) and not expr.is_user and expr.name.endswith(CONDITIONED_SUFFIXES)
        if is_density or (isinstance(expr, ex.Binary) and not ex.is_lazy(expr)):
            return [part for child in expr.children() for part in self._marked_parts(child)]
        return [expr]

    def _statement(self, stmt: Stmt) -> None:
        match stmt:
            case Decl():
                self._declare(stmt)
            case st.Assign(place, value):
                self._assign(place, self._value(value))
            case st.If(test, (st.Message("reject" | "fatal_error") as refusal,), ()):
                # A test that would refuse a NaN asks for a value.
                tested, self._tested = self._tested, set()
                is_refused = self._used(test) != 0
                (self._read if is_refused else tested).update(self._tested)
                self._tested = tested
                self._use_all(refusal.parts if is_refused else ())
            case st.If(test, then, otherwise):
                if (known := self._used(test)) is not None:
                    self.body(then if known else otherwise)
                else:
                    self._perhaps(then)
                    self._perhaps(otherwise)
            case st.For() | st.While():
                self._loop(stmt)
            case st.Block():
                self.body(stmt.body)
            case st.Jump(keyword):
                self._leave(self._regions[-1], keyword, None)
            case st.Return(result):
                self._leave(self._regions[self._call_region], "return", result and self._value(result))
            case _ if stmt.bodies():
                raise Stopped
            case _:
                self._use_all(stmt.expressions())

    def _declare(self, decl: Decl) -> None:
        name, kind = stem(decl.name), decl.spec.type
        sizes = [self._used(size) for size in decl.spec.shape]
        self._use_all(decl.spec.limits)
        is_given = decl.role == Role.INPUT and name in self._inputs and not (self._regions or self._doubt)
        if kind.is_complex or kind.members or (not is_given and (None in sizes or min(sizes, default=0) < 0)):
            value = None
        elif is_given:
            value = np.array(self._inputs[name])
            if name in self._missing:
                marks = self._last_mark - np.cumsum(self._missing[name]).reshape(value.shape)
                self._marks[name], self._last_mark = marks, int(marks.min())
                value = np.where(self._missing[name], marks, value)
            value = values.as_type(value, kind)
        elif decl.role == Role.ASSIGNED:
            value = values.unset(kind, tuple(sizes))
        else:
            value = np.broadcast_to(UNKNOWN if kind.kind == "int" else float(UNKNOWN), sizes)[()]
        self._state[decl.name], self._declared_in[decl.name] = value, self._level
        if decl.value:
            self._assign(decl.var, self._value(decl.value))

    @property
    def _level(self) -> int:
        return self._doubt + sum(region.may_have_left for region in self._regions)

    def _assign(self, place: Expr, value: Value) -> None:
        root, indices = ex.root_variable(place), ex.index_expressions(place)
        assert root is not None
        whole, is_sure = self._state[root.name], self._declared_in[root.name] >= self._level
        is_plain = place == root or (isinstance(place, ex.Index) and place.base == root)
        picks = self._picks(indices, whole if is_plain else None)
        if whole is None or picks is None or not is_plain or any(pick is None for pick in picks):
            self._note(value, self._read)
            self._forget(root.name)
            return
        old = values.element(whole, picks)
        if not is_sure or value is None or np.shape(value) != np.shape(old):
            self._note(value, self._read)
            self._note(old if not is_sure else None, self._read)
            value = np.full(np.shape(old), UNKNOWN)
        if picks:
            values.store(whole, picks, values.as_type(value, place.type))
        else:
            self._state[root.name] = values.copied(values.as_type(value, place.type))

    def _forget(self, name: str) -> None:
        if (value := self._state.get(name)) is not None:
            self._note(value, self._read)
            self._state[name] = np.full_like(value, UNKNOWN)[()]

    def _perhaps(self, body: Body) -> None:
        self._doubt += 1
        try:
            self.body(body)
        finally:
            self._doubt -= 1

    def _leave(self, region: _Region, keyword: str, value: Value) -> None:
        """A jump that may not happen is not taken, and puts in doubt all that it could skip."""
        inner = self._regions[next(at for at, each in enumerate(self._regions) if each is region) :]
        if self._doubt == region.doubt and not any(each.may_have_left for each in inner):
            raise _Leave(keyword, value)
        self._note(value, self._read)
        if self._doubt == region.doubt and keyword == "continue":
            raise _Leave(keyword)
        region.may_have_left = True

    def _loop(self, loop: st.For | st.While) -> None:
        self._regions.append(_Region(self._doubt))
        try:
            if not self._iterate(loop):
                # One more pass, with all that the loop changes unknown, stands for any number of them.
                for stmt in st.walk(loop.body):
                    if isinstance(stmt, st.Assign):
                        self._forget(stmt.variable)
                if isinstance(loop, st.For):
                    self._state[loop.index] = UNKNOWN
                else:
                    self._used(loop.test)
                self._perhaps(loop.body)
        finally:
            self._regions.pop()

    def _iterate(self, loop: st.For | st.While) -> bool:
        """False if an unknown decides whether there are more passes."""
        if isinstance(loop, st.For):
            first, last = self._used(loop.first), self._used(loop.last)
            if first is None or last is None:
                return False
        for count in range(first, last + 1) if isinstance(loop, st.For) else range(WHILE_ITERATIONS.most):
            if isinstance(loop, st.For):
                self._state[loop.index] = count
            elif self._regions[-1].may_have_left or (test := self._used(loop.test)) is None:
                return False
            elif not test:
                return True
            try:
                self.body(loop.body)
            except _Leave as leave:
                if leave.keyword == "return":
                    raise
                if leave.keyword == "break":
                    return True
        return isinstance(loop, st.For)

    def _value(self, expr: Expr) -> Value:
        match expr:
            case ex.Var(name):
                return self._state.get(name)
            case ex.Literal() if not expr.type.is_complex:
                return expr.value
            case ex.Index(base, indices):
                return self._element(self._value(base), indices)
            case ex.Conditional(test, then, otherwise):
                if (known := self._used(test)) is not None:
                    return self._value(then if known else otherwise)
                self._use_all((then, otherwise))
                return None
            case ex.Binary("&&" | "||" as op, left, right):
                if (known := self._used(left)) is not None and bool(known) == (op == "||"):
                    return int(bool(known))
                return None if (other := self._used(right)) is None or known is None else int(bool(other))
            case Call(is_user=True):
                return self._call(expr)
            case Call("is_nan", (ex.Convert(operand),)) if operand.type.kind == "int":
                return None if self._used(operand) is None else 0
            case Call("is_nan", (operand,)) if operand.type.kind != "int":
                if (value := self._value(operand)) is None or value == UNKNOWN:
                    return None
                return int(not self._note(value, self._tested) or np.isnan(value))
        operands = [self._value(child) for child in expr.children()]
        quick = _ON_INTS.get((expr.op, len(operands))) if isinstance(expr, (ex.Binary, ex.Unary)) else None
        if (
            quick
            and expr.type == INT
            and all(isinstance(each, (int, np.integer)) and each > UNKNOWN for each in operands)
        ):
            return int(quick(*operands))
        return self._computed(expr, operands)

    def _picks(self, indices: Iterable[Expr], whole: Value) -> list[Value] | None:
        """With None for an index that is not known."""
        found: list[Value] = []
        for index in indices:
            if isinstance(index, ex.Range):
                ends = tuple(end and self._used(end) for end in (index.first, index.last))
                found.append(ends if ends.count(None) == (index.first is None) + (index.last is None) else None)
            else:
                found.append(self._used(index))
        if whole is None:
            return None
        try:
            pairs = zip(found, whole.shape if found else (), strict=False)
            return [None if index is None else values.positions(index, size, "") for index, size in pairs]
        except SlicStanError:
            if not self._level:
                raise Stopped from None
            return [None] * len(found)

    def _element(self, whole: Value, indices: tuple[Expr, ...]) -> Value:
        if (picks := self._picks(indices, whole)) is None:
            return None
        if all(pick is not None for pick in picks):
            return values.element(whole, picks)
        if whole.flags.writeable:  # A parameter is not, and holds no missing value.
            every = [np.arange(size) if pick is None else pick for pick, size in zip(picks, whole.shape, strict=False)]
            self._note(values.element(whole, every), self._read)
        return None

    def _call(self, call: Call) -> Value:
        function, args = self._functions[call.name], [self._value(arg) for arg in call.args]
        if call.name in self._calls:
            for arg in args:
                self._note(arg, self._read)
            return None
        caller = self._state, self._declared_in, self._call_region
        self._state = {argument.name: arg for argument, arg in zip(function.arguments, args, strict=True)}
        self._declared_in, self._call_region = dict.fromkeys(self._state, self._level), len(self._regions)
        self._state |= {stmt.variable: values.copied(self._state[stmt.variable]) for stmt in self._changed(call.name)}
        self._calls.append(call.name)
        self._regions.append(_Region(self._doubt))
        try:
            self.body(function.body)
        except _Leave as leave:
            return leave.value
        finally:
            self._state, self._declared_in, self._call_region = caller
            self._calls.pop()
            self._regions.pop()
        return None

    def _changed(self, function: str) -> list[st.Assign]:
        """The assignments to its arguments."""
        statements = st.walk(self._functions[function].body)
        return [stmt for stmt in statements if isinstance(stmt, st.Assign) and stmt.variable in self._state]

    def _computed(self, expr: Expr, operands: list[Value]) -> Value:
        name = expr.name if isinstance(expr, Call) else expr.op if isinstance(expr, (ex.Binary, ex.Unary)) else ""
        is_size = name in (*SIZE_QUERIES, "dims")
        is_promotion = isinstance(expr, ex.Convert) and expr.operand.type.kind == "int" != expr.type.kind
        is_move = name == "'" or isinstance(expr, (ex.Convert, ex.ArrayLiteral, ex.RowLiteral))
        moved = 0 if is_promotion else len(operands) if is_size or is_move else _MOVING.get(name, 0)
        # An int that is missing is no NaN, so it must not get into a real.
        moved *= is_size or all(
            (part.type.kind == "int") == (expr.type.kind == "int") for part in expr.children()[:moved]
        )
        is_whole = all(operand is not None for operand in operands) and not (expr.type.is_complex or expr.type.members)
        if is_whole and name in _KEEPING_NAN and (result := self._elementwise(expr, name, operands)) is not None:
            return result
        are_plain = [self._note(operand, self._read) for operand in operands[moved:]]
        is_repeatable = not name.endswith(("_rng", *CONDITIONED_SUFFIXES)) and not isinstance(expr, ex.Truncated)
        is_computable = is_whole and all(are_plain) and is_repeatable and (operands or isinstance(expr, Call))
        if is_computable and (result := self._applied(expr, operands)) is not None:
            return result
        for operand in operands[:moved]:
            self._note(operand, self._read)
        return None

    def _applied(self, expr: Expr, operands: list[Value]) -> Value:
        names: list[Expr] = [ex.Var(str(at), type=child.type) for at, child in enumerate(expr.children())]
        self._interpreter.state = {str(at): operand for at, operand in enumerate(operands)}
        try:
            # As a real, which may hold a mark where an int's range would be checked.
            is_wide = expr.type.kind == "int" and any(np.any(marked_cells(operand)) for operand in operands)
            wide = replace(expr, type=expr.type._replace(kind="real")) if is_wide else expr
            return values.as_type(self._interpreter.value(wide.rebuilt(names)), expr.type)
        except SlicStanError:
            return None

    def _elementwise(self, expr: Expr, name: str, operands: list[Value]) -> Value:
        """Arithmetic on data makes NaN of NaN, so the marks live on in the result. None if it is no such thing."""
        kinds = [child.type for child in expr.children()]
        marked = [marked_cells(operand) for operand in operands]
        if not any(map(np.any, marked)) or any(np.any(operand == UNKNOWN) for operand in operands):
            return None
        if any(np.any(marks) and kind.kind == "int" for marks, kind in zip(marked, kinds, strict=True)):
            return None
        if name in ("*", "/") and not (kinds[1].is_scalar or (name == "*" and kinds[0].is_scalar)):
            return None
        result = self._applied(expr, [np.where(m, 1, o)[()] for m, o in zip(marked, operands, strict=True)])
        if result is None:
            return None
        result = np.array(result)
        for marks, operand in zip(marked, operands, strict=True):
            marks, operand = np.broadcast_to(marks, result.shape), np.broadcast_to(operand, result.shape)
            twice = marks & marked_cells(result)
            joint = self._last_mark - 1 - np.arange(np.count_nonzero(twice))
            pairs = zip(result[twice].astype(int).tolist(), operand[twice].astype(int).tolist(), strict=True)
            self._parents.update(zip(joint.tolist(), pairs, strict=True))
            self._last_mark -= len(joint)
            result[marks] = operand[marks]
            result[twice] = joint
        return result[()]
