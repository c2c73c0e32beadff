"""Each outcome, and how simulation, prediction and comparison understand its terms."""

from __future__ import annotations

from typing import NamedTuple

from slicstan.imports.call_sites import users_place
from slicstan.outcomes.account import Kind, account_of
from slicstan.pipeline import Compiled
from slicstan.source import Span


class Outcome(NamedTuple):
    name: str
    span: Span
    """Of the statement."""
    parts: list[str]
    """What the statement's terms are to it, such as `density` and `censored`."""


class OpaqueTerm(NamedTuple):
    span: Span
    text: str


def outcomes_of(compiled: Compiled) -> list[Outcome]:
    """One for each statement that is a part of an outcome's likelihood."""
    parts: dict[tuple[str, Span], dict[str, None]] = {}
    for entry in account_of(compiled).entries:
        if entry.kind == Kind.LIKELIHOOD:
            parts.setdefault((entry.variables[0], users_place(entry.span)), {})[entry.text] = None
    return [Outcome(name, span, [*texts]) for (name, span), texts in parts.items()]


def opaque_terms_of(compiled: Compiled) -> list[OpaqueTerm]:
    entries = [entry for entry in account_of(compiled).entries if entry.kind == Kind.OPAQUE]
    return [*dict.fromkeys(OpaqueTerm(users_place(entry.span), f"This term {entry.text}.") for entry in entries)]
