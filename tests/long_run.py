"""Checks the paper's theorems on many generated programs, and compares some with the real engine.

    python tests/long_run.py 20000
    python tests/long_run.py 2000 --guards
    python tests/long_run.py 2000 --loops
    python tests/long_run.py 2000 --statistical
    python tests/long_run.py 200 --verify
    python tests/long_run.py 2000 --labels
    python tests/long_run.py 5000 --predictions
    python tests/long_run.py 5000 --outcomes
    python tests/long_run.py --show 1234
    python tests/long_run.py --spellings

Each failure, and each program that the engine refuses, crashes on or hangs on, gets a line with its seed. The
exit status is 1 if a theorem fails, the engine disagrees, a statistical program is wrong or should not be refused,
a name matters, a prediction is wrong, or an outcome breaks a law of the workflow.
"""

import argparse
import json
import random
import sys
import traceback
import warnings
from collections import Counter

from support import outcome_laws, outcome_programs, predictions
from support.engine import assert_checked_engine_agrees, isolated, reason
from support.generator import random_program
from support.guarded import DATA, assert_engine_computes, guarded_program
from support.labelled import Case, assert_names_do_not_matter
from support.looping import assert_loops_agree, looping_program
from support.optimising import optimising_keeps_the_meaning
from support.running import compiled_plainly
from support.statistical import coverage
from support.statistical.cases import Refused, random_case
from support.statistical.checks import NoPossiblePoint
from support.statistical.compiled import REFUSALS
from support.theorems import THEOREMS

FAILURES = ("a theorem fails", "the engine disagrees", "the posterior is wrong", "a valid program is refused")
FAILURES += ("the prediction is wrong", "names matter", "an outcome breaks a law")


def generated(seed, engine_every):
    # A value drawn once in a run changes the density, and the engine would draw another.
    return random_program(random.Random(seed), draws_per_run=seed % engine_every > 0)


def check(seed, engine_every):
    """What became of one program, and any details."""
    source, data = generated(seed, engine_every)
    try:
        compiled = compiled_plainly(source, infer_bounds=seed % 3 > 0)
        for theorem in THEOREMS:
            theorem(compiled, data)
        if seed % 10 in (1, 2):
            optimising_keeps_the_meaning(compiled, data, disable=("forward-sampling",) * (seed % 2))
    except Exception:
        return "a theorem fails", traceback.format_exc(limit=-3)[-700:]
    if seed % engine_every:
        return "the theorems hold", None
    fast_math = seed % (2 * engine_every) == 0
    return on_engine(lambda: assert_checked_engine_agrees(compiled, data, fast_math=fast_math))


def check_guarded(seed):
    return on_engine(lambda: assert_engine_computes(guarded_program(random.Random(seed))) or True)


def check_looping(seed):
    return on_engine(lambda: assert_loops_agree(seed))


def check_statistical(seed):
    def exact_or_refused():
        try:
            random_case(seed).check()
        except Refused:
            return "the spelling is refused", None
        except REFUSALS as error:
            return "a valid program is refused", str(error)[:700]
        except NoPossiblePoint:
            return "no point has a density", ""
        return "the posterior is exact", None

    match isolated(exact_or_refused):
        case "returned", result:
            return result
        case "raised", text:
            return "the posterior is wrong", text
        case kind, _:
            return f"the engine {kind}", ""


def check_draws(seed):
    def verdict():
        try:
            verification = random_case(seed).verified()
        except Refused:
            return "the spelling is refused", None
        if verification.passed:
            return "the draws pass", None
        return "the posterior is wrong" if verification.failed else "the test does not apply", repr(verification)

    kind, result = isolated(verdict)
    return (
        result
        if kind == "returned"
        else ("the posterior is wrong" if kind == "raised" else f"the engine {kind}", result)
    )


def check_labels(seed):
    try:
        assert_names_do_not_matter(seed)
    except Exception:
        return "names matter", traceback.format_exc(limit=-1)[:700]
    return "names do not matter", None


