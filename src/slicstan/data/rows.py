"""Adds to an error at run time the labels of the elements that it names, and their rows in the data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from slicstan.data.cells import shown
from slicstan.data.inputs import Inputs
from slicstan.pipeline import Compiled
from slicstan.semantics.constraints import element_name
from slicstan.semantics.faults import BadElement


@contextmanager
def naming_rows(compiled: Compiled, inputs: Inputs) -> Iterator[None]:
    try:
        yield
    except BadElement as error:
        for name, position in error.elements:
            element = f"`{element_name(name, position)}`"
            error.cause = error.cause.replace(element, element + _whereabouts(compiled, inputs, name, position), 1)
        error.elements, error.args = (), (error.cause,)
        raise


def _whereabouts(compiled: Compiled, inputs: Inputs, name: str, position: tuple[int, ...]) -> str:
    if name not in inputs.cells or not position:
        return ""
    slot, cells = inputs.cells[name]
    axes = [inputs.labels.get(axis.name if axis else "", ()) for axis in compiled.axes.of_variable(slot.variable.name)]
    labels = [f"'{shown(axis[at])}'" for axis, at in zip(axes, position, strict=False) if at < len(axis)]
    # Rows that carry labels may have been put in another order than the table's.
    return f" (for {', '.join(labels)})" if labels else cells.place(position) if cells.columns else ""
