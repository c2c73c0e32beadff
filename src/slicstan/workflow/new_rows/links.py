"""Where new rows stand beside the fit's, on an axis along which the model links rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted, warn
from slicstan.syntax.expressions import Var
from slicstan.syntax.names import stem
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.new_rows.changes import Changes, agree
from slicstan.workflow.new_rows.program import Program


class Links:
    """`same` has the replaced axes whose rows are the fit's times after all, and `following` those that come later."""

    def __init__(
        self, model: GenerativeModel, program: Program, changes: Changes, fresh: Collection[str], *, is_scored: bool
    ) -> None:
        self._is_scored = is_scored
        self._model, self._program, self._changes, self._fresh = model, program, changes, fresh
        self.same: set[str] = set()
        self.following: set[str] = set()
        moved = program.depending_on([name for name in changes.inputs if self._has_moved(name)])
        self._moved = {axis for axis, node in program.factors if not moved.isdisjoint(program.covariance_sources(node))}
        """The axes whose covariance is of other points."""
        for axis in sorted(program.series | self._moved):
            if axis in changes.replaced:
                self._place(axis)
            elif axis in program.rows.counted.keys() - program.rows.looked_up and changes.replaced:
                self._require_unlinked(axis, "their number is computed")
            elif axis in self._moved and not self._is_drawn_afresh(axis):
                cause = f"The covariance along `{axis}` has changed for the fit's own elements."
                raise SlicStanError(cause, hint="Give the fit's points first, and new ones after them.")

    def _has_moved(self, name: str) -> bool:
        """A size that grows leaves the fit's points where they are."""
        changes = self._changes
        return name not in changes.resized and not agree(changes.old[name], changes.new[name])

    def _latents(self, axis: str) -> list[str]:
        return [name for name in self._model.parameters if axis in self._program.axes_of(name)]

    def _is_drawn_afresh(self, axis: str) -> bool:
        return bool(latents := self._latents(axis)) and {*latents} <= {*self._fresh}

    def _place(self, axis: str) -> None:
        changes, model = self._changes, self._model
        (old, new), shown = changes.lengths(axis), changes.shown(axis)
        is_process = any(each == axis for each, _ in self._program.factors)
        starts = [name for name in shown if name in model.outcomes and not np.isnan(changes.new[name].flat[0])]
        has_own_start = not (is_process or self._latents(axis)) and any(model.is_read_by(name, name) for name in starts)
        if (has_own_start and not self._is_scored) or self._is_drawn_afresh(axis) or not (old and new):
            return
        agreeing = [name for name in shown if agree(changes.old[name], changes.new[name])]
        # An input such as the date has another value in each row, and so names the rows.
        naming = [name for name in shown if len({*self._rows(changes.old, name, axis)}) == old]
        is_named = bool({*naming} & {*agreeing}) and (new > old or {*starts} <= {*agreeing})
        is_observed_process = axis in self._program.observed_processes() and not starts
        if (new == old or is_named or not shown) and axis not in self._moved and not is_observed_process:
            self.same.add(axis)
            if {*naming}.isdisjoint(agreeing):
                self._warn(axis, "be the fit's own" if new == old else "be the fit's first")
        elif axis in self._program.rows.ragged:
            self._require_unlinked(axis, "the data lay them out")
        else:
            self.following.add(axis)
            if not is_process and any(self._has_the_fits_values(name, axis) for name in naming):
                self._warn(axis, "come after the fit's, though they look like some of those")

    def _rows(self, arrays: Mapping[str, Array], name: str, axis: str) -> list[bytes]:
        values = np.moveaxis(arrays[name], self._changes.of[name].index(axis), 0)
        return [row.tobytes() for row in values.reshape(len(values), values[:1].size).astype(complex)]

    def _has_the_fits_values(self, name: str, axis: str) -> bool:
        """Some of them, or most of them as a file may have rounded them."""
        old, new = (self._rows(arrays, name, axis) for arrays in (self._changes.old, self._changes.new))
        values = [arrays[name].ravel() for arrays in (self._changes.old, self._changes.new)]
        starts_alike = (
            len(new) > len(old) and np.isclose(values[0], values[1][: len(values[0])], rtol=1e-3).mean() > 0.5
        )
        return bool(starts_alike) or (len(new) > 1 and {*new} <= {*old})

    def _warn(self, axis: str, place: str) -> None:
        old, new = self._changes.lengths(axis)
        advice = f"To forecast, give the fit's {counted(old, 'row')} and then the new ones."
        warn(f"The model links the rows of `{axis}`, and these {counted(new, 'row')} are taken to {place}. {advice}")

    def _require_unlinked(self, axis: str, reason: str) -> None:
        """Observed series that the data lay out start anew."""
        if (latents := self._latents(axis)) and not self._is_drawn_afresh(axis):
            cause = f"`{latents[0]}` cannot go on from the fit: the model links its rows, and {reason}."
            hint = "Fit with the new rows too, and their outcomes missing. For a new series, name it in `fresh`."
            raise SlicStanError(cause, self._model.unknowns[latents[0]].span, hint=hint)


def after_the_fit(changes: Changes, axes: Collection[str]) -> dict[str, Array]:
    """The inputs, with the fit's rows before the new ones on some axes."""
    arrays = dict(changes.new)
    for axis in axes:
        old, new = changes.lengths(axis)
        hint = f"Give the fit's {old:,} rows, and the new ones after them."
        cause = f"The model links the rows of `{axis}`, so the new ones need the fit's beside them"
        if axis not in arrays:
            raise SlicStanError(f"{cause}, but no input is their number.", hint="Declare a size, such as `data int N`.")
        arrays |= {
            stem(size.name): np.array(old + new)
            for size, own in changes.sizes.items()
            if own == axis and isinstance(size, Var)
        }
        for name in [name for name in changes.new if axis in changes.of[name]]:
            at, parts = changes.of[name].index(axis), (changes.old[name], arrays[name])
            shapes = [
                (*part.shape[:at], part.shape[at] - size, *part.shape[at + 1 :])
                for part, size in zip(parts, (old, new), strict=True)
            ]
            if shapes[0] != shapes[1] or shapes[0][at] or changes.of[name].count(axis) > 1:
                raise SlicStanError(f"{cause}, and `{name}` cannot be joined to the fit's.", hint=hint)
            arrays[name] = np.concatenate(parts, at)
    return arrays


def last_rows(values: Array, axes: tuple[str | None, ...], counts: Mapping[str, int]) -> Array:
    """Of draws, the part that belongs to the rows after the fit's."""
    picks = [
        slice(max(size - counts[axis], 0), None) if axis and axis in counts else slice(None)
        for size, axis in zip(values.shape[1:], axes, strict=False)
    ]
    return values[:, *picks]
