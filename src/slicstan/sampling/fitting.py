"""From a compiled program and its inputs to a fit that knows its labels and where it came from."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, fields, replace

import numpy as np

from slicstan.analysis.axes_order import moved_dimensions
from slicstan.data.inputs import Inputs
from slicstan.data.rows import naming_rows
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Progress, Settings
from slicstan.errors import Note, SlicStanError, did_you_mean
from slicstan.imports.call_sites import tracing_errors
from slicstan.imports.linking import saved_loader
from slicstan.lowering.context import Context
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled, Options, compile_source
from slicstan.results.diagnostics import sampler_problems
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin
from slicstan.sampling.layout import layout_of
from slicstan.sampling.memory import DrawsTooLarge
from slicstan.sampling.run import Sampled, sample
from slicstan.sampling.starts import Starts
from slicstan.sampling.tuning.forms import in_form
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE, Source
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Header, Role
from slicstan.variants.missing import Imputation
from slicstan.variants.outcomes import outcomes_of
from slicstan.variants.restricted import is_wanted, restricted

Moved = Collection[tuple[str, int]]
Sampler = Callable[[Compiled, Mapping[str, Value], Settings, Progress | None, Starts | None], Sampled]


def fit(
    compiled: Compiled,
    inputs: Inputs,
    settings: Settings,
    only: Collection[str] | None,
    progress: Progress | None,
    starts: Starts | None = None,
    draw: Sampler = sample,
) -> FitData:
    imputation = Imputation(inputs.values, inputs.missing, inputs.missing_error, inputs.unread)
    program = _variant(compiled, inputs, imputation) if imputation.is_needed else compiled
    origin = origin_of(compiled, program, inputs, settings)
    started, longer = starts.names if starts else [], replace(settings, draws=settings.draws * settings.thin)
    if only is not None:
        names = [*inputs.missing, *[v.name for v in program.interface.outputs if not imputation.is_own(v.name)]]
        _require_outputs(only, names)
        program = _variant(compiled, inputs, imputation, [*only, *started])
    with naming_rows(compiled, inputs), tracing_errors():
        try:
            outputs, statistics, history = draw(program, imputation.inputs, longer, progress, starts)
        except DrawsTooLarge:
            if only is None:
                raise
            program = _variant(compiled, inputs, imputation, [*only, *started], keeps_draws=False)
            outputs, statistics, history = draw(program, imputation.inputs, longer, progress, starts)
    origin = replace(origin, **asdict(history))
    whole = _thinned(FitData(imputation.outputs(outputs), statistics, settings.seed, origin), settings.thin)
    if only is None:
        return whole
    part = FitData(
        {name: v for name, v in whole._outputs.items() if is_wanted(name, only)}, whole._statistics, whole.seed, origin
    )
    part._problems = whole._problems
    return part


def _thinned(fit: FitData, step: int) -> FitData:
    """The sampler is judged on all its transitions. A draw is divergent if any since the one before it was."""
    if step == 1:
        return fit
    outputs, statistics = (
        {k: v[:, step - 1 :: step].copy() for k, v in part.items()} for part in (fit._outputs, fit._statistics)
    )
    statistics["divergent__"] = fit._statistics["divergent__"].reshape(fit.chains, -1, step).max(axis=2)
    thinned = FitData(outputs, statistics, fit.seed, fit._origin)
    thinned._earlier_problems = sampler_problems(fit._statistics, fit._origin.max_depth)
    return thinned


def as_sampled(compiled: Compiled, inputs: Inputs, form: str) -> Compiled:
    """The program that `fit` runs on these inputs, in one of the forms of `sampling/tuning/forms.py`."""
    imputation = Imputation(inputs.values, inputs.missing, inputs.missing_error, inputs.unread)
    program = _variant(compiled, inputs, imputation) if imputation.is_needed else compiled
    return in_form(program, imputation.inputs, form)


def recompiled(origin: Origin, *, is_draft: bool = False) -> Compiled:
    """The program that a fit came from. It reads no file, and bundled modules are as they were then."""
    if not origin.sources:
        raise SlicStanError("This fit does not hold its program.")
    name, text = next(iter(origin.sources.items()))
    known = {each.name: origin.options[each.name] for each in fields(Options) if each.name in origin.options}
    options = replace(Options(**known), disable=tuple(known.get("disable", ())))
    loader = saved_loader(origin.sources, origin.imports)
    return compile_source(Source(text, name), options, loader=loader, is_draft=is_draft)


def _variant(
    compiled: Compiled,
    inputs: Inputs,
    imputation: Imputation,
    only: Collection[str] | None = None,
    *,
    keeps_draws: bool = True,
) -> Compiled:
    def variant(body: Body, context: Context) -> Body:
        body = imputation(body, context) if imputation.is_needed else body
        return body if only is None else restricted(body, context, only, keeps_draws=keeps_draws)

    try:
        return compile_source(compiled.source, compiled.options, variant, is_draft=True)
    except SlicStanError as error:
        # The program compiled as written, so a failure after the rewrite is due to the missing values.
        if imputation.is_done:
            names = " and ".join(f"`{name}`" for name in inputs.missing)
            error.cause = f"The missing values in {names} cannot be imputed. {error.cause}"
            error.hint = "Fill them in, or drop their rows."
            error.notes = tuple(
                Note(NOWHERE, inputs.missing_error(name, missing, "That makes it a parameter", "").cause)
                for name, missing in inputs.missing.items()
            )
        raise


def _require_outputs(wanted: Collection[str], names: list[str]) -> None:
    if not wanted:
        raise SlicStanError("`only` names no output.")
    for name in wanted:
        if not any(is_wanted(output, [name]) for output in names):
            hint = did_you_mean(str(name), names) or f"The outputs are {', '.join(dict.fromkeys(names))}."
            raise SlicStanError(f"The model has no output `{name}`.", hint=hint)


def _free_parameters(compiled: Compiled) -> list[str]:
    """The outputs of which the sampler moves every element. The headers have the types that were inferred."""
    decls = [stmt.decl for stmt in compiled.core[0] if isinstance(stmt, Header) and stmt.decl.role == Role.PARAMETER]
    reals = [decl for decl in decls if decl.spec.type.kind in ("real", "vector", "row_vector", "matrix")]
    return [stem(decl.name) for decl in reals if decl.is_output and not decl.spec.is_structured]


def _axis_names(compiled: Compiled, variable: Variable, inputs: Inputs) -> list[str | None]:
    """Each axis goes by the size that the variable is declared with, or else by its own name if it has labels."""
    axes, count = compiled.axes.of_variable(variable.name), len(variable.decl.spec.shape)
    if variable.is_flat or len(axes) != count:
        return [None] * (1 if variable.is_flat else count)
    labelled = [axis.name if axis and axis.name in inputs.labels else None for axis in axes]
    return [size or name for size, name in zip(compiled.axes.size_names(variable.name), labelled, strict=True)]


def origin_of(compiled: Compiled, program: Compiled, inputs: Inputs, settings: Settings) -> Origin:
    variables = [*compiled.interface.inputs, *program.interface.outputs]
    axes = {variable.name: _axis_names(compiled, variable, inputs) for variable in variables}
    sources = compiled.source.with_imported()
    versions = {name: getattr(sys.modules.get(name), "__version__", "") for name in ("slicstan", "stanli")}
    origin = Origin(
        sources={source.name: source.text for source in sources},
        imports={s.name: {written: found.name for written, found in s.links.items()} for s in sources if s.links},
        options=asdict(compiled.options),
        settings={
            "warmup": settings.warmup,
            "engine": settings.engine,
            **{name: value for name in ("adapt_delta", "metric") if (value := getattr(settings, name))},
            "max_depth": settings.max_depth,
            "thin": settings.thin,
        },
        versions=versions | {"numpy": np.__version__, "python": platform.python_version()},
        inputs=inputs.arrays,
        outcomes=list(outcomes_of(compiled)),
        parameters=_free_parameters(compiled),
        axes=axes,
        **layout_of(compiled, variables, inputs),
        labels={axis: list(labels) for axis, labels in inputs.labels.items()},
        coded=inputs.coded,
        factors=[variable.name for variable in compiled.interface.inputs if variable.decl.spec.is_factor],
        dates=sorted(inputs.dates),
        unread={name: np.flatnonzero(at).tolist() for name, at in inputs.unread.items() if name in inputs.missing},
    )
    moved, labelled = moved_in(compiled, origin), origin.labels
    # On an axis with no labels the places are only counted, so it keeps the name of its size.
    axes = without_moved(
        axes, [(name, at) for name, at in moved if len(axes.get(name, ())) >= -at and axes[name][at] in labelled]
    )
    return replace(origin, axes=axes, lies_on=without_moved(origin.lies_on, moved))


def moved_in(compiled: Compiled, origin: Origin, given: Moved = ()) -> Moved:
    """The dimensions that are sorted or shifted, and so have the size of an axis but not its labels or columns."""
    arrays, context = origin.inputs.items(), compiled.core[1]
    counting = [name for name, x in arrays if x.ndim == 1 and np.array_equal(x, np.arange(1, len(x) + 1))]
    find = with_deep_stack(moved_dimensions, len(compiled.source.text))
    return find(context.flow(compiled.elaborated), context.functions, compiled.axes, counting, given)


def without_moved(axes: Mapping[str, list[str | None]], moved: Moved) -> dict[str, list[str | None]]:
    return {
        name: [None if (name, at) in moved else axis for at, axis in enumerate(own, -len(own))]
        for name, own in axes.items()
    }
