"""Compiling a program of 100 lines, against the time that stanli takes to load the result.

    python benchmarks/compile_time.py [--cpu]

Both are timed in one warm process. The program is `survey.slic`, with synthetic data.
"""

from pathlib import Path

import numpy as np
import stanli
from timing import chosen_clock, machine, side_by_side

from slicstan import Model

ROUNDS = 15


def survey_data(rows=200, groups=8, weeks=12):
    rng = np.random.default_rng(0)
    codes = {"region": groups, "age_band": 5, "pollster": 4, "week": weeks}
    return {
        **{name: 1 + np.arange(rows) % count for name, count in codes.items()},
        "income": rng.lognormal(3, 0.5, rows),
        "is_urban": rng.integers(0, 2, rows),
        "supports": rng.integers(0, 2, rows),
        "minutes": rng.lognormal(2, 0.3, rows),
        "refusals": rng.poisson(6, weeks),
        "calls": np.full(weeks, 40),
        "population": rng.uniform(1, 9, groups),
    }


def main():
    source = Path(__file__).with_name("survey.slic").read_text()
    print(f"{sum(bool(line.strip()) for line in source.splitlines())} lines that are not blank; {machine()}")
    print("| level | compile | load | ratio |\n|---|--:|--:|--:|")
    for level, optimize in (("-O0", False), ("default", True)):
        model = Model(source, optimize=optimize)
        loading = {"stan_code": model.stan, "data": model.stan_data(survey_data()), "fast_math": optimize}
        works = {
            "compile": lambda optimize=optimize: Model(source, optimize=optimize).stan,
            "load": lambda loading=loading: stanli.Model(**loading),
        }
        ours, theirs = side_by_side(works, ROUNDS, clock=chosen_clock()).values()
        print(f"| {level} | {1000 * ours:.0f} ms | {1000 * theirs:.0f} ms | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