def check_prediction(seed):
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            warnings.filterwarnings("ignore", ".*no pooling")
            predictions.Case(seed).check()
    except Exception:
        return "the prediction is wrong", traceback.format_exc(limit=-1)[:700]
    return "the prediction keeps the laws", None


def check_outcomes(seed):
    try:
        with warnings.catch_warnings(action="error"):
            outcome_laws.check(seed)
    except Exception:
        return "an outcome breaks a law", traceback.format_exc(limit=-1)[:700]
    return "the outcome keeps the law", None


def record_spellings():
    rows = {key: row for trial in coverage.TRIALS for key, row in trial.verdicts().items()}
    if lost := coverage.losses(rows):
        return f"Nothing was recorded, since these got worse: {lost}"
    coverage.RECORD.write_text(coverage.as_text(rows))
    return 0


def on_engine(comparison):
    match isolated(comparison):
        case "returned", str(how):
            return f"the engine agrees {how}", ""
        case "returned", was_compared:
            return "the engine agrees too" if was_compared else "the theorems hold", None
        case "refused", text:
            return "the engine refuses", reason(text)
        case "raised", text:
            return "the engine disagrees", text[-700:]
        case kind, _:
            return f"the engine {kind}", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int, nargs="?", default=20000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--engine-every", type=int, default=10, metavar="N", help="Compare every Nth program.")
    parser.add_argument("--show", type=int, metavar="SEED", help="Print one program and its data.")
    parser.add_argument("--guards", action="store_true", help="Programs dense in guards, each on the engine.")
    parser.add_argument("--loops", action="store_true", help="Programs dense in loops and copies, each on the engine.")
    parser.add_argument("--statistical", action="store_true", help="Statistical models, against their posteriors.")
    parser.add_argument("--verify", action="store_true", help="The same models, sampled and then verified.")
    parser.add_argument("--labels", action="store_true", help="Labelled tables, renamed and reordered.")
    parser.add_argument("--predictions", action="store_true", help="Predictions of new rows, against closed forms.")
    parser.add_argument("--outcomes", action="store_true", help="Outcomes in many spellings, drawn and scored.")
    parser.add_argument("--spellings", action="store_true", help="Record which spellings each pass acts on.")
    args = parser.parse_args()
    if args.spellings:
        return record_spellings()
    if args.show is not None and args.predictions:
        print(predictions.Case(args.show).source)
        return 0
    if args.show is not None and args.outcomes:
        print(outcome_programs.random_case(args.show).sources[0])
        return 0
    if args.show is not None and args.labels:
        print(Case(args.show).source)
        return 0
    if args.show is not None and (args.statistical or args.verify):
        print(random_case(args.show))
        return 0
    if args.show is not None:
        guarded = guarded_program(random.Random(args.show)), DATA
        source, data = guarded if args.guards else generated(args.show, args.engine_every)
        source, data = looping_program(random.Random(args.show)) if args.loops else (source, data)
        print(f"{source}// {json.dumps(data)}")
        return 0
    counts = Counter()
    assert_engine_computes("real p ~ normal(0, 1);")  # Each forked process then finds SciPy and the parser loaded.
    for done, seed in enumerate(range(args.first_seed, args.first_seed + args.count), 1):
        special = check_guarded if args.guards else check_looping if args.loops else None
        special = check_statistical if args.statistical else special
        special = check_prediction if args.predictions else special
        special = check_draws if args.verify else special
        special = check_labels if args.labels else special
        special = check_outcomes if args.outcomes else special
        result, detail = special(seed) if special else check(seed, args.engine_every)
        counts[result] += 1
        if detail is not None:
            print(f"seed {seed}: {result}: {detail}", flush=True)
        if done % 500 == 0:
            print(f"{done:,} of {args.count:,}: {dict(counts)}", file=sys.stderr)
    for result, count in counts.most_common():
        print(f"{count:>7,}  {result}")
    return int(any(counts[failure] for failure in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
