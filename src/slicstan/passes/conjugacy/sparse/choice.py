"""Chooses the latents whose integration makes an effective draw cheapest, and writes the program without them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from slicstan.lowering.simplify import lasting_nodes
from slicstan.passes.conjugacy.candidates import Candidates
from slicstan.passes.conjugacy.emitter import Emitter, integrated_out
from slicstan.passes.conjugacy.plates import Densities, NotApplicable
from slicstan.passes.conjugacy.sparse.arrays import Array
from slicstan.passes.conjugacy.sparse.densities import Program
from slicstan.passes.conjugacy.sparse.graph import NotLinear, Operand, TooCostly, nodes_of, value_of
from slicstan.passes.conjugacy.sparse.integration import Block, Marginal
from slicstan.passes.conjugacy.sparse.squares import linear_latents
from slicstan.passes.conjugacy.sparse.vector_code import VectorCode, batches
from slicstan.passes.rewrite import RAISED_JITTER, WITHIN_BOUNDS
from slicstan.passes.staging import depending_on
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import SIDES, TypeSpec
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import MATRIX, REAL, VECTOR
from slicstan.types.build import call, integer, joined

# In nanoseconds on stanli. Compiling is spread over the draws of a usual run.
_STEP, _STEP_FOR_EACH_DIMENSION, _COMPILING_A_STATEMENT = 1500.0, 40.0, 500.0
_CHEAP_ENOUGH, _MOST_STATEMENTS, _MOST_CANDIDATES = 150_000.0, 3000, 62
# How many times more steps HMC needs for an effective draw while such latents stay, or many other parameters do.
_FOR_A_HIERARCHY, _FOR_CORRELATED, _FOR_A_BASIS, _FOR_A_SERIES, _FOR_A_CROWD = 4.0, 15.0, 45.0, 50.0, 2.5
_FEWEST_IN_A_BASIS = 9


class Option(NamedTuple):
    cost: float
    """Of an effective draw."""
    block: Block
    log_density: Array
    marginal: Marginal | None
    """None if the rows are only compressed."""

    @property
    def names(self) -> list[str]:
        return list(self.block.trace.values) if self.marginal else []


class Choice:
    def __init__(
        self, densities: Densities, candidates: Candidates, inputs: Mapping[str, Any], *, is_moderate: bool
    ) -> None:
        self._densities, self._candidates, self._is_moderate = densities, candidates, is_moderate
        self._program = Program(densities, inputs)
        self._sizes = {name: self._program.size(name) for name in densities.parameters}

    @np.errstate(all="ignore")
    def best(self) -> Option:
        """Raises `NotApplicable` if none is better than the program as it is."""
        block = whole = self._block(self._candidates.names)
        hard = self._hard(whole)
        best, bar = None, self._draw_cost(whole.trace.cost, [], hard)
        if not hard and whole.has_own_variables:
            option = self._option(whole, whole.compressed(), None, hard)
            best, bar = (option, option.cost) if 2 * option.cost < bar else (best, bar)
        while True:
            names = sorted(block.trace.values, key=lambda name: -self._sizes[name])
            try:
                marginal = block.integrated(bar / self._steps(names, hard), is_moderate=self._is_moderate)
                option = self._option(block, marginal.log_density, marginal, hard)
                if option.cost >= bar and best:
                    break
                best, bar = (option, option.cost) if option.cost < bar else (best, bar)
            except TooCostly:
                pass
            # Of crossed factors the largest is cheap to integrate out, and the next largest fills the matrix in.
            if bar < _CHEAP_ENOUGH or len(names) < 2 or self._sizes[names[1]] < 20 or block.is_series:
                break
            try:
                block = self._block([name for name in block.trace.values if name != names[1]])
            except NotApplicable:
                break
        if not best:
            raise TooCostly
        return best

    @np.errstate(all="ignore")
    def written(self, option: Option, tables: dict[str, Any]) -> Body:
        graph, flow, names = option.block.graph, self._densities.flow, option.names
        spent = {node for name in option.block.trace.values for node in self._densities.reading(name)}
        emit = Emitter(self._densities, names, spent)
        comment = integrated_out(names) if names else "Sufficient statistics replace the rows of a normal density."
        emit.start(max(spent, key=lambda node: node.position).span, comment)
        draws = option.marginal.draws(may_add_jitter=bool(self.jittered(option))) if option.marginal else {}
        in_density = graph.needed(nodes_of(option.log_density))
        drawn_values = [*draws.values(), *(jitters := option.block.processes.added_jitters)]
        in_draws = graph.needed(np.concatenate([[0], *[nodes_of(values).ravel() for values in drawn_values]]))
        code = VectorCode(graph, emit)
        for batch in batches(graph, in_density):
            code.write(batch)
        if option.log_density.imag:
            emit.add_to_target(code.operand(Operand(option.log_density, REAL)))
        for batch in batches(graph, in_draws & ~in_density):
            code.write(batch)
        tests = []
        for name, values in draws.items():
            decl = flow.decls[name]
            is_whole = decl.spec.type.axes < 2 or decl.spec.type == MATRIX
            if self._is_bounded(name):
                drawn = emit.named("unbounded", code.operand(Operand(values.ravel(), VECTOR)), integer(values.size))
                inside = self._clamped(drawn, name, code)
                tests.append(emit.expression("max(abs(a - b)) == 0", a=drawn, b=inside))
                emit.assign_flat(decl, inside)
            elif is_whole:
                emit.code.assign(decl.var, code.operand(Operand(values, decl.spec.type)))
            else:
                emit.assign_flat(decl, code.operand(Operand(values.ravel(), VECTOR)))
        flags = {WITHIN_BOUNDS: joined("&&", tests)} if tests else {}
        for name in self.jittered(option) if jitters else ():
            are_raised = [emit.expression("x > 0", x=code.operand(Operand(each, REAL))) for each in jitters]
            flags[RAISED_JITTER + stem(name)] = joined("||", are_raised)
        for name, value in flags.items():
            flag = Decl(emit.context.names.fresh(name), TypeSpec("int"), scope=st.Scope.TOP, is_output=True)
            emit.code.add([flag])
            emit.code.assign(flag.var, value)
        body = emit.assembled()
        tables |= emit.tables
        return body

    def _clamped(self, drawn: Expr, name: str, code: VectorCode) -> Expr:
        """A draw outside the bounds will not count, but what is computed from it must not fail."""
        spec, shape = self._densities.parameters[name].spec, self._program.shape(name)
        for side, function in zip(SIDES, ("fmax", "fmin"), strict=True):
            if limit := spec.modifier(side):
                limits = np.broadcast_to(np.clip(self._program.known(limit), -1e308, 1e308), shape).ravel()
                drawn = call(function, drawn, code.fetched(limits.astype(complex)))
        return drawn

    def jittered(self, option: Option) -> list[str]:
        """The latents of the processes, unless something that is reported factors their kernels again."""
        flow, latents = self._densities.flow, option.block.processes.latents
        names = [name for name, leaves in option.block.trace.leaves.items() if np.isin(leaves, latents).any()]
        reported = [node for node in lasting_nodes(flow) if not (node.is_density or isinstance(node.stmt, st.Header))]
        return names if depending_on(flow, names).isdisjoint(reported) else []

    def _block(self, names: list[str]) -> Block:
        """Narrows the candidates until the density is quadratic in all that are left."""
        while 0 < len(names) <= _MOST_CANDIDATES:
            try:
                return self._quadratic(names)
            except NotLinear as failure:
                names = self._candidates.observed([name for at, name in enumerate(names) if not failure.bits >> at & 1])
        raise NotApplicable("the density is not quadratic in it")

    def _quadratic(self, names: list[str]) -> Block:
        trace = self._program.traced(names)
        sizes = [0 if self._is_bounded(name) else self._sizes[name] for name in names]
        if others := (1 << len(names)) - 1 & ~linear_latents(trace.graph, trace.target, sizes):
            raise NotLinear(others)
        block = Block(trace)
        hard = self._hard(block)
        for at, name in enumerate(names):
            has_two_bounds = all(map(self._densities.parameters[name].spec.modifier, SIDES))
            # Any other bound is likely to cut most draws off.
            if self._is_bounded(name) and hard.get(name, 0) < (_FOR_A_HIERARCHY if has_two_bounds else _FOR_A_SERIES):
                raise NotLinear(1 << at)
        return block

    def _is_bounded(self, name: str) -> bool:
        return any(map(self._densities.parameters[name].spec.modifier, SIDES))

    def _hard(self, block: Block) -> dict[str, float]:
        """For each candidate that slows HMC down, by how much."""
        trace, forms, found = block.trace, block.squares.forms, {}
        in_processes = trace.graph.bits(value_of(1.0, block.processes.latents))
        uses = np.bincount(forms.node, minlength=trace.graph.size)
        for name, leaves in trace.leaves.items():
            is_series = len(leaves) > 1 and block.is_series and not uses[leaves].all()
            if is_series or trace.graph.bits(trace.values[name]) & in_processes:
                found[name] = _FOR_A_SERIES
            elif len(leaves) > 1 and np.isin(leaves, block.scales.varying).any():
                own = forms.picked(np.isin(forms.node, leaves))
                in_a_row = np.bincount(own.row).max()
                mixed = _FOR_A_BASIS if in_a_row >= _FEWEST_IN_A_BASIS else _FOR_CORRELATED
                found[name] = _FOR_A_HIERARCHY if in_a_row == 1 else _FOR_A_SERIES if block.scales.is_stiff else mixed
        return found

    def _option(self, block: Block, log_density: Array, marginal: Marginal | None, hard: dict[str, float]) -> Option:
        found = batches(block.graph, block.graph.needed(nodes_of(log_density)))
        if len(found) > _MOST_STATEMENTS:
            raise TooCostly
        gradient, going = sum(batch.cost for batch in found), list(block.trace.values) if marginal else []
        cost = self._draw_cost(gradient, going, hard) + bool(marginal) * gradient
        return Option(cost + _COMPILING_A_STATEMENT * len(found), block, log_density, marginal)

    def _staying(self, going: Sequence[str]) -> int:
        return sum(size for name, size in self._sizes.items() if name not in going)

    def _steps(self, going: Sequence[str], hard: dict[str, float]) -> float:
        """For an effective draw. Where many parameters stay, they are taken to be part of what is hard."""
        staying, left = self._staying(going), [factor for name, factor in hard.items() if name not in going]
        is_crowded = staying >= max(20, sum(self._sizes[name] for name in going) / 2)
        slowdown = _FOR_A_CROWD if is_crowded and going and hard else 1.0
        return float(3 * (staying + 2) ** 0.35 * max([slowdown, *left]))

    def _draw_cost(self, gradient: float, going: Sequence[str], hard: dict[str, float]) -> float:
        return self._steps(going, hard) * (gradient + _STEP + _STEP_FOR_EACH_DIMENSION * self._staying(going))
