"""How many iterations to take for each kept draw.

A small model spends longer on compiling, loading and warm-up than on its draws. If they are correlated, a few more
iterations between them then buy effective draws for less than the first ones cost.
"""

from __future__ import annotations

# In microseconds of one core.
_MOST_EXTRA_COST = 200e3
_MOST_ITERATIONS = 4
_LEAST_GAIN, _LEAST_CORRELATION = 1.1, 0.3


def thinning(correlation: float, iteration_cost: float, draws: int, spent: float) -> int:
    """`correlation` is the largest between one iteration and the next. `draws` counts those of all chains."""

    def rate(thin: int) -> float:
        left = correlation**thin
        return (1 - left) / (1 + left) / (spent + thin * draws * iteration_cost)

    best = 1
    for thin in range(2, _MOST_ITERATIONS + 1 if _LEAST_CORRELATION < correlation < 1 else 0):
        if (thin - 1) * draws * iteration_cost <= _MOST_EXTRA_COST and rate(thin) > _LEAST_GAIN * rate(best):
            best = thin
    return best
