"""Finds chains that sit in different modes: each mixes well by itself, but far from some of the others."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from slicstan.engines.base import Array
from slicstan.results.convergence import convergence

IN_MODES = "The chains sit in different modes"
_LEAST_DRAWS, _LEAST_ESS, _LARGEST_R_HAT = 40, 15, 1.15
"""Of one chain by itself. One that drifts along a ridge is far from the others too, but does not meet these."""
_TAIL = 0.01
_MOST_NAMED, _MOST_MODES = 3, 6


def gap_between_chains(columns: Array) -> Array:
    """For (chains, draws, scalars): the range of the chains' means, in typical standard deviations of one chain."""
    with np.errstate(all="ignore"):
        spread = np.median(columns.std(axis=1), axis=0)
        return np.where(spread > 0, np.ptp(columns.mean(axis=1), axis=0) / spread, 0.0)


def in_modes(draws: Array, names: list[str], densities: Array | None) -> str | None:
    """A warning, from the (scalars, chains, draws) of those that mix worst, and the (chains, draws) of `lp__`."""
    scalars, chains, length = draws.shape
    if length < _LEAST_DRAWS:
        return None
    own = convergence(draws.reshape(-1, 1, length))
    is_settled = ((own["ess_bulk"] > _LEAST_ESS) & (own["r_hat"] < _LARGEST_R_HAT)).reshape(scalars, chains)
    low, middle, high = np.quantile(draws, [_TAIL, 0.5, 1 - _TAIL], axis=2)

    def telling(one: int, other: int) -> Array:
        """Which scalars tell two chains apart."""
        is_apart = (low[:, one] > high[:, other]) | (low[:, other] > high[:, one])
        return np.asarray(is_apart & is_settled[:, one] & is_settled[:, other])

    modes: list[list[int]] = []
    for chain in [chain for chain in range(chains) if any(telling(chain, other).any() for other in range(chains))]:
        near = [mode for mode in modes if not any(telling(chain, other).any() for other in mode)]
        if not near:
            modes.append([chain])
        elif len(near) == 1:
            near[0].append(chain)
    if len(modes) < 2:
        return None
    undecided = sorted({*range(chains)}.difference(*modes))
    pairs = [telling(one[0], other[0]) for one, other in combinations(modes, 2)]
    shown: list[int] = []
    for is_telling in pairs:  # First, enough to tell every two modes apart.
        shown += np.flatnonzero(is_telling)[:1].tolist() if not is_telling[shown].any() else []
    everywhere = [telling(a, b) for one, other in combinations(modes, 2) for a in one for b in other]
    shown = list(dict.fromkeys([*shown, *np.flatnonzero(np.any(everywhere, axis=0))]))[: max(_MOST_NAMED, len(shown))]
    shown.sort(key=names.__getitem__)
    has_density = densities is not None and bool(np.ptp(densities))
    levels = np.zeros(chains) if densities is None else densities.mean(axis=1)
    parts = []
    for mode in sorted(modes, key=lambda mode: -levels[mode].mean())[:_MOST_MODES]:
        values = ", ".join(
            f"{names[at]} near {middle[at, mode].mean():.{_digits(middle[at], low[at], high[at])}g}" for at in shown
        )
        parts.append(f"{_chains(mode)} {values}" + f" (mean log density {levels[mode].mean():.1f})" * has_density)
    parts += [f"{len(modes) - _MOST_MODES} more modes"] * (len(modes) > _MOST_MODES)
    parts += [f"{_chains(undecided)} no one mode"] * bool(undecided)
    return (
        f"{IN_MODES}: {'; '.join(parts)}. The share of chains in a mode is not its probability, and more draws will not"
        " help. Start the chains in one mode with `inits`, or rule out the others with an order or a tighter prior."
    )


def _chains(numbers: list[int]) -> str:
    listed = ", ".join(str(number + 1) for number in numbers)
    return f"chains {listed} have" if numbers[1:] else f"chain {listed} has"


def _digits(middle: Array, low: Array, high: Array) -> int:
    """Enough to show a difference as small as a chain's own range."""
    return int(np.clip(np.ceil(np.log10(np.abs(middle).max() / (high - low).max())) + 1, 3, 12))
