"""Checks, before an engine runs a program, that its ints, sizes and `for` loops stay within their limits.

Engines wrap an int that overflows, and allocate whatever size they are given. `Magnitudes` rules both out for nearly
every program. Where it cannot, the interpreter runs the statements that the unproved expression needs, and no others.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod

import numpy as np

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.effects import CallGraph, Effect, expression_effect
from slicstan.analysis.linear import count_from, linear
from slicstan.analysis.magnitudes import Magnitudes
from slicstan.analysis.terms import always_evaluated
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.limits import FOR_ITERATIONS, VARIABLE_SIZE
from slicstan.pipeline import Compiled
from slicstan.semantics.faults import Fault, Unsupported
from slicstan.semantics.interpreter import Interpreter, Supply
from slicstan.semantics.run_limits import Overflow, PastLimit, past, require_size
from slicstan.semantics.runs import given_or_central
from slicstan.semantics.values import Value
from slicstan.source import Span
from slicstan.stan.program import without_constraint
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, integer, negation

_OPERATIONS = (ex.Binary, ex.Unary, ex.Call)
_MOST_DRAWS = 8
_MOST_STATEMENTS = 20_000
"""For what depends on unknowns, which is tried at only a few values. What depends on data alone is run in full."""


@dataclass(frozen=True, slots=True)
class _Probe(Stmt):
    """A statement that computes some ints and hands them to `check`."""

    values: tuple[Expr, ...]
    check: Callable[[list[Value]], object] = len

    def expressions(self) -> tuple[Expr, ...]:
        return self.values


class _Misfit(Fault):
    """A value has another size than the variable that takes it."""


class _Prober(Interpreter):
    def _execute(self, stmt: Stmt) -> None:
        if isinstance(stmt, _Probe):
            stmt.check([self._value(value) for value in stmt.values])
        else:
            super()._execute(stmt)


class Preflight:
    """The checks of one program on one set of inputs."""

    def __init__(self, program: Compiled, inputs: Mapping[str, Value]) -> None:
        inputs = program.with_tables(inputs)
        self._program, self._inputs = program, inputs
        self._body, self._central = program.stan.body, given_or_central(inputs)
        self._decls = {stmt.name: stmt for stmt in self._body if isinstance(stmt, Decl)}
        self._known = {v.decl.name: _greatest(v.given(inputs)) for v in program.interface.inputs if _holds_ints(v.decl)}
        # A value of unknown size is already in memory, so only a size that is computed can be a surprise.
        self._sizes = Magnitudes(self._body, program.stan.functions, self._known, unknown_size=1)
        self.may_overflow_in_draws = True
        """False once `require_within_limits` has found that nothing unproved depends on unknowns."""

    @with_deep_stack
    def require_within_limits(self) -> None:
        """Raises `PastLimit` at the line. Any other failure is left for the engine to meet."""
        self._require_no_empty_simplex()
        self._require_values_to_fit()
        probed = _Probed(self._program, self._body, self._sizes.with_unknown_size(VARIABLE_SIZE.most), self._sizes)
        of_data = [node for node in probed.roots if node not in probed.moving]
        others = [node for node in probed.roots if node in probed.moving]
        self.may_overflow_in_draws = bool(others)
        in_branches = [node for node in others if probed.moving.isdisjoint((*node.values.values(), *node.loops))]
        of_parameters = [node for node in others if node not in probed.random]
        for roots, budget in ((of_data, inf), (in_branches, inf), (of_parameters, _MOST_STATEMENTS)):
            fault = roots and probed.fault(roots, self._central, budget, takes_all_branches=roots is in_branches)
            if isinstance(fault, PastLimit):
                raise fault

    @with_deep_stack
    def overflows_in(self, variables: Mapping[str, Array]) -> list[str]:
        """A warning if an int that depends on unknowns overflows, in a few draws with extreme values.

        `variables` are as in `Draws`. Random ints that are not among them are drawn anew.
        """
        if not self.may_overflow_in_draws:
            return []
        drawn = {d.name: variables[name] for d in self._stored() if (name := self._program.names[d.name]) in variables}
        body = st.rewrite_statements(self._body, lambda stmt: _as_given(stmt, drawn))
        ints = {name: v for name, v in drawn.items() if _holds_ints(self._decls[name])}
        known = self._known | {name: _greatest(v) for name, v in ints.items()}
        probed = _Probed(
            self._program, body, Magnitudes(body, self._program.stan.functions, known, VARIABLE_SIZE.most), None
        )
        roots = [node for node in probed.roots if node in probed.moving]
        if not roots:
            return []
        totals = [values.sum(axis=tuple(range(2, values.ndim))) for values in (ints | drawn).values()]
        ends = [np.unravel_index(at, total.shape) for total in totals for at in (total.argmax(), total.argmin())]
        picks = list(dict.fromkeys([*ends, (0, 0)]))[:_MOST_DRAWS]
        for pick in picks:
            supply = given_or_central(self._inputs, {name: values[pick] for name, values in drawn.items()})
            if isinstance(fault := probed.fault(roots, supply, _MOST_STATEMENTS), Unsupported):
                break
            if isinstance(fault, Overflow):
                subject = f"Int arithmetic on line {fault.line}" if fault.line else "Int arithmetic"
                return [f"{subject} overflows in some draws, so what follows from it is wrong. {fault.hint}"]
        return []

    def size_bound(self, decl: Decl) -> int:
        """At least the number of elements of a top-level variable."""
        return self._sizes.of_product(decl.spec.shape)

    @with_deep_stack
    def shapes(self, decls: Iterable[Decl]) -> dict[str, list[int]]:
        """The sizes of top-level variables, for those that the interpreter can compute."""
        found: dict[str, list[int]] = {}
        probes = [_Probe(d.spec.shape, lambda sizes, name=d.name: found.update({name: sizes})) for d in decls]  # type: ignore[misc]
        stan = self._program.stan
        flow = Flow((*stan.data, *stan.transformed_data, *stan.parameters, *probes), self._program.context.effects)
        with suppress(SlicStanError):
            _Prober(stan.functions, self._central).run(flow.sliced(needed_by(flow.top[len(flow.top) - len(probes) :])))
        return found

    def _stored(self) -> Iterator[Decl]:
        """The parameters, and the generated quantities whose stored draws can stand in for their statements.

        Those are ints that hold nothing but random draws, and reals that are assigned once, without int arithmetic.
        """
        stan, values = self._program.stan, defaultdict(list)
        for name, value in st.assigned_values(stan.generated_quantities):
            values[name].append(value)
        for decl in [stmt for stmt in (*stan.parameters, *stan.generated_quantities) if isinstance(stmt, Decl)]:
            own = values[decl.name]
            if _holds_ints(decl):
                is_stored = all(isinstance(value, ex.Call) and value.name.endswith("_rng") for value in own)
            else:
                steps = [part for part in ex.subexpressions(*own) if isinstance(part, (ex.Binary, ex.Call))]
                is_stored = len(own) < 2 and not any(s.type.kind == "int" or getattr(s, "is_user", 0) for s in steps)
            yield from [decl] * is_stored

    def _require_values_to_fit(self) -> None:
        """stanli lets a variable take a value of another size. This finds those whose sizes follow from the inputs."""
        given = [v for v in self._program.interface.inputs if v.decl.spec.type == INT]
        counts: dict[str, Expr] = {v.decl.name: integer(int(v.given(self._inputs))) for v in given}
        for name, decl in self._decls.items():
            if decl.spec.type == INT and decl.is_constant and decl.value:
                counts[name] = ex.substituted(decl.value, counts)

        def sizes(expr: Expr) -> list[int | None]:
            forms = [linear(ex.substituted(size, counts)) for size in self._sizes.shapes.shape(expr)]
            return [None if form.terms else form.constant for form in forms]

        def probed(stmt: Stmt) -> Body:
            place = stmt.var if isinstance(stmt, Decl) else stmt.place if isinstance(stmt, st.Assign) else None
            if not (isinstance(place, ex.Var) and place.type.axes and (value := getattr(stmt, "value", None))):
                return (stmt,)
            pairs = [pair for pair in zip(sizes(place), sizes(value), strict=True) if None not in pair]
            # Stan lets an empty variable take any size.
            if all(map(all, pairs)) and (wrong := [pair for pair in pairs if pair[0] != pair[1]]):
                cause = f"`{stem(place.name)}` has size {wrong[0][0]} here, but this value has size {wrong[0][1]}."
                if any(_declares_temporary(each, place.name) for each in st.walk(self._body)):
                    cause = f"The sizes in this statement differ: {wrong[0][0]} and {wrong[0][1]}."
                misfits.append(_Probe((), partial(_refuse_size, cause), span=stmt.span))
                return misfits[-1], stmt
            return (stmt,)

        misfits: list[Stmt] = []
        body = st.rewrite_statements(self._body, probed)
        if misfits:
            # Only one that runs is a fault.
            flow = Flow(body, self._program.context.effects)
            needed = needed_by(node for node in flow.statements if isinstance(node.stmt, _Probe))
            prober = _Prober(self._program.stan.functions, self._central, most_statements=_MOST_STATEMENTS)
            try:
                prober.run(st.rewrite_statements(flow.sliced(needed), without_constraint))
            except _Misfit:
                raise
            except SlicStanError:
                return

    def _require_no_empty_simplex(self) -> None:
        """stanli crashes if it has to draw one."""
        simplexes = [s for s in self._program.elaborated if isinstance(s, Decl) and s.spec.keyword == "simplex"]
        public = {stem(decl.name): decl for decl in simplexes}
        emitted = [decl for decl in self._decls.values() if stem(decl.name) in public and decl.role != Role.INPUT]
        for name, shape in self.shapes(emitted).items() if emitted else ():
            if shape[-1] == 0 and all(shape[:-1]):
                cause = f"With these data, the simplex `{stem(name)}` has no element."
                raise SlicStanError(cause, public[stem(name)].span)


class _Probed:
    """The program with a probe before each statement that is not proved to stay within the limits."""

    def __init__(self, program: Compiled, body: Body, ints: Magnitudes, sizes: Magnitudes | None) -> None:
        functions = program.stan.functions
        self._ints, self._sizes = ints, sizes
        self._unproved_functions: set[str] = set()
        while fresh := [
            f.name for f in functions if f.name not in self._unproved_functions and self._has_unproved(f.body)
        ]:
            self._unproved_functions.update(fresh)
        self.roots: list[Node] = []
        self.moving: set[Node] = set()
        self.random: set[Node] = set()
        if not self._has_unproved(body):
            return
        self._functions = [replace(f, body=st.rewrite_statements(f.body, self._with_size_probes)) for f in functions]
        self._flow = flow = Flow(st.rewrite_statements(body, self._with_probes), CallGraph(functions).effects)
        self.roots = [n for n in flow.statements if isinstance(n.stmt, _Probe) or self._has_unproved_test(n.stmt)]
        self.random = flow.dependent_on([node for node in flow.statements if Effect.DRAWS in node.effect])
        parameters = [flow.declared_at[name] for name, decl in flow.decls.items() if decl.role == Role.PARAMETER]
        self.moving = self.random | flow.dependent_on(parameters)

    def fault(
        self, roots: list[Node], supply: Supply, budget: float, *, takes_all_branches: bool = False
    ) -> SlicStanError | None:
        """Runs the roots and what they need. With `takes_all_branches`, a test on unknowns skips nothing."""
        needed = needed_by(roots)
        if takes_all_branches:
            around = {*roots, *[node for root in roots for node in root.ancestors()]}
            read = [value for node in around for value in node.values.values()]
            needed = around | needed_by(node for node in (*around, *read) if node not in self.moving)

        def kept(node: Node, stmt: Stmt) -> Body:
            if takes_all_branches and node in needed and node in self.moving and isinstance(stmt, st.If):
                tests = [self._may_be(stmt.test, truth, node) for truth in (True, False)]
                return tuple(st.If(test, branch) for test, branch in zip(tests, stmt.bodies(), strict=True))
            return without_constraint(stmt) if node in needed else ()

        body = self._flow.rewritten(kept)
        try:
            _Prober(self._functions, supply, most_statements=budget).run(body)
        except SlicStanError as error:
            return error
        return None

    def _may_be(self, test: Expr, truth: bool, at: Node) -> Expr:
        """A test on the data alone, which holds unless they keep `test` from having this truth value."""
        if self.moving.isdisjoint(at.reads(test)) and not expression_effect(self._flow.effects, test) & Effect.DRAWS:
            return test if truth else negation(test)
        if isinstance(test, ex.Unary) and test.op == "!":
            return self._may_be(test.operand, not truth, at)
        if isinstance(test, ex.Binary) and ex.is_lazy(test):
            both = [self._may_be(operand, truth, at) for operand in test.children()]
            return ex.Binary("&&" if (test.op == "&&") == truth else "||", *both, type=INT)
        return ONE

    def _has_unproved(self, body: Body) -> bool:
        for stmt in st.walk(body):
            steps = [part for part in ex.subexpressions(*stmt.expressions()) if isinstance(part, _OPERATIONS)]
            makes_value = isinstance(stmt, (Decl, st.For)) or any(map(_may_be_larger_than_operands, steps))
            if any(map(self._is_unproved, steps)) or (makes_value and any(self._size_probes(stmt))):
                return True
        return False

    def _has_unproved_test(self, stmt: Stmt | None) -> bool:
        return isinstance(stmt, st.While) and bool(self._unproved_parts(stmt.expressions()))

    def _with_probes(self, stmt: Stmt) -> Body:
        tested = () if isinstance(stmt, st.While) else stmt.expressions()
        return *self._int_probes(tested, stmt.span), *self._with_size_probes(stmt)

    def _int_probes(self, roots: Iterable[Expr], span: Span) -> Body:
        """An operand of `?:`, `&&` or `||` is probed under the test that may skip it."""
        probes: list[Stmt] = []
        for part in self._unproved_parts(roots):
            if not ex.is_lazy(part):
                probes.append(_Probe((part,), span=span))
                continue
            test, *others = part.children()
            branches = [self._int_probes([other], span) for other in others]
            branches = [(), *branches] if isinstance(part, ex.Binary) and part.op == "||" else branches
            probes += *self._int_probes([test], span), st.If(test, *branches, span=span)
        return tuple(probes)

    def _with_size_probes(self, stmt: Stmt) -> Body:
        return *self._size_probes(stmt), stmt

    def _unproved_parts(self, roots: Iterable[Expr]) -> list[Expr]:
        def is_part(expr: Expr) -> bool:
            return any(map(self._is_unproved, ex.subexpressions(expr))) if ex.is_lazy(expr) else self._is_unproved(expr)

        return list(ex.outermost(roots, is_part))

    def _is_unproved(self, expr: Expr) -> bool:
        if isinstance(expr, ex.Call) and expr.is_user:
            return expr.name in self._unproved_functions
        passed = [arg.name for arg in expr.children() if isinstance(arg, ex.FunctionName)]
        return self._ints.may_overflow(expr) or not self._unproved_functions.isdisjoint(passed)

    def _size_probes(self, stmt: Stmt) -> Iterator[_Probe]:
        if (sizes := self._sizes) is None:
            return
        if isinstance(stmt, st.For) and sizes.of(length := count_from(stmt.first, stmt.last)) > FOR_ITERATIONS.most:
            yield _Probe((length,), _require_short_loop, span=stmt.span)
        values = []
        if isinstance(stmt, Decl) and not stmt.spec.members and stmt.role != Role.INPUT:
            values.append((f"`{stem(stmt.name)}`", stmt.spec.shape, stmt.span))
        made = [part for part in always_evaluated(*stmt.expressions()) if _may_be_larger_than_operands(part)]
        values += [("this value", sizes.shapes.shape(part), part.span) for part in made]
        for subject, shape, span in values:
            if sizes.of_product(shape) > VARIABLE_SIZE.most:
                yield _Probe(shape, lambda found, subject=subject: require_size(found, subject), span=span)  # type: ignore[misc]


def _may_be_larger_than_operands(expr: Expr) -> bool:
    if isinstance(expr, ex.Call) and not expr.is_user and (axes := expr.type.axes):
        return not expr.type.members and all(arg.type.axes < axes for arg in expr.args)
    return isinstance(expr, ex.Binary) and expr.op == "*" and expr.type.axes == 2


def _declares_temporary(stmt: Stmt, name: str) -> bool:
    return isinstance(stmt, Decl) and stmt.name == name and stmt.scope == st.Scope.COMPILER


def _refuse_size(cause: str, _: list[Value]) -> None:
    raise _Misfit(cause)


def _require_short_loop(lengths: list[int]) -> None:
    if prod(lengths) > FOR_ITERATIONS.most:
        raise past(FOR_ITERATIONS, f"With {lengths[0]:,} iterations, this loop")


def _holds_ints(decl: Decl) -> bool:
    return decl.spec.type.kind == "int" and not decl.spec.members


def _greatest(values: Value) -> int:
    return int(max(np.max(values, initial=0), -int(np.min(values, initial=0))))


def _as_given(stmt: Stmt, drawn: Mapping[str, Array]) -> Body:
    """A variable whose draws are at hand is supplied, and not computed."""
    if isinstance(stmt, Decl) and stmt.name in drawn:
        return (replace(stmt, spec=stmt.spec.unconstrained(), value=None, role=Role.PARAMETER),)
    return () if isinstance(stmt, st.Assign) and stmt.variable in drawn else (stmt,)
