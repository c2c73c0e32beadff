"""Fuzzes one of our readers with atheris. Every input must give a result or a `SlicStanError`.

    python tools/fuzz.py {slic,stan,rdump} FOLDER [--seconds 60] [--seeds FOLDER...]

FOLDER keeps the corpus, each distinct fault with its traceback, and the processor time spent. A fault does not stop
the run.
"""

import argparse
import contextlib
import os
import random
import re
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["slicstan"]):
    from slicstan import SlicStanError, from_stan
    from slicstan.data.rdump import read_rdump
    from slicstan.pipeline import Options, compile_source
    from slicstan.source import Source

SLOWEST_SECONDS = 10
LONGEST_INPUT = 1500
PIECE = re.compile(r"\w+|\s+|\S")
WORDS = {
    "slic": "real int vector matrix array tuple complex bool simplex data model genquant for while if else in return "
    "break continue target print reject profile lower upper offset multiplier normal normal_rng normal_lpdf void "
    'bernoulli size sum skip T[0,] += .* \' ? : | ~ && ^ .1 0 -1 1e400 2147483648 3i "s" /* */ // [] {} () ; ,',
    "rdump": "c( list( structure( integer( double( .Dim= levels= .Label= class= NA NULL TRUE Inf NaN 1:3 0 -1 1e400 "
    '2L "a" `b` <- = ; , ) : #',
}
WORDS["stan"] = (
    WORDS["slic"] + " functions parameters transformed generated quantities <- # #include jacobian lp__ "
    "increment_log_prob get_lp if_else normal_log"
)


def compile_slic(text):
    compile_source(Source(text), Options(optimize=len(text) % 2 == 0))


def convert_stan(text):
    from_stan(text)


READERS = {"slic": compile_slic, "stan": convert_stan, "rdump": lambda text: read_rdump(text, "data.R")}


class TooSlow(BaseException):
    pass


def interrupt(*_):
    raise TooSlow


def mutate_pieces(text, words, chance):
    """Most changes of single bytes die in the lexer. Changes of whole words and lines reach the later stages."""
    pieces = text.splitlines(keepends=True) if chance.random() < 0.3 else PIECE.findall(text)
    if not pieces:
        return chance.choice(words)
    at, other = chance.randrange(len(pieces)), chance.randrange(len(pieces))
    alike = [piece for piece in (*pieces, *words) if piece[0].isalnum() == pieces[at][0].isalnum() and piece.strip()]
    match chance.randrange(6):
        case 0:
            del pieces[at : at + chance.randint(1, 3)]
        case 1:
            pieces[at:at] = pieces[other : other + chance.randint(1, 8)]
        case 2:
            pieces[at], pieces[other] = pieces[other], pieces[at]
        case 3:
            pieces.insert(at, f" {chance.choice(words)} ")
        case _:
            pieces[at] = chance.choice(alike or words)
    return "".join(pieces)


def record(folder, text, error):
    """Keeps the shortest input for each kind of exception and place."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "slicstan" in frame.filename]
    place = f"{Path(frames[-1].filename).stem}-{frames[-1].name.strip('<>')}" if frames else "outside"
    path = folder / f"{type(error).__name__}-{place}.txt"
    if not path.exists() or len(text.encode()) < path.stat().st_size:
        path.write_bytes(text.encode())
        path.with_suffix(".log").write_text("".join(traceback.format_exception(error, limit=-12)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reader", choices=READERS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--seeds", type=Path, nargs="*", default=[])
    arguments = parser.parse_args()
    home = arguments.folder.resolve() / arguments.reader
    corpus, faults, spent = home / "corpus", home / "faults", home / f"seconds-{os.getpid()}.txt"
    corpus.mkdir(parents=True, exist_ok=True)
    faults.mkdir(exist_ok=True)
    seeds = [str(folder.resolve()) for folder in arguments.seeds]
    words = WORDS[arguments.reader].split()
    runs = 0

    def try_one(content):
        nonlocal runs
        text = content.decode(errors="replace")
        # Includes and imports stay inside the empty working folder.
        if re.search(r"(#include|import)[^\n]*[/~]", text):
            return
        signal.setitimer(signal.ITIMER_VIRTUAL, SLOWEST_SECONDS)
        try:
            try:
                READERS[arguments.reader](text)
            except SlicStanError as error:
                str(error)
        except (Exception, TooSlow) as error:
            record(faults, text, error)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        runs += 1
        # libFuzzer ends the process without returning, so the time is written as it goes.
        if runs % 100 == 0:
            spent.write_text(f"{time.process_time():.1f} seconds, {runs} inputs\n")

    def mutate(content, longest, seed):
        chance = random.Random(seed)
        if chance.random() < 0.2:
            return atheris.Mutate(content, longest)
        return mutate_pieces(content.decode(errors="replace"), words, chance).encode()[:longest]

    signal.signal(signal.SIGVTALRM, interrupt)
    flags = [f"-max_total_time={arguments.seconds}", f"-max_len={LONGEST_INPUT}", f"-artifact_prefix={faults}/"]
    flags += ["-rss_limit_mb=4096", "-mutate_depth=2"]
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        atheris.Setup([sys.argv[0], *flags, str(corpus), *seeds], try_one, custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
