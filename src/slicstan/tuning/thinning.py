"""How many iterations to take for each kept draw.

A small model spends longer on compiling, loading and warm-up than on its draws. If they are correlated, a few more
iterations between them then buy effective draws for less than the first ones cost.
"""

from __future__ import annotations

# In microseconds of one core.
_FIXED_COST, _MOST_EXTRA_COST = 100e3, 200e3
_MOST_ITERATIONS = 4
_LEAST_GAIN = 1.1


def thinning(correlation: float, iteration_cost: float, draws: int, warmup: int) -> int:
    """`correlation` is the largest between one iteration and the next. The counts are over all chains."""

    def rate(thin: int) -> float:
        left = correlation**thin
        return (1 - left) / (1 + left) / (_FIXED_COST + (warmup + thin * draws) * iteration_cost)

    best = 1
    for thin in range(2, _MOST_ITERATIONS + 1 if 0 < correlation < 1 else 0):
        if (thin - 1) * draws * iteration_cost <= _MOST_EXTRA_COST and rate(thin) > _LEAST_GAIN * rate(best):
            best = thin
    return best
