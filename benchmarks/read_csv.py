"""Reading and checking a large CSV, against `pandas.read_csv` alone, and memory against the number of rows.

Run `python benchmarks/read_csv.py [ROWS]`.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from timing import timed

from slicstan import Model
from slicstan.data.inputs import read_inputs

MODEL = Path(__file__).parent.parent / "examples" / "radon.slic"
REPEATS = 5
LARGEST_RATIO = 2
"""For reading as `sample` does. `stan_data` also builds lists."""


def write_table(path, rows, missing_share):
    """Text groups, a 0/1 column, and an outcome with all its digits."""
    random = np.random.default_rng(0)
    towns = np.array([f"Town {number}" for number in range(1000)])
    outcome = np.where(random.random(rows) < missing_share, np.nan, random.normal(size=rows))
    table = {"town": random.choice(towns, rows), "floor_number": random.integers(0, 2, rows), "log_radon": outcome}
    pd.DataFrame(table).to_csv(path, index=False)


def least_seconds(*readers):
    """CPU time. The readers take turns, so that each meets the same machine."""
    times = [[] for _ in readers]
    for _ in range(REPEATS):
        for read, taken in zip(readers, times, strict=True):
            taken.append(timed(read, time.process_time)[0])
    return map(min, times)


def peak_bytes(read):
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(rows):
    model, ratios = Model.from_file(MODEL), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        cases = (
            ("complete, through `stan_data`", 0, lambda: model.stan_data(path)),
            ("5% missing, as `sample` reads it", 0.05, lambda: read_inputs(model._compiled, path)),
        )
        for title, missing_share, read in cases:
            write_table(path, rows, missing_share)
            ours, theirs = least_seconds(read, lambda: pd.read_csv(path))
            ratios.append(ours / theirs)
            print(f"{rows:,} rows, {title}: {ours:.3f} s, pandas {theirs:.3f} s, ratio {ratios[-1]:.2f}")
        for count in (rows // 4, rows // 2, rows):
            write_table(path, count, 0.05)
            peak = peak_bytes(lambda: read_inputs(model._compiled, path))
            print(f"{count:,} rows: peak {peak / 1e6:.0f} MB, {peak / count:.0f} bytes a row")
    return int(ratios[-1] > LARGEST_RATIO)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
