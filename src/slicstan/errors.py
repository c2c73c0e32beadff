"""The errors that a user can cause, and how they are shown."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from slicstan.source import NOWHERE, Span

_EXCERPT_WIDTH = 110


class Note(NamedTuple):
    """A second place that explains an error, such as one step in a chain of flow."""

    span: Span
    text: str


class SlicStanError(Exception):
    """A fault in a program, its data or the way it is run.

    `str(error)` is the full report. `message` is the cause and the way out, without the source excerpt.
    `line` and `column` count from 1, and are None where the fault has no position.
    """

    def __init__(self, cause: str, span: Span = NOWHERE, *, hint: str = "", notes: Sequence[Note] = ()) -> None:
        super().__init__(cause)
        self.cause = cause
        self.span = span
        self.hint = hint
        self.notes = tuple(notes)
        self.others: tuple[SlicStanError, ...] = ()

    @property
    def message(self) -> str:
        return f"{self.cause} {self.hint}".rstrip()

    @property
    def line(self) -> int | None:
        return self.span.line if self.span.source.text else None

    @property
    def column(self) -> int | None:
        return self.span.column if self.span.source.text else None

    def __str__(self) -> str:
        return "\n\n".join(error._report() for error in (self, *self.others))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause,), self.__dict__

    def _report(self) -> str:
        if self.line is None:
            lines = [f"error: {self.cause}"]
        else:
            lines = [f"{self.span.source.name}:{self.line}:{self.column}: error: {self.cause}", *_excerpt(self.span)]
        shown = self.span.source
        for note in self.notes:
            lines.append(f"  {note.text}")
            if note.span.source.text:
                if shown.text and note.span.source.name != shown.name:
                    lines.append(f"  --> {note.span.source.name}:{note.span.line}:{note.span.column}")
                shown = note.span.source
                lines.extend(_excerpt(note.span))
        if self.hint:
            lines.append(f"  help: {self.hint}")
        return "\n".join(lines)


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issues a warning at the line that called into this package, however deep the work has gone."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def raise_all(errors: Iterable[SlicStanError]) -> None:
    """Raises the first error, which carries the rest. Repeats are dropped."""
    distinct = list({(error.span, error.cause): error for error in errors}.values())
    if distinct:
        distinct[0].others = tuple(distinct[1:])
        raise distinct[0]


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A hint that offers the closest known name, or "" if none is close."""
    from difflib import get_close_matches

    by_lower_case = {candidate.lower(): candidate for candidate in sorted(known)}
    close = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.7)
    return f"Did you mean `{by_lower_case[close[0]]}`?" if close else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """With a space for each character that could end a line or steer a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def escaped(text: str) -> str:
    """With such characters spelt out, so that two labels that differ in them look different."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _excerpt(span: Span) -> list[str]:
    line, column = span.source.position(span.start)
    text = span.source.lines[line - 1]
    start = column - 1
    if len(text) > _EXCERPT_WIDTH:
        skipped = max(0, start - _EXCERPT_WIDTH // 2)
        text, start = text[skipped : skipped + _EXCERPT_WIDTH], start - skipped
    text = printable(text)
    width = max(1, min(span.end - span.start, len(text) - start))
    return [f"{line:>5} | {text}", f"{'':>5} | {' ' * start}{'^' * width}"]
