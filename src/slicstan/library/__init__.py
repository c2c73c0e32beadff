"""The bundled modules, which are the `.slic` files of this folder."""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path

from slicstan.source import Source

_FOLDER = Path(__file__).parent
_PREFIX = "<library>/"


@cache
def module_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _FOLDER.glob("*.slic")))


@cache
def module_source(name: str) -> Source:
    return Source((_FOLDER / f"{name}.slic").read_text(encoding="utf-8"), f"{_PREFIX}{name}.slic")


def bundled_path(source: Source) -> Path | None:
    """Where a bundled module is installed, or None for any other source."""
    return _FOLDER / source.name.removeprefix(_PREFIX) if source.name.startswith(_PREFIX) else None


def module_defining(name: str) -> str | None:
    """The module that has a function or distribution of this name."""
    definition = re.compile(rf"^\w.* {re.escape(name)}(_lpdf|_lpmf)?\(", re.MULTILINE)
    return next((module for module in module_names() if definition.search(module_source(module).text)), None)
