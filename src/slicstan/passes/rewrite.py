"""What every rewrite takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from slicstan.lowering.context import Context
from slicstan.syntax.statements import Body

WITHIN_BOUNDS = "latents.within_bounds"
RAISED_JITTER = "latents.raised_jitter."
"""With a parameter's name, an output that says whether it was drawn for a kernel with more jitter than was written."""


class Centring:
    """The public names of what stands for a parameter whose centring a pilot run is to choose. No user's has a dot."""

    def __init__(self, name: str) -> None:
        self.raw = f"{name}.raw"
        """The parameter that HMC moves. Those of all centrings come first among the parameters, in order."""
        self.shown = f"{name}.location", f"{name}.scale"
        """Outputs that are there for the pilot alone: scalars, or of the shape of `raw`."""
        self.count, self.inverse_sds, self.centres = f"{name}.count", f"{name}.inverse_sds", f"{name}.centres"
        """The inputs through which the pilot answers: two numbers for each raw scalar, or none at all."""


@dataclass(frozen=True)
class DataFacts:
    """The data that the rewrites are chosen for, if known. A program that is compiled with them is for them alone."""

    inputs: Mapping[str, Any] | None = None
    """By public name."""
    centrings: dict[str, Centring] | None = None
    """Given if a pilot will run, for the rewrite to fill in."""
    is_for_stanli: bool = False
    tables: dict[str, Any] = field(default_factory=dict)
    """More inputs, which rewrites compute from the others and fill in. Each name has a dot, as no user's does."""
    may_relax_bounds: bool = False
    """Whether latents may be drawn without their bounds. The output `WITHIN_BOUNDS` then says which draws count."""


class Rewrite(NamedTuple):
    name: str
    apply: Callable[[Body, Context, DataFacts], Body]
    """Gives back the very body that it got if it changes nothing."""
    is_done_by_stanli: bool = False
    """As it loads a program, and sooner than we can."""
