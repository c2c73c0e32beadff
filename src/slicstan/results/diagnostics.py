"""Signs that the draws may not represent the posterior, in the user's own names.

The limits on R-hat and ESS are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import counted
from slicstan.results.convergence import LEAST_DRAWS, convergence
from slicstan.results.modes import IN_MODES, gap_between_chains, in_modes
from slicstan.results.origin import Origin
from slicstan.results.screening import estimates
from slicstan.results.summary import as_reals, by_scalar, chunks, picked

LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
_LEAST_BFMI = 0.3
_ROUNDING = 1e-14
"""Draws that differ by less than this share are constant, as the diagonal of a correlation matrix is."""
_SUSPECT_R_HAT = 1.003
_SUSPECT_ESS_PER_CHAIN = 300
"""A scalar whose quick estimate is beyond these gets the exact one. The margins are several times their error."""
_CHANCE_R_HAT = 1.02
_CHANCE_SHARE = 0.01
_LEAST_GAP, _MOST_COMPARED = 2.0, 64
_MORE_DRAWS = " Try more draws."
_EXAMINED_TOGETHER = 16
_MOST_NAMED = 4
_MOST_THREADS = 8
_FEW_SCALARS = 32
_BATCHES_PER_CHAIN = 20
_STUCK_ADVICE = "Look for a scale that is far from 1, or a density with a jump or an infinite peak."


def diagnose(outputs: Mapping[str, Array], statistics: Mapping[str, Array], origin: Origin) -> list[str]:
    """Every scalar is judged, also one that a summary would leave out for room."""
    if origin.approximation:
        return _not_finite(_Scalars(outputs, origin))
    with np.errstate(all="ignore"):
        return sampler_problems(statistics, origin.max_depth) + _of_outputs(_Scalars(outputs, origin), statistics)


def merged(earlier: list[str], found: Iterable[str]) -> list[str]:
    """The earlier problems, with those of other kinds. The first words of a problem tell its kind."""

    def kind(problem: str) -> list[str]:
        return [word.removesuffix("s") for word in re.findall(r"[A-Za-z-]+", problem)[:3]]

    kinds, found = [kind(problem) for problem in earlier], list(found)
    if any(problem.startswith(IN_MODES) for problem in found):
        earlier = [problem.removesuffix(_MORE_DRAWS) for problem in earlier]
    return [*earlier, *[problem for problem in found if kind(problem) not in kinds]]


def sampler_problems(statistics: Mapping[str, Array], max_depth: int) -> list[str]:
    problems = []
    total = statistics["divergent__"].size
    if divergent := int(statistics["divergent__"].sum()):
        problems.append(
            f"{divergent:,} of {counted(total, 'transition')} diverged, so the draws may be biased. Look for a"
            " missing bound, or a scale that can come close to zero; a tighter prior often helps."
        )
    if (deep := int((statistics["treedepth__"] >= max_depth).sum())) > total / 100:
        problems.append(
            f"{deep:,} of {counted(total, 'transition')} reached the largest tree depth. Some parameters may be"
            " barely identified, or on very different scales."
        )
    energy = statistics["energy__"]
    spread = (energy - energy[:, :1]).var(axis=1)
    if energy.shape[1] >= 100 and np.any((np.diff(energy) ** 2).mean(axis=1) < _LEAST_BFMI * spread - 1e-12):
        problems.append(f"E-BFMI is below {_LEAST_BFMI}, so the tails may be poorly explored.")
    if {"lp__", "accept_stat__"} <= statistics.keys() and energy.shape[1] >= LEAST_DRAWS:
        # The energy is constant where there is nothing to move, and a flat density accepts every move.
        is_level = (statistics["lp__"] == statistics["lp__"][:, :1]).all(axis=1)
        is_stuck = is_level & (spread > 0) & (statistics["accept_stat__"].mean(axis=1) < 1 / 2)
        if stuck := ", ".join(str(chain + 1) for chain in np.flatnonzero(is_stuck)):
            problems.append(f"The sampler never moved in chain{'s' * (',' in stuck)} {stuck}. {_STUCK_ADVICE}")
    return problems


class _Scalars:
    """All the scalars of the outputs, numbered in the order of the summary."""

    def __init__(self, outputs: Mapping[str, Array], origin: Origin) -> None:
        self.outputs, self.origin = as_reals(outputs), origin
        self.places = {name: origin.unknown_places(name, values.shape[2:]) for name, values in self.outputs.items()}
        self._names = list(self.places)
        self._starts = np.cumsum([0, *map(len, self.places.values())])
        self.count = int(self._starts[-1])
        parameters = origin.parameters if origin.kind == "posterior" else []
        self.is_parameter = np.repeat(
            np.array([name in parameters for name in self._names], bool), np.diff(self._starts)
        )

    def label(self, number: int) -> str:
        name, place = self._found(number)
        return f"`{self.origin.element_names(name, self.outputs[name].shape[2:], place)[0]}`"

    def draws(self, numbers: Array) -> Array:
        """(scalars, chains, draws)."""
        found = map(self._found, numbers)
        return np.concatenate([by_scalar(picked(self.outputs[name], place)) for name, place in found])

    def _found(self, number: int) -> tuple[str, Array]:
        output = int(np.searchsorted(self._starts, number, side="right")) - 1
        return self._names[output], self.places[self._names[output]][[number - self._starts[output]]]


def _not_finite(scalars: _Scalars, is_not_finite: Array | None = None) -> list[str]:
    if is_not_finite is None:
        is_not_finite = np.zeros(scalars.count, bool)
        for numbers, columns in chunks(scalars.outputs, scalars.places):
            is_missing = scalars.origin.kind == "terms" and np.isnan(columns).all(axis=(0, 1))
            is_constant = is_missing | (columns == columns[:1, :1]).all(axis=(0, 1))
            is_not_finite[numbers] = ~np.isfinite(columns).all(axis=(0, 1)) & ~is_constant
    named = _listed(map(scalars.label, np.flatnonzero(is_not_finite)[: _MOST_NAMED + 1]))
    return [f"Some draws are NaN or infinite for {named}. Look for an overflow, or an undefined value."] * bool(named)


def _of_outputs(scalars: _Scalars, statistics: Mapping[str, Array]) -> list[str]:
    chains, draws = statistics["divergent__"].shape
    is_constant, is_stuck, is_not_finite = np.zeros((3, scalars.count), bool)
    r_hat, ess, gaps = np.full((3, scalars.count), np.nan)

    def examine(numbers: Array, columns: Array) -> None:
        if len(numbers) <= _FEW_SCALARS:
            columns = np.moveaxis(by_scalar(columns), 0, 2)  # NumPy is slow along a short last axis in memory.
        is_missing = scalars.origin.kind == "terms" and np.isnan(columns).all(axis=(0, 1))
        moves = (columns[:, 1:] != columns[:, :-1]).sum(axis=1)
        least, greatest = columns.min(axis=(0, 1)), columns.max(axis=(0, 1))
        is_constant[numbers] = is_missing | np.isclose(least, greatest, rtol=_ROUNDING, atol=0)
        # A rare event can miss a whole chain, so another chain must show that the value changes readily.
        is_stuck[numbers] = (moves.min(axis=0) == 0) & (moves.max(axis=0) > max(draws / 2, 2 * LEAST_DRAWS))
        is_not_finite[numbers] = ~(np.isfinite(least) & np.isfinite(greatest)) & ~is_constant[numbers]
        if not is_constant[numbers].all():
            r_hat[numbers], ess[numbers] = estimates(columns)
            if chains > 1 and (is_doubtful := ~(r_hat[numbers] <= LARGEST_R_HAT)).any():
                gaps[numbers[is_doubtful]] = gap_between_chains(columns[:, :, is_doubtful])

    _on_all_cores(examine, chunks(scalars.outputs, scalars.places))
    problems = _not_finite(scalars, is_not_finite)
    if draws < LEAST_DRAWS:
        advice = f"Too few draws to judge: R-hat and ESS need at least {LEAST_DRAWS} in each chain."
        return problems + [advice] * bool(scalars.count)
    is_stuck = np.where(is_constant, scalars.is_parameter, is_stuck)
    if named := _listed(map(scalars.label, np.flatnonzero(is_stuck)[: _MOST_NAMED + 1])):
        problems.append(f"A chain is stuck at one value of {named}. {_STUCK_ADVICE}")
    suspects = np.flatnonzero(~is_constant & ~(r_hat <= _SUSPECT_R_HAT))
    apart = np.flatnonzero(~is_constant & ~is_not_finite & (gaps > _LEAST_GAP))
    apart = apart[np.lexsort((-gaps[apart], ~scalars.is_parameter[apart]))][:_MOST_COMPARED]
    modes = len(apart) and in_modes(scalars.draws(apart), [*map(scalars.label, apart.tolist())], statistics.get("lp__"))
    problems += [modes] if modes else []
    advice = "" if modes else _MORE_DRAWS
    if worst := _worst(scalars, suspects[np.argsort(-r_hat[suspects])], lambda found: found["r_hat"], LARGEST_R_HAT):
        named = _listed(f"{scalars.label(number)} ({value:.3f})" for value, number in worst)
        is_rare = max(len(worst), np.sum(r_hat > LARGEST_R_HAT)) <= _CHANCE_SHARE * scalars.count
        if is_rare and worst[0][0] < _CHANCE_R_HAT:
            meaning = f"among {scalars.count:,} scalars, that may be chance. More draws will tell."
        else:
            meaning = f"the chains have not mixed.{advice}"
        problems.append(f"R-hat is above {LARGEST_R_HAT} for {named}: {meaning}")
    enough = LEAST_ESS_PER_CHAIN * chains
    # Batch means understate what a difference between the chains does to the ESS.
    suspects = np.union1d(suspects, np.flatnonzero(~is_constant & ~(ess >= _SUSPECT_ESS_PER_CHAIN * chains)))
    suspects = suspects[np.argsort(ess[suspects])]
    if worst := _worst(scalars, suspects, lambda found: -np.fmin(found["ess_bulk"], found["ess_tail"]), -enough):
        named = _listed(f"{scalars.label(number)} ({-value:.0f})" for value, number in worst)
        problems.append(f"The effective sample size is below {enough} for {named}.{advice}")
    return problems


def _on_all_cores(work: Callable[[Array, Array], None], parts: Iterator[tuple[Array, Array]]) -> None:
    """Only a few parts are in memory at once. NumPy lets other threads run as it works."""
    cores = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(cores) as threads:
        while batch := list(islice(parts, 2 * cores)):
            list((threads.map if len(batch) > 1 else map)(work, *zip(*batch, strict=True)))


def _worst(
    scalars: _Scalars, suspects: Array, measure: Callable[[dict[str, Array]], Array], limit: float
) -> list[tuple[float, int]]:
    """Measures above the limit with their scalars, greatest first. The search ends when there are enough to name."""
    worst: list[tuple[float, int]] = []
    for start in range(0, len(suspects), _EXAMINED_TOGETHER):
        numbers = suspects[start : start + _EXAMINED_TOGETHER]
        values = measure(convergence(scalars.draws(numbers)))
        worst += [(value, number) for value, number in zip(values, numbers, strict=True) if value > limit]
        if len(worst) > _MOST_NAMED:
            break
    return sorted(worst, key=lambda pair: -pair[0])


def _listed(names: Iterable[str]) -> str:
    found = list(names)
    return ", ".join(found[:_MOST_NAMED]) + " and others" * (len(found) > _MOST_NAMED)


def quick_ess(columns: Array) -> Array:
    """By batch means, of whether a draw is above the median and of whether it is in a tail. Infinite if constant."""
    chains, draws, count = columns.shape
    length = max(1, draws // _BATCHES_PER_CHAIN)
    batches = columns[:, : draws - draws % length].reshape(-1, length, count)
    sample = np.sort(columns.reshape(-1, count)[:: max(1, chains * draws // 200)], axis=0)
    low, middle, high = (sample[int(share * len(sample))] for share in (0.1, 0.5, 0.9))
    ess = np.full(count, np.inf)
    for indicator in (batches > middle, (batches < low) | (batches > high)):
        means = indicator.sum(axis=1, dtype=np.int32) / length
        share, spread = means.mean(axis=0), means.var(axis=0)
        ess = np.fmin(ess, np.divide(len(means) * share * (1 - share), spread, out=ess.copy(), where=spread > 0))
    return ess
