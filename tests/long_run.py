"""Checks the theorems on many generated programs, and every `--engine-every`th on the real engine too.

python tests/long_run.py 20000
"""

import argparse
import random
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from support.generator import random_program
from support.running import assert_engine_agrees, compiled_plainly
from support.theorems import THEOREMS


def check(seed, engine_every):
    warnings.simplefilter("ignore", RuntimeWarning)
    on_engine = seed % engine_every == 0
    source, data = random_program(random.Random(seed), draws=not on_engine)
    try:
        compiled = compiled_plainly(source, infer_bounds=seed % 3 > 0)
        for theorem in THEOREMS:
            theorem(compiled, data)
        if on_engine and assert_engine_agrees(compiled, data, fast_math=seed % (2 * engine_every) == 0):
            return "agree, on the engine too"
    except Exception:
        print(f"seed {seed}\n{traceback.format_exc(limit=-3)[-700:]}", file=sys.stderr)
        return "fail"
    return "agree"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--engine-every", type=int, default=5)
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(args.first_seed, args.first_seed + args.count)
        counts = Counter(pool.map(partial(check, engine_every=args.engine_every), seeds, chunksize=20))
    print(dict(counts))
    return int("fail" in counts)


if __name__ == "__main__":
    sys.exit(main())
