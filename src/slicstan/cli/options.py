"""Options that several commands share."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from slicstan.arguments import LARGEST_SEED
from slicstan.errors import did_you_mean, warn

if TYPE_CHECKING:
    from slicstan.data.sources import Data
    from slicstan.pipeline import Compiled

_Command = TypeVar("_Command", bound=Callable[..., Any])


include_option = click.option(
    "-I",
    "--include-path",
    "include_paths",
    multiple=True,
    metavar="FOLDER",
    help="Also look here for imported files.",
)


def compiler_options(command: _Command) -> _Command:
    """Each arrives under the name of the `Model` option that it sets."""
    command = include_option(command)
    command = click.option(
        "--no-infer-bounds",
        "infer_bounds",
        flag_value=False,
        default=True,
        help="Leave unconstrained parameters unbounded.",
    )(command)
    command = click.option(
        "--disable",
        multiple=True,
        metavar="A,B",
        callback=lambda context, option, names: " ".join(names),
        help="Switch these rewrites off.",
    )(command)
    return click.option(
        "-O",
        "optimize",
        type=click.IntRange(0, 1),
        default=1,
        metavar="0",
        callback=lambda context, option, level: bool(level),
        help="-O0 gives the plain translation, sampled with Stan's defaults.",
    )(command)


def named_values(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> list[dict[str, object]]:
    return [_named_value(pair) for pair in pairs]


def _named_value(pair: str) -> dict[str, object]:
    name, _, text = pair.partition("=")
    for parse in (json.loads, float) if name.strip().isidentifier() else ():
        with suppress(ValueError):
            return {name.strip(): parse(text.lower() if text.isalpha() else text)}
    raise click.BadParameter(f"{pair!r} should read like N=3 or x=[1,2].")


def data_options(command: _Command) -> _Command:
    command = click.option(
        "--set", "settings", multiple=True, metavar="NAME=VALUE", callback=named_values, help="Give one input here."
    )(command)
    return click.option(
        "--data",
        "files",
        multiple=True,
        metavar="FILE...",
        help="CSV, JSON, xlsx, Parquet, Feather, Stata, SPSS or R files. NAME=FILE makes a table one input.",
    )(command)


def merged(
    files: tuple[str, ...], settings: list[dict[str, object]], program: Compiled, *, takes_parameters: bool = False
) -> Data:
    """A file may hold more than the program needs, but a name that was typed is meant to count."""
    if not settings:
        return sources_of(files)
    from slicstan.data.unread import declared_parameters

    inputs, parameters = [variable.name for variable in program.interface.inputs], declared_parameters(program)
    known = {*inputs, *(parameters if takes_parameters else ())}
    for name in dict.fromkeys(name for pair in settings for name in pair if name not in known):
        hint = "It is a parameter: to observe it, write `data` before its type." * (name in parameters)
        warn(f"`--set {name}` names no input, and is ignored. {hint or did_you_mean(name, known)}".rstrip())
    return [*sources_of(files), *[{name: v for name, v in pair.items() if name in known} for pair in settings]]


def paths_in(files: Iterable[str]) -> list[str]:
    """Each file that these values of `--data` may name."""
    return [name for file in files for name in (file, file.partition("=")[2])]


def sources_of(files: Iterable[str]) -> list[Data]:
    return [*map(_source, files)]


def _source(file: str) -> Data:
    """`X=design.csv` makes a whole table the value of one input."""
    name, _, path = file.partition("=")
    return {name: Path(path)} if path and name.isidentifier() and not os.path.exists(file) else file


seed_option = click.option(
    "--seed", type=click.IntRange(0, LARGEST_SEED), metavar="S", help="The same seed gives the same draws."
)


class TakesData(click.Command):
    """Lets `--data` take several files, as in `--data a.json b.json`."""

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for arg in args:
            is_data = not arg.startswith("-") and not arg.lower().endswith(".slic")
            is_another_file = spread[-2:-1] == ["--data"] and is_data
            spread += ["--data", arg] if is_another_file else [arg]
        return super().parse_args(context, spread)
