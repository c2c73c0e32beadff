"""Converts each Stan program in a folder, and counts the warnings that it raises.

    python benchmarks/warnings_raised.py FOLDER [--list]

With `--list` it prints each, so that a reader can judge whether it is a false alarm.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

from slicstan import Model, from_stan
from slicstan.explain.warnings import doubts_about


def main(folder, lists):
    paths, found = sorted(folder.rglob("*.stan")), defaultdict(Counter)
    for path in paths:
        model = Model(from_stan(path.read_text(encoding="utf-8"), [path.parent]))
        for doubt in doubts_about(model._draft):
            found[doubt.kind][path] += 1
            if lists:
                print(f"{doubt.kind}: {path.stem}:{doubt.span.line}: {doubt.cause}")
    print(f"{len(paths)} programs, {len(set().union(*found.values()))} with a warning")
    for kind, counts in found.items():
        print(f"{kind}: {counts.total()} in {len(counts)} programs")


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--list" in sys.argv[2:])
