"""Tests, on one draw, what a prediction on new data takes for granted.

A program may lay its parameters out in any way, and compute anything from all its rows, so only running it can tell.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np

from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.workflow.carrying import Carrying
from slicstan.workflow.likelihood import conditional_terms
from slicstan.workflow.new_data import Axes
from slicstan.workflow.pointwise import NoSplit
from slicstan.workflow.posterior import Knowns, Posterior

_ROWS_TRIED = 30
_Values = dict[str, Array]
"""Inputs, outcomes and parameters, at one draw."""


class Consistency:
    def __init__(self, posterior: Posterior, axes: Axes, inputs: Inputs, drawn: Mapping[str, Array]) -> None:
        self._model, self._axes = posterior.model, axes
        filled = [*self._model.parameters, *posterior.inputs.missing]
        self._old = posterior.inputs.arrays | {
            name: posterior.draws(name)[0] for name in filled if name in posterior.fit
        }
        self._new = inputs.arrays | {name: drawn[name][0] for name in self._model.unknowns}

    def require_old_groups_kept(self, grown: list[str]) -> None:
        """The fit's rows must keep their likelihood when parameters, or the inputs of groups, gain elements."""
        inputs = [name for name in self._of_groups() if name not in self._model.unknowns]
        if not grown and not inputs:
            return
        mixed = dict(self._old)
        for name, old in self._old.items():
            new = self._new[name]
            if name in self._axes.sizes - self._axes.rows:
                mixed[name] = new
            elif old.shape != new.shape and not self._axes.has_rows(name) and old.ndim == new.ndim:
                mixed[name] = _starting_with(old, new)
        with suppress(_Undecided):
            if _are_alike(self._terms(self._old), self._terms(mixed)):
                return
            names = " and ".join(f"`{name}`" for name in grown or inputs)
            cause = f"With more elements in {names}, the model no longer means the same for the fit's own rows."
            if grown:
                hint = "Index the parameter by the group alone. Or fit with the new rows too, their outcomes missing."
                raise SlicStanError(cause, self._model.unknowns[grown[0]].span, hint=hint)
            warn(f"{cause} The predictions may be wrong. Fit with the new rows too, and their outcomes missing.")

    def warn_if_groups_are_lacking(self, resized: list[str]) -> None:
        """The fit's rows need all its groups. So the new rows are tried after those, and must keep their likelihood."""
        fewer = [name for name in self._of_groups() if self._new[name].size < self._old[name].size]
        axes = sorted(self._axes.rows & self._new.keys())
        if not {*fewer} & {*resized} or len(axes) != 1 or self._is_series():
            return
        whole = self._new | {name: self._old[name] for name in (self._axes.sizes - self._axes.rows) & self._old.keys()}
        whole |= {name: _starting_with(self._new[name], self._old[name]) for name in fewer}
        before, now = int(self._old[axes[0]]), int(self._new[axes[0]])
        with suppress(_Undecided):
            many = self._terms(self._rows(axes[0], [(self._old, before), (self._new, now)], whole))
            if not self._agree_on_rows(axes[0], self._terms(self._new), many, before):
                warn(
                    f"`{fewer[0]}` has fewer elements than in the fit, and the new rows do not mean what they would"
                    " beside the fit's. The predictions may be wrong. Give a row of the fit's last group too."
                )

    def _of_groups(self) -> list[str]:
        """The values without rows whose size has changed."""
        resized = [name for name, old in self._old.items() if old.shape != self._new[name].shape]
        return [name for name in resized if not self._axes.has_rows(name) and name not in self._model.outcomes]

    def _is_series(self) -> bool:
        return any(self._model.is_read_by(name, name) for name in self._model.outcomes)

    def warn_if_rows_interact(self, carrying: Carrying) -> None:
        """As with `scale(x)` in an R formula, the coefficients may have been fitted on another centre or scale."""
        for axis in sorted(self._axes.rows & self._new.keys()):
            before, now = int(self._old[axis]), int(self._new[axis])
            is_new = axis in carrying.renewed
            if not min(before, now) or (is_new and self._is_series()) or not (is_new or now > before):
                continue
            with suppress(_Undecided):
                if not self._is_local(axis, min(before, _ROWS_TRIED), min(now, _ROWS_TRIED), is_new=is_new):
                    warn(
                        f"What the model says of one of the `{axis}` rows depends on the other rows, as with"
                        " `x - mean(x)`, a basis or a joint density. Here those are not the fit's rows, so the"
                        " predictions may be wrong. Make such values inputs, or fit with the new rows too, and their"
                        " outcomes missing."
                    )

    def _is_local(self, axis: str, before: int, now: int, *, is_new: bool) -> bool:
        """New rows must not care whether old ones come before them, nor old rows whether new ones follow."""
        alone = self._rows(axis, [(self._new, now if is_new else before)])
        parts = (
            [(self._old, before), (self._new, now)] if is_new else [(self._new, min(int(self._new[axis]), 2 * before))]
        )
        try:
            few, many = self._terms(alone), self._terms(self._rows(axis, parts))
        except _Joint:
            return False
        return self._agree_on_rows(axis, few, many, before * is_new)

    def _agree_on_rows(self, axis: str, few: _Values, many: _Values, start: int) -> bool:
        for name, terms in few.items():
            if axis in (own := self._axes.of[name][: terms.ndim]):
                at = own.index(axis)
                many[name] = many[name].take(np.arange(terms.shape[at]) + start, at)
            if terms.shape != many[name].shape:
                raise _Undecided
        return _are_alike({name: np.where(terms == 0, many[name], terms) for name, terms in few.items()}, many)

    def _rows(self, axis: str, parts: list[tuple[_Values, int]], rest: _Values | None = None) -> _Values:
        """The first rows of some data sets, one after the other. All else is as in `rest`, or in the prediction."""
        rest = rest or self._new
        values = rest | {axis: np.array(sum(count for _, count in parts))}

        def joined(name: str, at: int) -> Array:
            return np.concatenate([each[name].take(range(min(n, each[name].shape[at])), at) for each, n in parts], at)

        with _undecided_on(ValueError, IndexError, KeyError):
            rows = {name: own.index(axis) for name in rest if axis in (own := self._axes.of.get(name, ()))}
            values |= {name: joined(name, at) for name, at in rows.items()}
            # A parameter of size `N - 1` has another length than its pieces.
            for name, shape in self._shapes(self._new | {axis: values[axis]}).items():
                for at in [at for at, size in enumerate(shape) if size != self._new[name].shape[at]][:1]:
                    values[name] = joined(name, at).take(range(shape[at]), at, mode="wrap")
        return values

    def _shapes(self, values: _Values) -> dict[str, tuple[int, ...]]:
        with _undecided_on(SlicStanError):
            return self._model.shapes({name: array[()] for name, array in values.items()})

    def _terms(self, values: _Values) -> _Values:
        model = self._model
        if any(name not in values or values[name].shape != shape for name, shape in self._shapes(values).items()):
            raise _Undecided
        arrays = {name: array for name, array in values.items() if name not in model.parameters}
        inputs = Inputs({name: array[()] for name, array in arrays.items()}, arrays)
        with _undecided_on(SlicStanError):
            try:
                found = conditional_terms(
                    Knowns(model, inputs, {name: values[name][None] for name in model.parameters}, 1)
                )
            except NoSplit:
                raise _Joint from None
        return {name: terms[0] for name, terms in found.items()}


class _Undecided(Exception):
    """The program does not run on the made-up data."""


class _Joint(_Undecided):
    pass


@contextmanager
def _undecided_on(*errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors:
        raise _Undecided from None


def _starting_with(part: Array, whole: Array) -> Array:
    """`whole`, with the values of `part` where both have an element."""
    shared, result = tuple(map(slice, map(min, part.shape, whole.shape))), np.array(whole)
    result[shared] = part[shared]
    return result


def _are_alike(first: _Values, second: _Values) -> bool:
    if any(first[name].shape != second[name].shape for name in first):
        raise _Undecided
    return all(np.allclose(first[name], second[name], rtol=1e-7, atol=1e-7, equal_nan=True) for name in first)
