"""`--inits` and `--init`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

from slicstan.cli.options import named_values
from slicstan.files import decode, read_bytes
from slicstan.limits import DATA_FILE_SIZE

_Command = TypeVar("_Command", bound=Callable[..., Any])


def inits_options(command: _Command) -> _Command:
    command = click.option(
        "--init", multiple=True, metavar="NAME=VALUE", callback=named_values, help="Give one initial value here."
    )(command)
    return click.option(
        "--inits",
        multiple=True,
        metavar="FILE",
        help="Initial values: a JSON file (repeat for each chain), a saved fit, or the word `prior`.",
    )(command)


def inits_in(files: tuple[str, ...], pairs: list[dict[str, object]]) -> Any:
    """What `Model.sample` takes. A value that is typed stands for all chains, in place of one in a file."""
    typed = {name: value for pair in pairs for name, value in pair.items()}
    if not files:
        return typed or None
    each = [_read(file) for file in files]
    if all(isinstance(one, dict) for one in each):
        return [one | typed for one in each]
    if typed or each[1:]:
        raise click.UsageError("A saved fit or `prior` cannot be joined with other initial values.")
    return each[0]


def _read(file: str) -> Any:
    from slicstan.data.sources import read_json
    from slicstan.fit import load

    if file == "prior":
        return file
    if file == "-" or file.lower().endswith(".json"):
        return read_json(decode(read_bytes(file, DATA_FILE_SIZE), file), "<stdin>" if file == "-" else file)
    return load(file)
