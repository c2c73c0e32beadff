"""What every rewrite takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from slicstan.lowering.context import Context
from slicstan.syntax.statements import Body


@dataclass(frozen=True)
class Advice:
    """What `sample` knows and `compile` does not. It may steer a choice, and never makes a rewrite right."""

    inputs: Mapping[str, Any] | None = None
    """By public name."""


class Rewrite(NamedTuple):
    name: str
    apply: Callable[[Body, Context, Advice], Body]
    """Gives back the very body that it got if it changes nothing."""
