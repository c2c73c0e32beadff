"""Runs statements for many iterations at once, and collects the terms that they add to the log density."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.shapes import Functions
from slicstan.analysis.validity import interval_of
from slicstan.passes.optimisations.candidates import may_carry
from slicstan.passes.optimisations.rows.arrays import MOST_NUMBERS, UNSET, Values, aligned
from slicstan.passes.optimisations.rows.expressions import Expressions
from slicstan.passes.optimisations.rows.formulas import ARGUMENTS, CONSTANTS, FORMULAS, formula
from slicstan.passes.optimisations.rows.graph import Array, Linear, Unsupported
from slicstan.passes.optimisations.rows.iterations import Accesses, Iterations, Ragged, Variable, common, store
from slicstan.passes.optimisations.rows.prices import STEP
from slicstan.semantics.values import UNSET_INT
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import INT, REAL, VECTOR
from slicstan.types.distributions import Argument, Domain, Length, probability_of

_FEW_ITERATIONS, _MOST_GROUPS, _MOST_STATEMENTS, _DEEPEST_CALL = 24, 48, 1500, 8
_Returned = list[tuple[Array, Values]]


class Execution(Expressions):
    """`outer` gives a variable that no statement here has declared."""

    def __init__(self, functions: Functions, outer: Callable[[str], Variable]) -> None:
        super().__init__()
        self.variables: dict[str, Variable] = {}
        self.terms: list[Linear] = []
        self._functions, self._outer = functions, outer
        self._calls: list[_Returned] = []
        self._statements = 0

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            self.variables[name] = self._outer(name)
        return self.variables[name]

    def run(self, body: Body, now: Iterations) -> Iterations:
        """Gives the iterations that have not returned."""
        for stmt in body:
            now = self._in_groups(stmt, now) if now.size else now
        return now

    def _in_groups(self, stmt: Stmt, now: Iterations) -> Iterations:
        self._statements += 1
        if self._statements > _MOST_STATEMENTS:
            raise Unsupported("it runs too many statements")
        try:
            return self._statement(stmt, now)
        except Ragged as ragged:
            is_simple = isinstance(stmt, (st.Assign, st.Return, st.Tilde, st.AddTarget))
            if not is_simple or len(ragged.groups) != now.size or ragged.groups.max() >= _MOST_GROUPS:
                raise Unsupported(*ragged.args) from None
            parts = [now.picked(np.flatnonzero(ragged.groups == at)) for at in range(ragged.groups.max() + 1)]
            return _united([self._in_groups(stmt, part) for part in parts])

    def _statement(self, stmt: Stmt, now: Iterations) -> Iterations:
        match stmt:
            case st.Decl() if not (stmt.spec.members or stmt.spec.type.is_complex):
                self._declare(stmt, now)
            case st.Assign(place, value) if isinstance(place, ex.Var) or isinstance(place.children()[0], ex.Var):
                self._assign(place, self.value(value, now), now)
            case st.Tilde(value) | st.AddTarget(value):
                terms = self._terms(value, now, is_whole=not isinstance(stmt, st.Tilde))
                self.terms += self.codes.linears(terms.moved(lambda a: np.broadcast_to(a, (now.size, *a.shape[1:]))))
            case st.Return(Expr() as value) if self._calls:
                self._calls[-1].append((now.within[-1], self.value(value, now)))
                return now.picked(np.empty(0, int))
            case st.If(test, then, otherwise):
                holds = self._holds(test, now)
                return _united([self.run(then, now.picked(holds)), self.run(otherwise, now.picked(~holds))])
            case st.Block(profile=None):
                return self.run(stmt.body, now)
            case st.For() | st.While() if not any(isinstance(s, (st.Return, st.Jump)) for s in st.walk(stmt.body)):
                self._loop(stmt, now)
            case _:
                raise Unsupported("it can print, reject or end early")
        return now

    def _holds(self, test: Expr, now: Iterations) -> Array:
        return np.broadcast_to(self.value(test, now).numbers != 0, now.size)

    def _declare(self, decl: st.Decl, now: Iterations) -> None:
        shape = now.counts[-1], *[common(self.value(size, now)) for size in decl.spec.shape]
        if min(shape) < 0 or prod(shape) > MOST_NUMBERS:
            raise Unsupported("it is too large")
        is_int = decl.spec.type.kind == "int"
        self.variables[decl.name] = Variable(
            Values(np.full(shape, UNSET_INT if is_int else UNSET), is_int), len(now.counts) - 1
        )
        if decl.value:
            self._assign(decl.var, self.value(decl.value, now), now)

    def _assign(self, place: Expr, value: Values, now: Iterations) -> None:
        root = ex.root_variable(place)
        assert root
        variable = self.variable(root.name)
        at = variable.places(now, self.picks(place.children()[1:], variable.values.shape, now))
        at = np.broadcast_to(at, (now.size, *at.shape[1:]))
        for accesses in self.accesses:
            accesses.note(variable, at, now, is_write=True)
        store(variable, at, value, self.codes)

    def _loop(self, loop: st.For | st.While, now: Iterations) -> None:
        if isinstance(loop, st.While):
            while (now := now.picked(self._holds(loop.test, now))).size:
                self._in_groups(st.Block(body=loop.body), now)
            return
        first, last = (np.broadcast_to(self.value(end, now).numbers, now.size) for end in (loop.first, loop.last))
        counts = np.maximum(last - first + 1, 0)
        outer = st.assigned_variables(loop.body).difference(st.declared_variables(loop.body))
        if counts.sum() > MOST_NUMBERS or not outer.isdisjoint(ex.variables(loop.last)):
            raise Unsupported("it is too large, or changes its own limits")
        if outer and counts.max() <= _FEW_ITERATIONS and (now.size > 1 or may_carry(loop)):
            for step in range(counts.max()):
                index = np.zeros(now.counts[-1], int)
                index[now.within[-1]] = first + step
                self.variables[loop.index] = Variable(Values(index, True), len(now.counts) - 1)
                self.run(loop.body, now.picked(counts > step))
            return
        rows = np.repeat(np.arange(now.size), counts)
        index = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        self.variables[loop.index] = Variable(Values(index, True), len(now.counts))
        self.accesses.append(Accesses(len(now.counts), {self.variable(name) for name in outer}))
        try:
            self.run(loop.body, now.nested(rows))
            self.accesses[-1].require_independent()
        finally:
            self.accesses.pop()

    def _terms(self, expr: Expr, now: Iterations, *, is_whole: bool) -> Values:
        """An array that adds up to the value."""
        if isinstance(expr, Call) and not expr.is_user:
            if expr.name == "sum":
                return self.value(expr.args[0], now)
            if (density := without_glm(expr)).name in FORMULAS:
                return self._density(density, now, is_whole=is_whole)
        return self.value(expr, now)

    def other_call(self, call: Call, now: Iterations) -> Values | None:
        if not call.is_user:
            if call.name == "std_normal_lcdf" and call.args[0].type.is_scalar:
                return None
            return self.summed(self._density(density, now)) if (density := without_glm(call)).name in FORMULAS else None
        function = self._functions[call.name]
        if len(self._calls) == _DEEPEST_CALL:
            raise Unsupported("its calls nest too deeply")
        given = {a.name: self.value(arg, now) for a, arg in zip(function.arguments, call.args, strict=True)}
        if not st.assigned_variables(function.body).isdisjoint(given):
            raise Unsupported("a function changes its argument")
        with self._called(given) as inner:
            if self.run(function.body, inner).size:
                raise Unsupported("a function does not return")
            return self.merged([rows for rows, _ in self._calls[-1]], [value for _, value in self._calls[-1]])

    @contextmanager
    def _called(self, arguments: dict[str, Values]) -> Iterator[Iterations]:
        """A function reads nothing but its arguments, so it runs just once if they are the same for all."""
        saved, count = (self.variables, self.accesses), max([len(v.array) for v in arguments.values()], default=1)
        self.variables, self.accesses = {name: Variable(value, 1) for name, value in arguments.items()}, []
        self._calls.append([])
        try:
            yield Iterations().nested(np.zeros(count, int))
        finally:
            self.variables, self.accesses = saved
            self._calls.pop()

    def _density(self, call: Call, now: Iterations, *, is_whole: bool = True) -> Values:
        """The term of each observation."""
        probability = probability_of(call.name)
        assert probability
        facts, args = probability.facts, [self.value(arg, now) for arg in call.args]
        axes = facts.axes or (0,) * len(args)
        if len(args) != len(axes) or any(
            not 0 <= arg.type.axes - own <= 1 - own for arg, own in zip(call.args, axes, strict=True)
        ):
            raise Unsupported(f"it calls `{call.name}` on arrays of vectors")
        scalars = [arg for arg, own in zip(args, axes, strict=True) if not own]
        shape = np.broadcast_shapes(
            aligned(scalars)[0].shape, *[(len(a.array), *[1] * max(len(s.shape) for s in scalars)) for a in args]
        )
        flat = [_by_observation(arg, own, shape) for arg, own in zip(args, axes, strict=True)]
        for arg, values, domain in zip(call.args, flat, facts.domains, strict=True):
            self._require_within(arg, values, domain, flat, call.name)
        if not prod(shape):
            return Values(np.zeros(shape), True)
        types = [INT if facts.is_discrete else REAL, *[VECTOR if own else REAL for own in axes[1:]]]
        is_data = all(arg.is_data for arg in args)
        cost = FORMULAS[call.name][1] + is_whole * CONSTANTS.get(call.name, 0) + STEP * bool(self._calls) / 2
        self.cost += cost * prod(shape) * (self.is_priced and not is_data)
        saved = self.is_priced, self.algebra.is_trusted
        self.is_priced, self.algebra.is_trusted = False, True
        try:
            with self._called(dict(zip(ARGUMENTS, flat, strict=False))) as inner:
                found = self.value(formula(call.name, tuple(types)), inner)
        finally:
            self.is_priced, self.algebra.is_trusted = saved
        return found.moved(lambda array: np.broadcast_to(array, prod(shape)).reshape(shape))

    def _require_within(self, arg: Expr, values: Values, domain: Domain, args: list[Values], name: str) -> None:
        """A real must be strictly inside: the formulas do not cover the edges."""
        is_int = arg.type.kind == "int"
        wanted = interval_of(domain._replace(is_open=not is_int))
        is_valid = all(part.range.is_within(wanted) for part in self.codes.linears(values))
        if isinstance(limit := domain.upper, (Argument, Length)):
            other = args[limit.position]
            most = other.numbers if isinstance(limit, Argument) else other.shape[0] + limit.more
            is_valid &= bool((values.numbers <= most).all())
        if domain.keyword:
            is_valid &= domain.keyword == "ordered" and self._is_increasing(values)
        if not is_valid:
            raise Unsupported(f"an argument of `{name}` may be invalid")

    def _is_increasing(self, values: Values) -> bool:
        """Whether it is a vector that is declared `ordered`, or data in order."""
        if values.is_data:
            return bool((np.diff(values.array) > 0).all()) and values.shape[0] > 0
        parts = self.codes.linears(values)
        column = parts[0].single if len(parts) == 1 else None
        if not (column and column.operation.is_ordered and (column.factor == 1).all()):
            return False
        return bool((np.diff(column.at.reshape(values.array.shape)) > 0).all())


def _by_observation(values: Values, own_axes: int, shape: tuple[int, ...]) -> Values:
    if len(values.array) == 1 and len(values.shape) == own_axes:
        return values
    own = values.shape[len(values.shape) - own_axes :]
    array = values.array[:, None] if len(values.shape) - own_axes < len(shape) - 1 else values.array
    return Values(np.broadcast_to(array, (*shape, *own)).reshape(prod(shape), *own), values.is_data)


def _united(parts: list[Iterations]) -> Iterations:
    levels = zip(*[part.within for part in parts], strict=True)
    return Iterations(tuple(map(np.concatenate, levels)), parts[0].counts)
