"""Signs that the draws may not represent the posterior, in the user's own names.

The limits on R-hat and ESS are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import counted
from slicstan.results.origin import Origin
from slicstan.results.summary import as_columns, statistics_of

LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
_LEAST_BFMI = 0.3
_MOST_EXAMINED = 24
_MOST_NAMED = 4
_BATCHES_PER_CHAIN = 20
_CHUNK = 256


def diagnose(outputs: Mapping[str, Array], statistics: Mapping[str, Array], origin: Origin) -> list[str]:
    return _of_sampler(statistics, origin.max_depth) + _of_outputs(outputs, origin)


def _of_sampler(statistics: Mapping[str, Array], max_depth: int) -> list[str]:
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
    spread = energy.var(axis=1)
    if energy.shape[1] >= 100 and np.any((np.diff(energy) ** 2).mean(axis=1) < _LEAST_BFMI * spread - 1e-12):
        problems.append(f"E-BFMI is below {_LEAST_BFMI}, so the tails may be poorly explored.")
    return problems


def _of_outputs(outputs: Mapping[str, Array], origin: Origin) -> list[str]:
    suspects = _suspects(outputs, origin)
    if not suspects:
        return []
    summary = statistics_of(np.stack(list(suspects.values()), axis=-1))
    chains = next(iter(suspects.values())).shape[0]
    r_hat, ess = summary["r_hat"], np.fmin(summary["ess_bulk"], summary["ess_tail"])
    problems = []
    if worst := _named(list(suspects), r_hat, -r_hat, r_hat > LARGEST_R_HAT, ".3f"):
        problems.append(f"R-hat is above {LARGEST_R_HAT} for {worst}: the chains have not mixed. Try more draws.")
    least = LEAST_ESS_PER_CHAIN * chains
    if worst := _named(list(suspects), ess, ess, ess < least, ".0f"):
        problems.append(f"The effective sample size is below {least} for {worst}. Try more draws.")
    return problems


def _named(names: list[str], values: Array, order: Array, is_bad: Array, style: str) -> str:
    worst = [at for at in np.argsort(order) if is_bad[at]]
    named = ", ".join(f"`{names[at]}` ({values[at]:{style}})" for at in worst[:_MOST_NAMED])
    return named + " and others" * (len(worst) > _MOST_NAMED)


def _suspects(outputs: Mapping[str, Array], origin: Origin) -> dict[str, Array]:
    """The scalars that mix worst by a quick estimate. Stan's own can take longer than sampling a large model."""
    found = []
    for name, values in outputs.items():
        # The engine's outputs lie by columns, and this order spares a copy.
        columns = as_columns(values.transpose(0, 1, *range(values.ndim - 1, 1, -1)))
        places = np.arange(columns.shape[2]).reshape(values.shape[2:]).T.ravel()
        chains, draws, count = columns.shape
        ess = np.concatenate([[], *[quick_ess(columns[:, :, at : at + _CHUNK]) for at in range(0, count, _CHUNK)]])
        for at in np.argsort(ess)[:_MOST_EXAMINED]:
            if ess[at] < max(3 * LEAST_ESS_PER_CHAIN * chains, chains * draws / 20):
                (label,) = origin.element_names(name, values.shape[2:], places[[at]])
                found.append((ess[at], label, columns[:, :, at]))
    return {name: draws for _, name, draws in sorted(found, key=lambda suspect: suspect[0])[:_MOST_EXAMINED]}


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
