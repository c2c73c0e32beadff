"""Converts each Stan program in a folder, compiles it at -O0 without inferred bounds, and compares the two.

    python benchmarks/corpus.py FOLDER [--stanc PATH] [--keep FOLDER [--failures]] [--match REGEX]

The output must keep every comment and pass stanc. If there is data, it must also keep the log density, its gradient,
the names of the outputs and the values of those that are not random. Data is `NAME.json` or `NAME.data.json` beside
`NAME.stan`, or what posteriordb's layout gives, or with `--invent-data` made up. A program that stanc refuses may be
refused or converted, but must not cause a traceback or yield Stan that stanc refuses.
"""

import argparse
import hashlib
import json
import multiprocessing
import re
import signal
import subprocess
import sys
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from statistics import median

import stanli
from same_model import Unevaluable, difference, invented_data

from slicstan import SlicStanError
from slicstan.files import read_source
from slicstan.importer.convert import convert
from slicstan.importer.outline import Kind, outline, walk
from slicstan.importer.words import read_words
from slicstan.pipeline import Options, compile_source
from slicstan.source import Source
from slicstan.stan.names import legal_name
from slicstan.syntax import statements as st
from slicstan.syntax.lexer import WITH_HASH_COMMENTS, tokenize
from slicstan.syntax.names import stem

SAME, PASSES = "same density, gradient and outputs", "passes stanc, not evaluated"
INVALID_REFUSED, INVALID_CONVERTED = "invalid Stan, refused", "invalid Stan, converted to valid Stan"
GOOD = (SAME, PASSES, INVALID_REFUSED, INVALID_CONVERTED)
COSTS = {"transformed data": 0, "generated quantities": 1, "transformed parameters": 2, "model": 2}
COMPILER_SECONDS, ENGINE_SECONDS, PATIENCE_SECONDS = 300, 120, 1800


