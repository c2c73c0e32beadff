"""One row of the account: what a statement that adds to the density is a term of."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from slicstan.analysis.dataflow import Node
from slicstan.analysis.sums import Summand
from slicstan.errors import SlicStanError
from slicstan.outcomes.probabilities import Weighted
from slicstan.syntax.expressions import Expr


class Kind(Enum):
    PRIOR = "prior"
    LIKELIHOOD = "likelihood"
    """A part of an outcome's pointwise term."""
    OPAQUE = "opaque likelihood"
    CONSTANT = "constant"


class Part(Enum):
    """What a term of the likelihood is to its outcome."""

    DENSITY = "density"
    TRANSFORMED = "transformed density"
    MIXTURE = "mixture"
    TAIL = "censored"
    NORMALISER = "normaliser"
    JACOBIAN = "Jacobian"
    OTHER = "further term"


@dataclass
class Row:
    node: Node
    kind: Kind
    variables: tuple[str, ...] = ()
    """Unique names: the outcome, the parameters that a prior is of, or the outcomes that an opaque term goes with."""
    part: Part | None = None
    indices: tuple[Expr, ...] | None = None
    """Of the outcome's element or row, as read at `node`. None if the term belongs to no one element."""
    weight: Weighted | None = None
    """The term taken apart, if it is a density or a tail with a sign or factors."""
    jacobian: list[Summand] = field(default_factory=list)
    """What the pointwise term needs besides, before weighting, to be on the outcome's scale. The data fix it."""
    reason: str = ""
    """Why it is opaque, as the end of a sentence about the term."""
    hint: str = ""

    @property
    def value(self) -> Expr:
        assert self.node.stmt
        return self.node.stmt.expressions()[0]

    @property
    def is_weighted(self) -> bool:
        return self.weight is not None

    def times_weight(self, value: Expr) -> Expr:
        return self.weight.times(value) if self.weight else value

    @property
    def outcome(self) -> str | None:
        return self.variables[0] if self.kind == Kind.LIKELIHOOD else None

    def refusal(self, consequence: str) -> SlicStanError:
        return SlicStanError(f"{consequence}: this term {self.reason}.", self.node.span, hint=self.hint)
