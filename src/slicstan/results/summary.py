"""Statistics of each scalar in the outputs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import ceil, floor
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.results.convergence import convergence, ess_of_mean
from slicstan.results.origin import Origin

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
SHOWN = tuple(column for column in COLUMNS if column != "mcse_sd")
_CHUNK_VALUES = 2**18
_MOST_COMPARED = 5000
_FORMATS = {"mcse_mean": "#.2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


class UnknownOutput(SlicStanError, KeyError):
    """Also a `KeyError`, as a mapping's callers expect."""


class Summary(NamedTuple):
    names: list[str]
    columns: dict[str, Array]
    places: dict[str, Array]
    """Which scalars of each output the rows are."""
    left_out: int


def summarise(
    outputs: Mapping[str, Array],
    origin: Origin,
    most: int | None = None,
    *,
    names: Sequence[str] | None = None,
    prob: float = 0.9,
) -> Summary:
    """With `most` rows, small outputs are whole, and large ones share the rest. `names` are of outputs or elements."""
    every = {name: origin.unknown_places(name, values.shape[2:]) for name, values in outputs.items() if names is None}
    places = every if names is None else _named_places(outputs, origin, names)
    total = sum(map(len, places.values()))
    if most is not None:
        for done, name in enumerate(sorted(places, key=lambda name: len(places[name]))):
            places[name] = places[name][: -(-most // (len(places) - done))]
            most -= len(places[name])
    names = [row for name, at in places.items() for row in origin.element_names(name, outputs[name].shape[2:], at)]
    low, high = _ends(prob)
    columns = {{"q5": low, "q95": high}.get(column, column): np.empty(len(names)) for column in COLUMNS}
    for rows, draws in chunks(outputs, places):
        for column, values in statistics_of(draws, prob).items():
            columns[column][rows] = values
    if origin.kind == "prior":
        columns["r_hat"][:] = np.nan  # The draws are independent, or thinned from a chain that was judged whole.
    return Summary(names, columns, places, total - len(names))


def _named_places(outputs: Mapping[str, Array], origin: Origin, names: Sequence[str]) -> dict[str, Array]:
    places: dict[str, list[int]] = {}
    for wanted in names:
        whole, bracket, _ = str(wanted).partition("[")
        found = [name for name in outputs if whole == name or name.startswith(f"{whole}.")]
        if not found:
            raise unknown_output(whole, outputs)
        for name in found:
            shape = outputs[name].shape[2:]
            at = np.arange(int(np.prod(shape))) if bracket else origin.unknown_places(name, shape)
            if bracket:
                rows, row = origin.element_names(name, shape, at), name + wanted[len(whole) :]
                row = row if row in rows else re.sub(r'"|(?<=,) ', "", row)
                if row not in rows:
                    hint = did_you_mean(row, rows[:_MOST_COMPARED]) or (f"The first is `{rows[0]}`." if rows else "")
                    raise UnknownOutput(f"`{name}` has no element `{wanted}`.", hint=hint)
                at = at[[rows.index(row)]]
            places.setdefault(name, []).extend(at.tolist())
    return {name: np.array(list(dict.fromkeys(at)), int) for name, at in places.items()}


def unknown_output(name: object, outputs: Iterable[str]) -> UnknownOutput:
    hint = did_you_mean(str(name), outputs)
    hint = hint or "The outputs are the parameters, and the top-level variables that depend on them."
    return UnknownOutput(f"The fit has no output `{name}`.", hint=hint)


def checked_prob(prob: object) -> float:
    if isinstance(prob, bool) or not isinstance(prob, Real) or not 1e-6 <= float(prob) <= 1 - 1e-9:
        raise SlicStanError(f"`prob` must be a number between 0 and 1, such as 0.95, but it is {prob!r}.")
    return float(prob)


def _ends(prob: float) -> dict[str, float]:
    """The share of the draws below each end of the central interval, by the name of its column."""
    percents = [round(50 + side * 50 * prob, 9) for side in (-1, 1)]
    return {f"q{percent:.12g}": percent / 100 for percent in percents}


def chunks(outputs: Mapping[str, Array], places: Mapping[str, Array]) -> Iterator[tuple[Array, Array]]:
    """The scalars at `places`, a few at a time: their numbers among all of them, and (chains, draws, scalars)."""
    numbers, parts, first = [], [], 0
    for name, at in places.items():
        values = outputs[name]
        step = max(1, _CHUNK_VALUES // max(1, values.shape[0] * values.shape[1]))
        # Neighbours in memory are far quicker to fetch together, and the engine's matrices lie by columns.
        is_matrix = values.ndim > 3 and len(at) > 0
        offsets = np.dot(values.strides[2:], np.unravel_index(at, values.shape[2:])) if is_matrix else at
        order = np.argsort(offsets)
        for start in range(0, len(at), step):
            numbers.append(first + order[start : start + step])
            parts.append(picked(values, at[order[start : start + step]]))
            if sum(map(len, numbers)) >= step:
                yield _joined(numbers, parts)
                numbers, parts = [], []
        first += len(at)
    if parts:
        yield _joined(numbers, parts)


def _joined(numbers: list[Array], parts: list[Array]) -> tuple[Array, Array]:
    joined = np.concatenate(numbers)
    return joined, np.concatenate(parts, axis=2, out=np.empty((*parts[0].shape[:2], len(joined))))


def statistics_of(columns: Array, prob: float = 0.9) -> dict[str, Array]:
    """Each of `COLUMNS`, for (chains, draws, scalars). A scalar with a NaN draw gets NaN."""
    draws = by_scalar(columns)
    ordered = np.sort(draws.reshape(len(draws), -1))
    size = ordered.shape[1]
    with np.errstate(all="ignore"):
        # Scaled, so that the squares of very large or small draws are in range.
        unit = np.ldexp(1.0, np.frexp(abs(ordered[:, [0, -1]]).max(axis=1))[1] - 1)
        scaled = draws / unit[:, None, None]
        mean = np.where(ordered[:, 0] == ordered[:, -1], scaled[:, 0, 0], scaled.mean(axis=(1, 2)))
        centred = scaled - mean[:, None, None]
        squares = centred**2
        variance = squares.mean(axis=(1, 2))
        sd = np.sqrt(variance * size / (size - 1))
        found = {
            "mean": mean * unit,
            "sd": sd * unit,
            **{column: _quantile(ordered, share) for column, share in {**_ends(prob), "q50": 0.5}.items()},
            "mcse_mean": sd / np.sqrt(ess_of_mean(centred)) * unit,
            "mcse_sd": np.sqrt(squares.var(axis=(1, 2)) / ess_of_mean(squares) / variance / 4) * unit,
            **convergence(draws),
        }
    return {name: np.where(np.isnan(ordered[:, -1]), np.nan, values) for name, values in found.items()}


def estimates_of(draws: Array, prob: float) -> dict[str, Array]:
    """The mean, the standard deviation and the interval, for (draws, scalars)."""
    ordered = np.sort(np.array(draws.T, float))
    with np.errstate(all="ignore"):
        mean = np.where(ordered[:, 0] == ordered[:, -1], ordered[:, 0], ordered.mean(axis=1))
        sd = np.sqrt(((ordered - mean[:, None]) ** 2).sum(axis=1) / (len(draws) - 1))
        found = {"mean": mean, "sd": sd, **{column: _quantile(ordered, share) for column, share in _ends(prob).items()}}
    return {name: np.where(np.isnan(ordered[:, -1]), np.nan, values) for name, values in found.items()}


def _quantile(ordered: Array, share: float) -> Array:
    """Interpolated, as NumPy's is. Next to an infinite draw it is infinite."""
    place = share * (ordered.shape[1] - 1)
    low, high, weight = ordered[:, floor(place)], ordered[:, ceil(place)], place % 1
    return np.where(low == high, low, low * (1 - weight) + high * weight)


def by_scalar(columns: Array) -> Array:
    """From (chains, draws, scalars) to (scalars, chains, draws)."""
    return np.ascontiguousarray(np.moveaxis(columns, 2, 0), float)


def picked(values: Array, places: Array) -> Array:
    """Some places in a flattened output, as (chains, draws, scalars)."""
    if values.ndim == 2 or not len(places):
        return values.reshape(*values.shape[:2], 1) if len(places) else np.empty((*values.shape[:2], 0))
    if values.ndim == 3 and np.all(np.diff(places) == 1):
        return values[:, :, places[0] : places[-1] + 1]
    index: tuple[Any, ...] = np.unravel_index(places, values.shape[2:])
    return values[..., *index]


def as_reals(outputs: Mapping[str, Array]) -> dict[str, Array]:
    """A complex `z` is `z.real` and `z.imag`."""
    reals: dict[str, Array] = {}
    for name, values in outputs.items():
        is_complex = values.dtype.kind == "c"
        reals |= {f"{name}.real": values.real, f"{name}.imag": values.imag} if is_complex else {name: values}
    return reals


def formatted(column: str, value: float) -> str:
    if value != value:
        return "-"
    return format(value, _FORMATS.get(column, ".0f" if 1000 <= abs(value) < 1e12 else "#.3g")).rstrip(".")