def stanc_error(text, folders, options):
    """Empty if stanc accepts the program."""
    key = hashlib.sha256(f"{options.stanc} {folders} {text}".encode()).hexdigest()
    cached = options.keep and options.keep / "stanc" / key
    if cached and cached.exists():
        return cached.read_text()
    if options.stanc:
        command = [options.stanc, "--print-cpp", "--o=/dev/null", "-"]
        command += [f"--include-paths={','.join(map(str, folders))}"] * bool(folders)
        done = subprocess.run(command, input=text.encode(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        error = (done.stderr.decode(errors="replace")[-600:] or "failed") if done.returncode else ""
    else:
        try:
            stanli.stan_to_mir(text, folders)
            error = ""
        except RuntimeError as refusal:
            error = str(refusal)
    if cached:
        cached.write_text(error)
    return error


def data_sets(folder):
    """posteriordb's smallest data set for each model."""
    found = {}
    for path in folder.glob("posteriors/*.json"):
        posterior = json.loads(path.read_text())
        data = folder / "data" / "data" / f"{posterior['data_name']}.json.zip"
        if data.exists():
            found.setdefault(posterior["model_name"], []).append(data)
    return {name: min(paths, key=lambda path: (path.stat().st_size, path)) for name, paths in found.items()}


def read_data(path, compiled, options):
    if path.stem in options.data_sets:
        with zipfile.ZipFile(options.data_sets[path.stem]) as archive:
            return json.loads(archive.read(archive.namelist()[0]))
    for beside in (path.with_suffix(".json"), path.with_suffix(".data.json")):
        if beside.exists():
            return json.loads(beside.read_text())
    if compiled.interface.inputs and not options.invent_data:
        raise Unevaluable("no data")
    return invented_data(compiled)


def measures(source, folders, slic, compiled):
    """The sizes in tokens, and the variables that the compiler computes in a cheaper block than their author did."""
    words, after = read_words(source, folders)
    homes, now = {}, {}
    for block, body in outline(words, after).items():
        homes |= {stmt.name: block for stmt in body if stmt.kind == Kind.DECLARATION and block in COSTS}
        inner = [stmt.name for stmt in walk(body) if stmt.kind == Kind.DECLARATION and block in COSTS]
        homes |= {name: max(homes.get(name, block), block, key=COSTS.get) for name in inner}
    for block, body in compiled.stan.blocks():
        for name in [stem(stmt.name) for stmt in st.walk(body) if isinstance(stmt, st.Decl) and block in COSTS]:
            now[name] = max(now.get(name, block), block, key=COSTS.get)
    moved = [f"{old} to {now[name]}" for name, old in homes.items() if COSTS[now.get(name, old)] < COSTS[old]]
    return {"tokens": [len(words), len(tokenize(Source(slic))[0])], "variables": len(homes), "moved": moved}


def check(path, options, report):
    """Reports ahead of each step what the outcome is if that step never returns."""
    folders = [path.parent, options.folder]
    report(outcome="crashed", detail="in stanc")
    source = read_source(path)
    is_valid = not stanc_error(source.text, folders, options)
    report(outcome="crashed", detail="while converting", is_valid=is_valid)
    try:
        slic = convert(source, folders)
        keep(path, ".slic", slic, options)
        compiled = compile_source(Source(slic, f"{path.stem}.slic"), Options(optimize=False, infer_bounds=False))
    except SlicStanError as error:
        return report(outcome="refused" if is_valid else INVALID_REFUSED, detail=f"{error.line}: {error.cause}")
    keep(path, ".stan", compiled.listing.text, options)
    if error := stanc_error(compiled.listing.text, [], options):
        return report(outcome="stanc refuses the output", detail=error)
    if options.optimized:
        report(detail="while optimising")
        optimized = compile_source(Source(slic), Options())
        if error := stanc_error(optimized.listing.text, [], options):
            return report(outcome="stanc refuses the optimised output", detail=error)
    if not is_valid:
        return report(outcome=INVALID_CONVERTED, detail="")
    if lost := [span.text for span in tokenize(source, WITH_HASH_COMMENTS)[1] if is_lost(span.text, slic)]:
        return report(outcome="differs", detail=f"the comment `{lost[0]}` is lost")
    if options.sizes:
        report(**measures(source, folders, slic, optimized if options.optimized else compiled))
    if renamed := [v.name for v in (*compiled.interface.inputs, *compiled.interface.outputs) if is_renamed(v)]:
        return report(outcome="differs", detail=f"`{renamed[0]}` has another name in Stan")
    report(outcome=PASSES, detail="the engine crashes or hangs on the original")
    signal.setitimer(signal.ITIMER_PROF, ENGINE_SECONDS)
    try:
        if len(source.text) > options.largest_run:
            raise Unevaluable("too long")
        data = read_data(path, compiled, options)
        fault = difference(source.text, folders, compiled, data, lambda: report(outcome="crashed", detail="the output"))
    except Unevaluable as reason:
        return report(outcome=PASSES, detail=str(reason))
    return report(outcome="differs" if fault else SAME, detail=fault)


def is_lost(comment, slic):
    return not comment.startswith("#include") and not all(word in slic for word in comment.lstrip("#").split())


def is_renamed(variable):
    """A tuple's members and copies of random data have names of the compiler's own."""
    return (
        variable.decl.scope != st.Scope.COMPILER
        and "." not in variable.name
        and legal_name(variable.name) != variable.stan_name
    )


def keep(path, suffix, text, options):
    if options.keep:
        kept = options.keep / path.relative_to(options.folder).with_suffix(suffix)
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(text)


def serve(connection, options):
    warnings.simplefilter("ignore")
    while path := connection.recv():
        # The signal ends the process. It counts processor time, so a busy machine changes no outcome.
        signal.setitimer(signal.ITIMER_PROF, COMPILER_SECONDS)
        try:
            check(path, options, lambda **news: connection.send(news))
        except Exception:
            connection.send({"outcome": "traceback", "detail": traceback.format_exc(limit=-3)})
        connection.send(None)


class Worker:
    """Another process does the work, since the engine can crash or loop for ever."""

    def __init__(self, options):
        self.options, self.process = options, None

    def result(self, path):
        if self.process is None:
            self.connection, theirs = multiprocessing.Pipe()
            context = multiprocessing.get_context("spawn")
            self.process = context.Process(target=serve, args=(theirs, self.options), daemon=True)
            self.process.start()
            theirs.close()
        self.connection.send(path)
        result = {"outcome": "crashed", "detail": "at the start"}
        try:
            while self.connection.poll(PATIENCE_SECONDS):
                if (news := self.connection.recv()) is None:
                    return result
                result |= news
        except EOFError:
            pass
        self.process.kill()
        self.process = None
        return result

    def close(self):
        if self.process:
            self.connection.send(None)
            self.process.join()


def summarise(results):
    for name, result in results.items():
        if result["outcome"] not in GOOD:
            print(f"{name}: {result['outcome']}: {result['detail'].strip()}")
    print(f"\n{len(results)} programs, of which stanc accepts {sum(r.get('is_valid', 0) for r in results.values())}")
    for outcome, count in Counter(result["outcome"] for result in results.values()).most_common():
        print(f"{count:6}  {outcome}")
    if measured := [result for result in results.values() if result.get("tokens", [0])[0]]:
        stan, slic = (sum(result["tokens"][side] for result in measured) for side in (0, 1))
        ratios = [result["tokens"][1] / result["tokens"][0] for result in measured]
        print(f"Tokens: {stan:,} in Stan, {slic:,} in SlicStan ({slic / stan:.1%}).")
        print(f"By program: {min(ratios):.1%} to {max(ratios):.1%}, median {median(ratios):.1%}.")
        moves = Counter(move for result in measured for move in result["moved"])
        variables, programs = sum(r["variables"] for r in measured), sum(bool(r["moved"]) for r in measured)
        print(f"{moves.total()} of {variables} assigned variables moved to a cheaper block, in {programs} programs:")
        for move, count in moves.most_common():
            print(f"{count:6}  {move}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("--stanc", help="a stanc executable; by default, the one inside stanli")
    parser.add_argument(
        "--keep", type=Path, help="a folder for the converted programs, the results and stanc's verdicts"
    )
    parser.add_argument("--failures", action="store_true", help="skip the programs whose kept result is good")
    parser.add_argument("--match", default="", help="only the programs whose path has this regular expression")
    parser.add_argument("--sizes", action="store_true", help="count tokens, and variables that moved")
    parser.add_argument(
        "--optimized",
        action="store_true",
        help="the default compilation must pass stanc too, and `--sizes` counts in it",
    )
    parser.add_argument("--invent-data", action="store_true", help="make up small data where there is none")
    parser.add_argument("--largest-run", type=int, default=20_000, help="characters in a program that is evaluated")
    parser.add_argument("--largest", type=int, default=10**9, help="leave out the programs of more bytes")
    options = parser.parse_args()
    options.data_sets = data_sets(options.folder)
    if options.keep:
        (options.keep / "stanc").mkdir(parents=True, exist_ok=True)
    worker, results = Worker(options), {}
    for path in sorted(options.folder.rglob("*.stan"), key=lambda path: path.stat().st_size):
        name = path.relative_to(options.folder)
        if re.search(options.match, str(name)) and path.stat().st_size <= options.largest:
            kept = options.keep and options.keep / name.with_suffix(".result")
            result = json.loads(kept.read_text()) if options.failures and kept and kept.exists() else {}
            results[name] = result if result.get("outcome") in GOOD else worker.result(path)
            keep(path, ".result", json.dumps(results[name]), options)
    worker.close()
    summarise(results)
    return int(any(result["outcome"] not in GOOD for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
