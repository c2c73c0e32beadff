"""Reads `inits`, in each of its forms, into checked values for each chain."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.data.inputs import Inputs
from slicstan.data.matching import by_label
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.engines.preflight import Preflight
from slicstan.errors import SlicStanError, counted, did_you_mean, warn
from slicstan.lowering.context import Context
from slicstan.outcomes.rows import Kind
from slicstan.passes.bounds import infer_bounds
from slicstan.passes.discrete.unknowns import Unknowns
from slicstan.pipeline import Compiled, compile_source, derived
from slicstan.results.fit_data import FitData
from slicstan.results.mode import Mode
from slicstan.results.origin import Origin
from slicstan.sampling.fitting import origin_of
from slicstan.sampling.run import sample
from slicstan.sampling.starts import Start, Starts, quoted
from slicstan.semantics.constraints import violation
from slicstan.semantics.faults import Fault, Rejection, Unsupported
from slicstan.semantics.interpreter import Interpreter, Request
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value, describe_shape
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt, rewrite_statements
from slicstan.variants.missing import Imputation
from slicstan.variants.restricted import restricted
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.simulation import require_proper

_SPARES_PER_CHAIN = 10
_CONDITIONAL_WARMUP = 150
_FORMS = 'Give a mapping from names to values, a list with one for each chain, a fit, or "prior".'


@with_deep_stack
def read_starts(compiled: Compiled, inputs: Inputs, inits: Any, settings: Settings) -> Starts | None:
    reader, count = _Reader(compiled, inputs, settings), settings.chains
    if isinstance(inits, str) and inits == "prior":
        return reader.of_prior()
    if isinstance(inits, FitData):
        return reader.of_fit(inits)
    each = list(inits) if isinstance(inits, (list, tuple)) else [inits]
    for one in [one for one in each if not isinstance(one, Mapping) or isinstance(one, FitData)]:
        is_file = isinstance(one, (str, os.PathLike)) and os.path.exists(one)
        hint = "Read the file first, with `slicstan.load` or `json.load`." if is_file else _FORMS
        shown = repr(one) if isinstance(one, (str, int, float)) else f"a {type(one).__name__}"
        raise SlicStanError(f"`inits` cannot {'be' if one is inits else 'hold'} {shown}.", hint=hint)
    if len(each) not in (1, count):
        cause = f"`inits` has values for {counted(len(each), 'chain')}, but `chains` is {count}."
        raise SlicStanError(cause, hint="Give one mapping for each chain, or one for all.")
    starts = [reader.of_mode(one) if isinstance(one, Mode) else reader.of_mapping(one) for one in each]
    starts = [reader.completed(start, chain) for chain, start in enumerate(starts)] * (count // len(each))
    return Starts(starts, all(isinstance(one, Mode) for one in each)) if any(starts) else None


class _Reader:
    def __init__(self, compiled: Compiled, inputs: Inputs, settings: Settings) -> None:
        self._compiled, self._inputs, self._settings = compiled, inputs, settings
        self._model, self._origin = GenerativeModel(compiled), origin_of(compiled, compiled, inputs, settings)
        self._whole_shapes = self._model.shapes(inputs.values)
        self._outputs = {variable.name: variable for variable in compiled.interface.outputs}
        self._unknowns = [*self._whole_shapes, *inputs.missing]
        context = compiled.core[1].copy()
        bounded = infer_bounds(compiled.elaborated, context, only_integers=not compiled.options.infer_bounds)
        self._flow = context.flow(bounded)
        self._decls = {stem(name): d for name, d in self._flow.decls.items() if d.role != Role.ASSIGNED}

    def of_prior(self) -> Starts:
        """From the program without its likelihood, but with the bounds that were inferred from that."""
        account, count = self._model.account, self._settings.chains
        likelihood = {row.node for row in account.rows if row.kind == Kind.LIKELIHOOD}

        def in_prior(node: Node, stmt: Stmt) -> Body:
            if isinstance(stmt, Decl) and stmt.role == Role.PARAMETER:
                return (replace(stmt, spec=self._decls[stem(stmt.name)].spec),)
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT:  # A missing value's stand-in may be out of bounds.
                return (replace(stmt, spec=stmt.spec.unconstrained()),)
            return () if node in likelihood else (stmt,)

        try:
            account.refuse_opaque("The prior cannot be told from the likelihood")
            require_proper(self._model, self._decls, self._whole_shapes, self._inputs)
            context = account.context.copy()
            body = restricted(account.flow.rewritten(in_prior), context, (), keeps_draws=False)
            program = derived(self._compiled, body, context, partial(Unknowns, draws_all=True))
            settings = Settings(self._settings.seed, count, 1 + _SPARES_PER_CHAIN)
            outputs = sample(program, self._inputs.values, settings, None).outputs
        except SlicStanError as error:
            error.cause = f"The chains cannot start from the prior. {error.cause}"
            error.hint = "Give every parameter a proper prior, or give `inits` as values."
            raise
        picks = self._matched(outputs, self._origin)
        places = product(range(settings.draws), range(count))
        starts: list[Start] = [{name: pick((chain, draw)) for name, pick in picks.items()} for draw, chain in places]
        return Starts(starts[:count], True, tuple(starts[count:]))

    def of_fit(self, fit: FitData) -> Starts:
        """Each chain goes on from the last draw of its own. Any further chains take earlier draws."""
        count, picks = self._settings.chains, self._matched(fit._outputs, fit._origin)
        draws = np.linspace(fit.draws - 1, 0, -(-count // fit.chains), dtype=int)
        places = [(chain, draw) for draw in draws for chain in range(fit.chains)][:count]
        starts = [{name: pick(place) for name, pick in picks.items()} for place in places]
        return Starts([self._within_bounds(start, is_drawn=True) for start in starts], True)

    def of_mode(self, mode: Mode) -> Start:
        outputs = self._matched({name: np.asarray(mode[name])[None, None] for name in mode}, mode._origin)
        return self._within_bounds({name: pick((0, 0)) for name, pick in outputs.items()}, is_drawn=True)

    def of_mapping(self, given: Mapping[str, Any]) -> Start:
        start: dict[str, Array] = {}
        # An element, as a summary names it, goes over the whole.
        for key in sorted(given, key=lambda key: "[" in str(key)):
            name, bracket, _ = str(key).partition("[")
            values = self._values(name, self._with_element(name, key, given[key]) if bracket else given[key])
            start[name] = np.where(np.isnan(values), start.get(name, np.nan), values)
        return self._within_bounds({name: v for name, v in start.items() if not np.isnan(v).all()}, is_drawn=False)

    def _with_element(self, name: str, element: str, value: Any) -> Array:
        values = np.array(self._values(name, np.nan), object)
        names = self._origin.element_names(name, values.shape, np.arange(values.size))
        if element not in names:
            raise SlicStanError(f"`{name}` has no element `{element}`.", hint=did_you_mean(element, names))
        values.flat[names.index(element)] = value
        return values

    def _matched(self, outputs: Mapping[str, Array], origin: Origin) -> dict[str, Any]:
        """For each unknown that the other model has too, a function from a draw's place to its values here."""
        found = {}
        for name in [name for name in self._unknowns if name in outputs and outputs[name].dtype.kind != "c"]:
            shape, theirs = self._shape(name), outputs[name].shape[2:]
            labels = self._origin.axis_labels(name, shape), origin.axis_labels(name, theirs)
            axes = list(map(_places, shape, theirs, *labels))
            if len(shape) != len(theirs) or any(axis is None for axis in axes):
                sizes = f"it is {describe_shape(theirs)} there, and {describe_shape(shape)} here"
                warn(f"`{name}` does not start from the values in `inits`: {sizes}.")
            elif prod(shape) and prod(theirs):
                found[name] = partial(self._picked, name, outputs[name], axes)
        if not found and self._unknowns:
            hint = f"The parameters are {', '.join(self._unknowns)}."
            raise SlicStanError("`inits` holds no parameter of this model.", hint=hint)
        return found

    def _picked(self, name: str, draws: Array, axes: list[Any], place: tuple[int, int]) -> Array:
        values = np.asarray(draws[place], float)
        values = np.pad(values, (0, 1), constant_values=np.nan)[np.ix_(*axes)] if axes else values
        return np.where(np.isfinite(values) & self._inputs.missing.get(name, True), values, np.nan)

    def _shape(self, name: str) -> tuple[int, ...]:
        """As a fit shows it."""
        if name in self._inputs.missing:
            return tuple(self._inputs.missing[name].shape)
        shape = self._whole_shapes[name] if name in self._whole_shapes else self._computed_shapes[name]
        return (prod(shape),) if name in self._compiled.context.flat else shape

    @cached_property
    def _computed_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the reals that are computed from the parameters."""
        reals = [v for v in self._outputs.values() if v.decl.spec.type.kind != "int" and not v.decl.spec.members]
        sizes = Preflight(self._compiled, self._inputs.values).shapes([variable.decl for variable in reals])
        return {v.name: tuple(sizes[v.decl.name]) for v in reals if v.decl.name in sizes}

    def _values(self, name: str, value: Any) -> Array:
        if name not in self._unknowns and name not in self._computed_shapes:
            hint = (
                did_you_mean(str(name), self._unknowns) or f"The parameters are {', '.join(self._unknowns) or 'none'}."
            )
            what = "an input, with no missing value" if name in self._inputs.values else "not a parameter"
            raise SlicStanError(f"`inits` names `{name}`, which is {what}.", hint=hint)
        decl, shape = self._decls.get(name) or self._outputs[name].decl, self._shape(name)
        if decl.spec.type.is_complex or decl.spec.members:
            raise SlicStanError(f"`{name}` is complex or an array of tuples, and takes no initial value.", decl.span)
        try:
            values = np.asarray(by_label(name, value, self._origin.axis_labels(name, shape), shape), float)
        except (TypeError, ValueError):
            cause = f"The initial value of `{name}` is not a number or a rectangular array of numbers."
            raise SlicStanError(cause, decl.span) from None
        if values.shape not in ((), shape):
            cause = (
                f"The initial value of `{name}` is {describe_shape(values.shape)}, but must be {describe_shape(shape)}."
            )
            raise SlicStanError(cause, decl.span)
        values = np.where(self._inputs.missing.get(name, True), np.broadcast_to(values, shape), np.nan)
        if np.isinf(values).any() or (decl.spec.type.kind == "int" and np.any(values % 1 > 0)):
            kind = "whole" if decl.spec.type.kind == "int" else "finite"
            raise SlicStanError(f"The initial values of `{name}` must be {kind} numbers.", decl.span)
        return values

    def _within_bounds(self, start: Start, *, is_drawn: bool) -> Start:
        """A draw may have been rounded onto a bound. That element is then left to start at random."""
        checked = dict(start)
        for name in [name for name in start if name in self._decls]:
            decl, values = self._decls[name], start[name]
            whole = values.reshape(self._whole_shapes.get(name, values.shape))
            if not np.isnan(whole).any() and (fault := violation(name, whole, decl.spec.keyword, {})):
                raise SlicStanError(
                    f"The initial value of {fault}".replace("` is a", "` is not valid: it is a", 1), decl.span
                )
            for side, limit in self._limits(decl, start).items():
                gaps = (values.ravel() - limit) * (1 if side == "lower" else -1)
                is_closed = is_drawn or decl.spec.type.kind == "int"
                for at in np.flatnonzero(gaps < 0 if is_closed else gaps <= 0)[:1]:
                    [element] = self._origin.element_names(name, values.shape, np.array([at]))
                    words = (("above", "below"), ("at least", "at most"))[decl.spec.type.kind == "int"][side == "upper"]
                    cause = f"The initial value of `{element}` is {values.flat[at]:.10g}"
                    raise SlicStanError(f"{cause}, but must be {words} {limit[at]:.10g}.", decl.span)
                if decl.spec.type.kind != "int":
                    checked[name] = np.where(gaps.reshape(values.shape) == 0, np.nan, checked[name])
        return checked

    def _limits(self, decl: Decl, start: Start) -> dict[str, Array]:
        """The bounds of each element, if the data and these values decide them. If not, they are tested later."""
        if not decl.spec.limits:
            return {}
        found: dict[str, list[Array]] = {side: [] for side in ("lower", "upper") if decl.spec.modifier(side)}
        needed = needed_by([self._flow.declared_at[decl.name]])
        others = {stem(node.variable or "") for node in needed} & {*self._unknowns} - {stem(decl.name)}
        if any(name not in start or np.isnan(start[name]).any() for name in others):
            return {}
        given = Given(self._inputs.values, {name: start[name] for name in others}, {})

        def supply(request: Request) -> Value:
            if request.decl.name != decl.name:
                return given(request)
            for side, parts in found.items():
                parts.append(np.broadcast_to(request.limits[side], request.shape).ravel())
            return np.broadcast_to(request.limits[next(iter(found))], request.shape)

        if found and not others & self._inputs.missing.keys():
            with suppress(Fault, Rejection, Unsupported):
                Interpreter(self._compiled.context.functions.values(), supply).run(self._flow.sliced(needed))
        limits = {side: np.concatenate(parts) for side, parts in found.items() if parts}
        return {side: values for side, values in limits.items() if values.size == start[stem(decl.name)].size}

    def completed(self, start: Start, chain: int) -> Start:
        """No program moves an integer. So the reals without values start at a draw that is made given the integers."""
        integers = [n for n in start if n in self._whole_shapes and self._decls[n].spec.type.kind == "int"]
        reals = [variable.name for variable in self._compiled.interface.parameters if variable.name not in start]
        if not (integers and reals):
            return start
        values = {name: start[name].reshape(self._whole_shapes[name]) for name in integers}
        missing = self._inputs.missing | {name: np.isnan(v) for name, v in values.items() if np.isnan(v).any()}
        inputs = self._inputs.values | {name: np.nan_to_num(v).astype(int) for name, v in values.items()}
        imputation = Imputation(
            inputs, missing, lambda *_: SlicStanError("Some of their elements have no value."), self._inputs.unread
        )

        def as_input(stmt: Stmt) -> Body:
            is_given = isinstance(stmt, Decl) and stmt.role == Role.PARAMETER and stem(stmt.name) in integers
            return (replace(stmt, role=Role.INPUT, pin=None) if isinstance(stmt, Decl) and is_given else stmt,)

        def variant(body: Body, context: Context) -> Body:
            return imputation(rewrite_statements(body, as_input), context)

        rest = {name: values for name, values in start.items() if name not in integers}
        settings = Settings((self._settings.seed + chain) % 2**32, 1, 1, _CONDITIONAL_WARMUP, self._settings.engine)
        try:
            program = compile_source(self._compiled.source, self._compiled.options, variant, is_draft=True)
            drawn = sample(program, imputation.inputs, settings, None, Starts([rest], True) if rest else None).outputs
        except SlicStanError as error:
            error.cause = f"The other parameters cannot start from {quoted(integers)}. {error.cause}"
            error.hint = f"Give values for {quoted(reals)} too."
            raise
        return {name: drawn[name][0, 0] for name in reals if name in drawn} | rest


def _places(size: int, their_size: int, labels: list[str] | None, theirs: list[str] | None) -> Array | None:
    """Where each place of an axis is on the other model's. One that it lacks is past the end."""
    if labels and theirs:
        places = {label: at for at, label in enumerate(theirs)}
        return np.array([places.get(label, their_size) for label in labels])
    return np.arange(size) if size == their_size else None
