"""The mode of the program as it is written: with no rewrite, and no Jacobian."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from slicstan.data.inputs import Inputs
from slicstan.data.unread import declared_parameters
from slicstan.density import log_density
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Draws, EngineFailure, Settings, parameters_at
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import Miscompiled, load
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Compiled, compile_source, specialised
from slicstan.results.mode import Mode
from slicstan.sampling.failures.explaining import EngineLimit, explained
from slicstan.sampling.fitting import origin_of
from slicstan.sampling.outputs import public_outputs, require_whole_draws
from slicstan.sampling.peaks import Peak, peak_from, roughly, way_out
from slicstan.sampling.slices import computing, determined, without_outputs
from slicstan.sampling.starts import Starts, first_points, quoted
from slicstan.sampling.tuning.blas import one_blas_thread
from slicstan.semantics.faults import Fault, Unsupported
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import given_or_central
from slicstan.syntax.statements import AddJacobian, Body, rewrite_statements
from slicstan.variants.missing import Imputation
from slicstan.workflow.verifying.plain import unpinned

_LARGEST_MEASURED, _MOST_SCALES, _COLLAPSE = 600, 8, 9.0
_SAME_DENSITY, _FAR, _HUGE = 1e-5, 8.0, 1e6
_INSTEAD = "The posterior may still be proper: use `sample` or `approximate`."


@with_deep_stack
def maximize(compiled: Compiled, inputs: Inputs, settings: Settings, starts: Starts | None) -> Mode:
    """One search for each of `settings.chains`."""
    imputation = Imputation(inputs.values, {}, inputs.missing_error, inputs.unread)

    def variant(body: Body, context: Context) -> Body:
        body = imputation(body, context) if imputation.is_needed else body
        return rewrite_statements(unpinned(body), lambda stmt: () if isinstance(stmt, AddJacobian) else (stmt,))

    draft = compile_source(compiled.source, replace(compiled.options, optimize=False), variant, is_draft=True)
    program = specialised(draft, DataFacts(inputs.values))
    Preflight(program, inputs.values).require_within_limits()
    moved = {variable.name for variable in program.interface.parameters}
    summed = [name for name in declared_parameters(draft) if name not in moved]
    if not moved:
        raise SlicStanError("The program has no real parameter, so there is nothing to maximize.", hint="Use `sample`.")
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            try:
                point, warnings = _Search(program, inputs, settings, is_careful=False).best(starts)
            except Miscompiled:
                point, warnings = _Search(program, inputs, settings, is_careful=True).best(starts)
        shown = computing(program, determined(program))
        variables, _ = load(shown, inputs.values, settings.seed).outputs_at(point[None], settings.seed)
    except EngineFailure as failure:
        error = explained(program, inputs.values, failure)
        if isinstance(error, EngineLimit):
            error.hint = "`maximize` runs only on stanli. Write it in another way, or use `sample` with another engine."
        raise error from None
    draws = Draws(
        {name: values[None] for name, values in variables.items()}, {"lp__": np.zeros((1, 1))}, point[None, None]
    )
    require_whole_draws(shown, inputs.values, draws, settings.seed)
    wanted = {variable.name for variable in determined(program)}
    values = {name: np.array(v[0, 0]) for name, v in public_outputs(shown, inputs.values, draws, wanted).items()}
    if summed:
        warnings.append(f"This is the mode of the other parameters, with {quoted(summed)} summed out.")
    origin = origin_of(compiled, program, inputs, settings)
    origin = replace(origin, parameters=[name for name in values if name in moved], warnings=warnings)
    try:
        if summed:
            interpreter = Interpreter(
                program.stan.functions, given_or_central(inputs.values, parameters_at(program, draws.variables, (0, 0)))
            )
            interpreter.run(program.stan._replace(generated_quantities=()).body)
            density = interpreter.target
        else:
            density = log_density(compiled, inputs.values, {name: values[name] for name in origin.parameters})
    except (Fault, Unsupported):
        density = math.nan
    return Mode(values, float(density), settings.seed, origin)


class _Search:
    def __init__(self, program: Compiled, inputs: Inputs, settings: Settings, *, is_careful: bool) -> None:
        self._program, self._inputs, self._settings = program, inputs.values, settings
        self._model = load(without_outputs(program), inputs.values, settings.seed, is_careful=is_careful)
        # With no model block, a program's density is the Jacobian of its constraints.
        self._constraints = load(computing(program, []), inputs.values, settings.seed, is_careful=True)
        self._is_measured = self._model.dimension <= _LARGEST_MEASURED
        point = np.random.default_rng(0).uniform(1, 2, self._model.dimension)
        self._is_radial = np.isclose(self._constraints.gradient(point)[1], -point, rtol=1e-12, atol=0)
        """The coordinates of unit vectors, whose lengths mean nothing."""

    def at(self, point: Array) -> tuple[float, Array]:
        (density, gradient), (jacobian, slope) = self._model.gradient(point), self._constraints.gradient(point)
        if self._is_radial.any():  # This keeps the lengths from drifting, and is zero at a peak.
            excess = point @ (point * self._is_radial) - self._is_radial.sum()
            jacobian, slope = jacobian + excess**2 / 4, slope + excess * point * self._is_radial
        return density - jacobian if np.isfinite(density + jacobian) else -math.inf, gradient - slope

    def best(self, starts: Starts | None) -> tuple[Array, list[str]]:
        """The highest peak, and what the user should know of it."""
        if not self._model.dimension:
            return np.empty(0), []
        points = first_points(self._program, self._inputs, self._model, self._settings, starts)
        self._model.check(points)
        found = sorted(map(self._peak, np.unique(points, axis=0)), key=lambda peak: -peak.density)
        peaks = [peak for peak in found if peak.is_reached]
        if not peaks:
            if rise := self._rise(found[0]):
                raise SlicStanError(f"There is no mode: {rise}.", hint=_INSTEAD)
            hint = "Look for a jump in the density, or for a bound that is not declared. Or give other `inits`."
            raise SlicStanError("No mode was found: the density was still rising where each search ended.", hint=hint)
        best, warnings = peaks[0], []
        way = way_out(self.at, best)
        if way is not None:
            if growing := self._changed(best.point, best.point + way / 10):
                cause = f"There is no mode: the density keeps rising with the size of {quoted(growing)}, however great."
                raise SlicStanError(
                    cause, hint="Give it a prior. In a regression, a predictor may separate the outcomes."
                )
            warnings.append(f"The mode is on the boundary of {quoted(self._changed(best.point, best.point - way))}.")
        others = [peak for peak in peaks if self._changed(best.point, peak.point)]
        if level := [peak for peak in others if peak.density > best.density - _SAME_DENSITY]:
            names = quoted(self._changed(best.point, level[0].point))
            warnings.append(f"The mode is not unique: the density is as high at other values of {names}.")
        elif others:
            lead = f"by {best.density - others[0].density:.3g} in log density"
            warnings.append(f"There are several peaks. This is the highest found, {lead}. Other `inits` may do better.")
        ends = chain(found, self._collapsed(best) if way is None else ())
        if rise := next(
            filter(None, (self._rise(end) for end in ends if not end.is_reached and end.density > best.density)), None
        ):
            warnings.insert(0, f"This is only a local peak, and there is no highest point: {rise}. {_INSTEAD}")
        return best.point, warnings

    def _peak(self, point: Array) -> Peak:
        peak = peak_from(self.at, point, is_measured=self._is_measured)
        if peak.axes is None and np.any(self._is_bounded(peak.point) & (np.abs(self.at(peak.point)[1]) > 0.25)):
            return peak._replace(is_reached=False)
        return peak

    def _is_bounded(self, point: Array) -> Array:
        return np.asarray(self._constraints.gradient(point)[1] != 0)

    def _collapsed(self, peak: Peak) -> Iterator[Peak]:
        """Where a search ends that starts with one scale near zero, and the rest at their best for that."""
        # Such a coordinate is a logarithm, and so is its own Jacobian.
        for place in np.flatnonzero(self._constraints.gradient(peak.point)[1] == 1)[:_MOST_SCALES]:
            is_free, point = np.arange(len(peak.point)) != place, peak.point

            def held(trial: Array, is_free: Array = is_free) -> tuple[float, Array]:
                density, gradient = self.at(trial)
                return density, gradient * is_free

            for _ in range(3):
                point = roughly(held, point - _COLLAPSE / 3 * ~is_free)
            density, gradient = self.at(point)
            if np.isfinite(density) and gradient[place] < -0.25:
                # The density rises as a power of the scale, so it passes any height.
                further = roughly(held, point - 2.0 * ~is_free)
                if self.at(further)[0] - density > -1.8 * gradient[place]:
                    yield Peak(further, math.inf, None, is_reached=False)

    def _rise(self, end: Peak) -> str | None:
        """In words, what runs away where a search ended without a peak."""
        density, gradient = self.at(end.point)
        far = end.point + _HUGE**2 * gradient / np.abs(gradient).max()
        if self.at(far)[0] - density > _HUGE * np.abs(gradient).max():
            end = end._replace(point=far)
        reaches = np.abs(end.point) * self._is_bounded(end.point)
        is_collapse = reaches.max() > _FAR
        place = np.argmax(reaches if is_collapse else np.abs(end.point))
        names = self._changed(end.point, np.where(np.arange(len(reaches)) == place, 0.0, end.point))
        if not names or not (is_collapse or abs(end.point[place]) > _HUGE):
            return None
        is_growing = self._changed(end.point, end.point * np.where(np.arange(len(reaches)) == place, 0.95, 1))
        how = "grows in size" if is_growing else "collapses onto its bound"
        return f"the density rises without limit as {quoted(names)} {how}"

    def _changed(self, point: Array, other: Array) -> list[str]:
        """The parameters that differ notably."""
        names = {variable.stan_name: variable.name for variable in self._program.interface.parameters}
        values = self._constraints.values_at(np.array([point, other]), list(names))
        return [names[name] for name, (one, two) in values.items() if not np.allclose(one, two, rtol=0.01, atol=0.003)]
