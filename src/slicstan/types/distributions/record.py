"""What the table says of one distribution.

A position counts the arguments of the density function, so the outcome is at 0 and the first argument at 1.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from slicstan.types.signatures import builtin_names


class Argument(NamedTuple):
    """Stands for the argument at a position."""

    position: int


class Length(NamedTuple):
    """A limit that is the length of an argument, and a number more."""

    position: int
    more: int = 0


class Domain(NamedTuple):
    """The set outside which a density is zero or undefined."""

    lower: int | Argument | None = None
    upper: int | Argument | Length | None = None
    keyword: str | None = None
    is_open: bool = False
    """Whether the limits themselves are ruled out."""


class Relation(NamedTuple):
    """A test that must hold between arguments, which it calls `x`, `y` and `z`."""

    text: str
    positions: tuple[int, ...]


class Rate(NamedTuple):
    """An argument that makes a count certain to be 0, or a category impossible, when it is zero."""

    position: int
    is_log: bool = False
    """Whether the argument is a logarithm, or log odds, so that this happens at minus infinity."""
    is_per_category: bool = False
    """Whether it has an element for each value that the outcome can take."""
    is_refused: bool = False
    """Whether Stan fails there, and does not merely lose the gradient."""


class Link(NamedTuple):
    """The distribution is `plain`, with the function `inverse` applied to one argument."""

    plain: str
    position: int
    inverse: str


class Glm(NamedTuple):
    """The distribution is `plain`, with predictors, intercept and coefficients in place of one argument."""

    plain: str
    position: int = 1
    has_intercept: bool = True


class SpecialCase(NamedTuple):
    """The distribution is `general` with these arguments."""

    general: str
    arguments: tuple[int | Argument, ...]


class Distribution(NamedTuple):
    name: str
    support: Domain
    parameters: Mapping[str, Domain]
    """By name. Passes go by the names `location`, `scale`, `probability`, `trials`, `successes` and `failures`."""
    scipy: str | Callable[..., tuple[Any, ...]] | None = None
    """The name in `scipy.stats`, or a function from the arguments to that name and SciPy's arguments."""
    axes: tuple[int, ...] = ()
    """How many the outcome and each argument have in one observation. Empty if all are scalars, and for a GLM."""
    relations: tuple[Relation, ...] = ()

    link: Link | None = None
    glm: Glm | None = None
    special_case: SpecialCase | None = None
    log_is: str | None = None
    """The distribution of the outcome's logarithm, with the same arguments."""
    is_symmetric: bool = False
    """About its location, or about 0 if it has none."""
    is_circular: bool = False
    """Whether the density has the period 2 pi. Stan's cdf covers the period from -pi to pi."""

    draw: str | None = None
    """An expression for a draw, in the arguments `a`, `b`, `c` and the size `K`, if its own `_rng` will not do."""
    mean: str | None = None
    """An expression in the arguments `a`, `b`, `c` as reals and in the outcome `x`. None if no formula is known."""
    has_mean: str | None = None
    """A test on the arguments, if not all give a finite mean."""
    mirrored: str | None = None
    """The arguments with which 1 minus the outcome has this distribution, in terms of `a` and `b`."""

    rate: Rate | None = None
    rejects_outside: bool = True
    """Whether Stan's density fails outside the support, where it should be zero."""
    edge_shapes: tuple[str, ...] = ()
    """For each closed edge of the support, lower first: `k`, if the density there goes as `distance ^ (k - 1)`.

    Each is an expression in the arguments `a` and `b`. On such an edge Stan has no value or no gradient.
    """
    has_exact_tail: bool = False
    """Whether Stan's `_lccdf` stays finite where the cdf rounds to 1."""

    kernel: tuple[int, ...] = ()
    """The positions that are in no term which Stan's `~` drops, once any argument is more than data."""
    whole_with: tuple[int, ...] | None = None
    """Stan's `~` drops nothing if the arguments at these positions are more than data."""

    @property
    def arguments(self) -> tuple[Domain, ...]:
        return tuple(self.parameters.values())

    @property
    def domains(self) -> tuple[Domain, ...]:
        """One for each position."""
        return self.support, *self.parameters.values()

    def position(self, name: str) -> int:
        """That of the argument with this name, or 0 if there is none."""
        return [*self.parameters].index(name) + 1 if name in self.parameters else 0

    @property
    def is_discrete(self) -> bool:
        return f"{self.name}_lpmf" in builtin_names()

    @property
    def density(self) -> str:
        """The name of its log density function."""
        return f"{self.name}_{'lpmf' if self.is_discrete else 'lpdf'}"

    @property
    def is_univariate(self) -> bool:
        """Whether the outcome and all arguments of one observation are scalars."""
        return not (self.axes or self.glm)

    @property
    def is_location_scale(self) -> bool:
        """Whether the outcome is the last argument times a standard variable, plus the argument before it."""
        return [*self.parameters][-2:] == ["location", "scale"]

    @property
    def has_log_link(self) -> bool:
        return self.link is not None and self.link.inverse == "exp"

    @property
    def is_unbounded(self) -> bool:
        """Whether the density can be infinite on an edge of the support."""
        return bool(self.edge_shapes) or self.support.keyword == "simplex"

    @property
    def is_categorical(self) -> bool:
        """Whether the outcome is the number of a category."""
        return isinstance(self.support.upper, Length)

    @property
    def has_total(self) -> bool:
        """Whether the outcome is an array of counts. The density leaves their total open, and `_rng` takes it last."""
        return self.is_discrete and self.axes[:1] == (1,)
