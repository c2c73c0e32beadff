"""Gives a derived program values from outside: one for the whole run, or one for each draw of a fit.

A value for each draw is an unconstrained parameter, so that the engine computes the outputs at a point that we choose.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from slicstan.engines import cmdstan_engine
from slicstan.engines.base import Array, EngineFailure
from slicstan.engines.compiled_stan import for_compiled_stan
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import load
from slicstan.errors import SlicStanError, warn
from slicstan.imports.call_sites import tracing_errors
from slicstan.lowering.context import Context
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Compiled, specialised, with_stan
from slicstan.sampling.failures.explaining import EngineLimit, explained, fault_in_generated_quantities
from slicstan.sampling.memory import require_room
from slicstan.sampling.on_cmdstan import cmdstan_model
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Var
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope
from slicstan.syntax.types import REAL, Type
from slicstan.types.build import indexed, integer

_MOST_REPLAYED = 20
_Result = TypeVar("_Result")


class _NotLoaded(Exception):
    pass


def anchored_if_needed(run: Callable[[bool], _Result]) -> _Result:
    """`run` takes `is_anchored` for its `Supply`.

    What stanli cannot compile it tries out near zero as it loads, where a scale, a simplex or a count may be invalid.
    """
    try:
        return run(False)
    except _NotLoaded:
        return run(True)


class Supply:
    """Collects declarations for one program. Their sizes are literals, so it suits only these values.

    If it is anchored, each point near zero stands for the first draw.
    """

    def __init__(self, context: Context, inputs: Mapping[str, Value], *, is_anchored: bool = False) -> None:
        self.inputs, self._is_anchored = dict(inputs), is_anchored
        self._context, self._code = context, context.writer()
        self._headers: list[st.Stmt] = []
        self._draws: dict[str, Array] = {}
        self._replaced: set[str] = set()
        self._switch: Var | None = None

    def constant(self, title: str, kind: Type, values: Array) -> Var:
        """A new input."""
        name = self._context.names.fresh(first_free(title.replace(".", "_"), self.inputs))
        return self._header(Decl(name, _spec(kind, values.shape), role=Role.INPUT), values)

    def varying(self, title: str, kind: Type, values: Array) -> Var:
        """`values` has a row for each draw."""
        return self._per_draw(Decl(self._context.names.fresh(title), _spec(kind, values.shape[1:])), values)

    def fix(self, parameter: Decl, values: Array) -> None:
        self._replaced.add(parameter.name)
        self._header(replace(_plain(parameter, values.shape), role=Role.INPUT), values)

    def vary(self, parameter: Decl, values: Array) -> None:
        self._replaced.add(parameter.name)
        self._per_draw(_plain(parameter, values.shape[1:]), values)

    def added_to(self, body: Body) -> Body:
        kept = [stmt for stmt in body if not (isinstance(stmt, st.Header) and stmt.decl.name in self._replaced)]
        statements = [stmt for stmt in kept if not isinstance(stmt, st.Header)]
        return *self._code.body, *statements, *self._headers, *[stmt for stmt in kept if isinstance(stmt, st.Header)]

    def _header(self, decl: Decl, values: Array) -> Var:
        self._headers.append(st.Header(replace(decl, is_constant=True), span=decl.span))
        if decl.role == Role.INPUT:
            self.inputs[stem(decl.name)] = values.astype(int if decl.spec.type.kind == "int" else float)[()]
        else:
            self._draws[decl.name] = values
        return decl.var

    def _per_draw(self, decl: Decl, values: Array) -> Var:
        if decl.spec.type.kind != "int":
            if self._is_anchored and values.size:
                return self._anchored(decl, values)
            return self._header(replace(decl, role=Role.PARAMETER), values)
        # The engine lacks `to_int`, so comparisons find each binary digit.
        code, lowest = self._code, int(values.min(initial=0))
        reals = self.varying(f"{stem(decl.name)}_real", REAL.array(decl.spec.type.rank), values - lowest)
        code.add([replace(decl, role=Role.ASSIGNED, is_constant=False)])
        with code.each_element(decl.spec.shape) as indices:
            code("int found = 0;")
            for digit in reversed(range(int(values.max(initial=0) - lowest).bit_length())):
                code("found += step * (x > found + step - 0.5);", x=indexed(reals, *indices), step=integer(2**digit))
            code("x = found + lowest;", x=indexed(decl.var, *indices), lowest=integer(lowest))
        return decl.var

    def _anchored(self, decl: Decl, values: Array) -> Var:
        title, code = stem(decl.name), self._code
        free = self._header(Decl(self._context.names.fresh(f"{title}_drawn"), decl.spec, role=Role.PARAMETER), values)
        if self._switch is None:
            switch = Decl(self._context.names.fresh("is_draw"), TypeSpec("real"), role=Role.PARAMETER)
            self._switch = self._header(switch, np.ones(len(values)))
        code.add([replace(decl, role=Role.ASSIGNED, is_constant=False)])
        first = self.constant(f"{title}_first", decl.spec.type, values[0, ...])
        code("x = is_draw > 0.5 ? free : first;", x=decl.var, is_draw=self._switch, free=free, first=first)
        return decl.var

    def reported(self, program: Compiled, count: int, seed: int) -> dict[str, Array]:
        """The program's outputs that have elements, with a row for each draw."""
        columns = [_unconstrained(v.decl, self._draws[v.decl.name]) for v in program.interface.parameters]
        with tracing_errors():
            # Only a program that has seen its inputs copes with infinite or empty ones.
            if any(not np.size(value) or _has_infinity(value) for value in self.inputs.values()):
                program = specialised(program, DataFacts(self.inputs), replace(program.options, optimize=False))
            preflight = Preflight(program, self.inputs)
            preflight.require_within_limits()
            require_room(program, preflight, count, "Work on fewer rows at a time, or on a fit with fewer draws.")
            # With the fit's own seed, the engine would repeat the random numbers of the first chain.
            stream = int(np.random.SeedSequence(seed).generate_state(1)[0])
            try:
                engine = load(program, self.inputs, seed)
            except EngineFailure as failure:
                if self._draws and not self._is_anchored:
                    raise _NotLoaded from None
                found = self._on_cmdstan(program, explained(program, self.inputs, failure), count, stream)
            else:
                found, is_lost = engine.outputs_at(np.hstack([np.empty((count, 0)), *columns]), stream)
                if is_lost.any():
                    raise self._failure(program, is_lost)
        given = {v.stan_name: self._draws[v.decl.name] for v in program.interface.parameters}
        for text in preflight.overflows_in({name: v[None] for name, v in (found | given).items()}) if count else ():
            warn(text)
        outputs = {}
        for variable in [variable for variable in program.interface.outputs if variable.stan_name in found]:
            values = found[variable.stan_name]
            values = values.reshape(count, -1) if variable.is_flat else values
            outputs[variable.name] = values.astype(np.int64) if variable.decl.spec.type.kind == "int" else values
        return outputs

    def _on_cmdstan(self, program: Compiled, error: SlicStanError, count: int, seed: int) -> dict[str, Array]:
        """For what stanli lacks. Given draws, CmdStan reports only generated quantities."""
        if not (isinstance(error, EngineLimit) and cmdstan_engine.is_installed()):
            raise error from None
        warn(f"{error.cause.rstrip('.')}, so CmdStan computes this. Its first build takes about a minute.")
        reported = (*program.stan.transformed_parameters, *program.stan.generated_quantities)
        stan = program.stan._replace(transformed_parameters=(), model=(), generated_quantities=reported)
        program = with_stan(program, stan)
        draws = {variable.stan_name: self._draws[variable.decl.name] for variable in program.interface.parameters}
        try:
            return cmdstan_model(program, self.inputs, seed).generated_quantities(draws, count, seed)
        except EngineFailure as failure:
            raise explained(for_compiled_stan(program), self.inputs, failure, "cmdstan") from None

    def _failure(self, program: Compiled, is_lost: Array) -> SlicStanError:
        rows = np.flatnonzero(is_lost)[:_MOST_REPLAYED]
        lost = {v.stan_name: self._draws[v.decl.name][rows] for v in program.interface.parameters}
        fault = fault_in_generated_quantities(program, self.inputs, lost)
        error = fault or SlicStanError("The program failed on these inputs.")
        error.hint = f"This happened in {is_lost.sum():,} of {is_lost.size:,} draws. {error.hint}".rstrip()
        return error


def _has_infinity(value: Value) -> bool:
    return isinstance(value, (float, np.ndarray)) and np.result_type(value).kind == "f" and bool(np.isinf(value).any())


def _spec(kind: Type, shape: tuple[int, ...]) -> TypeSpec:
    return TypeSpec.of(kind, tuple(map(integer, shape)))


def _plain(parameter: Decl, shape: tuple[int, ...]) -> Decl:
    if parameter.spec.members or parameter.spec.type.is_complex:
        cause = f"`{stem(parameter.name)}` is complex or an array of tuples, whose values cannot be given."
        raise SlicStanError(cause, parameter.span)
    spec = _spec(parameter.spec.type, shape)
    return replace(parameter, spec=spec, scope=Scope.COMPILER, pin=None, is_output=False)


def _unconstrained(decl: Decl, values: Array) -> Array:
    """Stan lays out arrays by rows, and a matrix by columns."""
    ordered = np.swapaxes(values, -1, -2) if decl.spec.type.kind == "matrix" else values
    return ordered.reshape(len(values), int(np.prod(values.shape[1:])))
