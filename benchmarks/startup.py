"""The whole `slicstan sample` process on eight schools, against a bare stanli script on the same Stan.

    python benchmarks/startup.py [--cpu]

Each starts Python, draws 4 chains of 1,000 and prints a summary.
"""

import json
import sys
import tempfile
from pathlib import Path

from timing import chosen_clock, machine, process, side_by_side

from slicstan import Model

ROUNDS = 11
EXAMPLE = Path(__file__).parent.parent / "examples" / "eight_schools.slic"
BARE = """
import json, sys, stanli
model = stanli.Model(stan_code=open(sys.argv[1]).read(), data=json.load(open(sys.argv[2])))
print(model.sample(chains=4, warmup=1000, samples=1000, seed=1, refresh=0).summary())
"""


def main():
    data = EXAMPLE.with_suffix(".json")
    print(machine())
    print("| level | `slicstan sample` | bare script | ratio |\n|---|--:|--:|--:|")
    for level, optimize in (("-O0", False), ("default", True)):
        model = Model.from_file(EXAMPLE, optimize=optimize)
        with tempfile.TemporaryDirectory() as folder:
            stan, inputs = Path(folder, "model.stan"), Path(folder, "data.json")
            stan.write_text(model.stan)
            inputs.write_text(json.dumps(model.stan_data(data)))
            command = "-m", "slicstan", "sample", EXAMPLE, "--data", data, "--seed", 1, f"-O{optimize:d}"
            works = {
                "ours": process(sys.executable, *command),
                "bare": process(sys.executable, "-c", BARE, stan, inputs),
            }
            ours, theirs = side_by_side(works, ROUNDS, clock=chosen_clock()).values()
        print(f"| {level} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
