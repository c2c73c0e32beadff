"""What is wrong with an input's cells, with the row and the declared type."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from slicstan.analysis.axes import Use
from slicstan.data.cells import Cells, shown
from slicstan.data.decimals import EITHER, looks_numeric
from slicstan.data.lookup import Slot
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.semantics.constraints import element_name, violation
from slicstan.semantics.values import Value, describe_shape
from slicstan.syntax.expressions import Expr, variables
from slicstan.syntax.names import stem
from slicstan.syntax.types import LARGEST_INT
from slicstan.types.build import constant

_MOST_LISTED = 8


def cell_faults(
    slot: Slot, cells: Cells, limits: Mapping[str, Value], use: Use | None, *, is_shaped: bool
) -> Iterator[SlicStanError]:
    """One error for each kind of fault. `use` is what makes the input a quantity."""
    values, is_int = cells.numbers, slot.spec.type.kind == "int"
    if cells.words and cells.is_text.any():
        word = str(cells.items()[cells.is_text][0])
        yield _fault(slot, cells, cells.is_text, "but must be a number", _text_hint(word, limits, use, is_int=is_int))
    if is_int:
        wrong = (values > LARGEST_INT) | (values < -LARGEST_INT - 1) | (values > np.floor(values))
        if wrong.any():
            yield _fault(slot, cells, wrong, "but must be a whole number", f"An int is at most {LARGEST_INT} in size.")
    for side, words in (("lower", "at least"), ("upper", "at most")):
        if side in limits and (wrong := values < limits[side] if side == "lower" else values > limits[side]).any():
            limit = np.broadcast_to(limits[side], values.shape)[_first(wrong)]
            starts_at_zero = is_int and slot.sizes and side == "lower" and limit == 1 and np.nanmin(values) == 0
            hint = f"Indices start at 1, and these seem to start at 0. Add 1 to `{slot.name}`." * bool(starts_at_zero)
            yield _fault(slot, cells, wrong, f"but must be {words} {limit:.10g}", hint)
    is_whole = slot.spec.is_structured and is_shaped and not np.isnan(values).any()
    if is_whole and (fault := violation(slot.name, values, slot.spec.keyword, {})):
        yield SlicStanError(f"In {cells.source or 'the data'}, {fault}", slot.span)


def missing_fault(slot: Slot, cells: Cells, missing: Array, reason: str, hint: str) -> SlicStanError:
    error = _fault(slot, cells, missing, "", hint)
    return SlicStanError(f"{error.cause} {reason}.", slot.span, hint=hint)


def shape_fault(slot: Slot, cells: Cells, shape: tuple[int, ...], inferred: Mapping[str, str]) -> SlicStanError:
    sizes = [name for name in dict.fromkeys(map(stem, variables(*slot.sizes))) if name in inferred]
    hint = " ".join(f"`{name}` comes from {inferred[name]}." for name in sizes)
    if len(shape) > 1 and cells.shape[::-1] == shape:
        hint = "Its axes may be the wrong way round."
    cause = f"The input `{slot.name}` is declared `{declared_type(slot)}`, with {describe_shape(shape)}, but"
    given = f"{cells.source} gives" if cells.source else "the data give"
    return SlicStanError(f"{cause} {given} {describe_shape(cells.shape)}.", slot.span, hint=hint)


def declared_type(slot: Slot) -> str:
    def spelt(expr: Expr) -> str:
        known = constant(expr)
        return " ".join(expr.span.text.split()) or "..." if known is None else str(known)

    spec = slot.spec
    limits = ", ".join(f"{side}={spelt(limit)}" for side, limit in spec.modifiers)
    array, own = (", ".join(map(spelt, sizes)) for sizes in (spec.array_sizes, spec.sizes))
    if spec.is_factor:
        return f"factor<{spelt(spec.limits[-1])}>" + (array and f"[{array}]")
    return (array and f"array[{array}] ") + spec.keyword + (limits and f"<{limits}>") + (own and f"[{own}]")


def _fault(slot: Slot, cells: Cells, wrong: Array, rule: str, hint: str) -> SlicStanError:
    index, number = _first(wrong), cells.numbers[_first(wrong)]
    word = cells.words[cells.codes[index]] if cells.codes is not None and cells.codes[index] >= 0 else None
    value = f"{number:.12g}" if not np.isnan(number) else "missing" if word is None else f"'{shown(word)}'"
    cause = f"`{element_name(slot.name, index)}`{cells.place(index)} is {value}{rule and ', '}{rule}."
    if others := int(np.count_nonzero(wrong)) - 1:
        listed = ", ".join(f"`{element_name(slot.name, tuple(at))}`" for at in np.argwhere(wrong)[1 : _MOST_LISTED + 1])
        more = f" and {others - _MOST_LISTED:,} more" * (others > _MOST_LISTED)
        cause += f" The same goes for {listed}{more}."
    return SlicStanError(f"{cause} The input is declared `{declared_type(slot)}`.", slot.span, hint=hint)


def _first(wrong: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(wrong), np.shape(wrong))))


def _text_hint(word: str, limits: Mapping[str, Value], use: Use | None, *, is_int: bool) -> str:
    if EITHER.fullmatch(word):
        return "It is ambiguous: the mark may be a decimal one, or separate thousands. Write no thousands separators."
    if looks_numeric(word):
        return "Use one decimal mark throughout the file, and no thousands separators."
    if is_int and np.all(limits.get("lower") == 0) and np.all(limits.get("upper") == 1):
        return "Text would be coded from 1. Write 0 and 1, or TRUE and FALSE."
    if use:
        advice = (
            "0 and 1, or TRUE and FALSE"
            if use.kind in ("flag", "test", "constant")
            else "numbers, and `NA` for a missing one"
        )
        return f"Text would be coded from 1, but this input is {use.text}. Write {advice}."
    if is_int:
        return "Numbers and text are mixed here. For a missing value write `NA`; for labels, declare it as a `factor`."
    return "For a missing value write `NA`. Text becomes codes only in an `int` input."
