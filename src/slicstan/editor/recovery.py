"""Gets a program that is being typed past the parser, by blanking each statement that does not parse."""

from __future__ import annotations

import re
from typing import NamedTuple

from slicstan.editor.vocabulary import CONTROL, NAME, TYPES
from slicstan.errors import SlicStanError
from slicstan.source import Source
from slicstan.syntax.parser import parse
from slicstan.syntax.statements import Program
from slicstan.types.signatures import DENSITY_SUFFIXES

_MOST_ROUNDS = 20
_PROSE = re.compile(r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"', re.DOTALL)
# Braces after an operator, a bracket or `in`, or before `~`, hold an array, and so belong to their statement.
_STOPS = re.compile(r"(?:[=(,\[]|\bin|\breturn)\s*\{[^;]*?\}(?:[\s,}]*\{[^;]*?\})*[ }]*|\{[^;{}]*\}\s*~|([;{}])")
_STARTERS = {*TYPES, *CONTROL, "data", "import"} - {"in", "else"}


class Recovered(NamedTuple):
    source: Source
    """It parses, and all that is left of the text is where it was."""
    program: Program
    errors: list[SlicStanError]
    """Of syntax."""
    lost_names: set[str]
    """Those in what was blanked, which may have declared them."""
    lost_blocks: list[range]
    """The parts of the text whose surroundings are not known, such as a block whose head was blanked."""

    def is_consequence(self, error: SlicStanError) -> bool:
        """Whether a later error may be due to the blanking alone."""
        if error.span.source.name != self.source.name:
            return False
        names = re.findall(f"`({NAME})`", error.cause)
        is_lost = any(name + end in self.lost_names for name in names[:1] for end in ("", *DENSITY_SUFFIXES))
        is_unfinished = bool(self.errors) and "without returning" in error.cause
        return is_lost or is_unfinished or any(error.span.start in block for block in self.lost_blocks)


def code_of(text: str) -> str:
    """With spaces for comments and strings."""
    return _PROSE.sub(lambda match: _blank(match[0]), text)


def is_in_prose(text: str, offset: int) -> bool:
    """Whether a letter typed here would be in a comment or a string, closed or not."""
    line = code_of(f"{text[:offset]}x").rpartition("\n")[2]
    return line.endswith(" ") or '"' in line


def block_ends(code: str) -> dict[int, int]:
    """For each `{`, where its `}` is, or else the end."""
    ends, opened = {}, []
    for brace in re.finditer("[{}]", code):
        if brace[0] == "{":
            opened.append(brace.start())
        elif opened:
            ends[opened.pop()] = brace.start()
    return ends | dict.fromkeys(opened, len(code))


def recovered(source: Source) -> Recovered:
    """If the braces do not pair, nothing after the first fault is sure, and only that one is reported."""
    errors: dict[int, SlicStanError] = {}
    names: set[str] = set()
    code = code_of(source.text)
    unclosed = code.count("{") - code.count("}")
    blocks = [range(len(code) + 1)] if unclosed else []
    for attempt in range(_MOST_ROUNDS):
        try:
            return Recovered(source, parse(source), list(errors.values()), names, blocks)
        except SlicStanError as error:
            text, code, at = source.text, code_of(source.text), error.span.start
            # An `else` whose `if` was blanked is no new fault.
            if attempt == 0 or not (unclosed or code.startswith("else", at)):
                for each in (error, *error.others):
                    errors.setdefault(each.line or 0, each)
            if not error.span.source.text:
                break
            if attempt == 0 and unclosed > 0:
                source = Source(f"{text}\n{'}' * unclosed}", source.name)
                continue
            lost = _statement_at(code, at, is_after=not error.span.text)
            names.update(re.findall(NAME, code[lost.start : lost.stop]))
            if code.startswith("{", lost.stop):
                blocks.append(range(lost.stop, block_ends(code)[lost.stop]))
            source = Source(text[: lost.start] + _blank(text[lost.start : lost.stop]) + text[lost.stop :], source.name)
    return Recovered(Source("", source.name), Program((), ()), list(errors.values()), names, blocks)


def _statement_at(code: str, at: int, *, is_after: bool) -> range:
    """With `is_after` the fault is that the statement ends here."""
    stops = [match.start(1) for match in _STOPS.finditer(code) if match[1]]
    start = max((stop + 1 for stop in stops if stop < at), default=0)
    end = at if is_after else min((stop + (code[stop] == ";") for stop in stops if stop >= at), default=len(code))
    if code[start:at].strip() and _starts_statement(code, at, end):
        return range(start, at)
    if code[start:end].strip():
        return range(start, end)
    if is_after:
        return range(at - 1, at)
    return range(at, len(code) if code[at : at + 1] == " " else at + 1)  # A comment that never ends, or a brace.


def _starts_statement(code: str, at: int, end: int) -> bool:
    """Whether the parser ran on from a half-typed line into a statement that is not to blame."""
    rest = code[at:end]
    word = re.match(NAME, rest)
    is_first = not code[code.rfind("\n", 0, at) + 1 : at].strip()
    # A line in a list of arguments also starts with a type, but closes a bracket that it did not open.
    return is_first and word is not None and word[0] in _STARTERS and rest.count("(") == rest.count(")")


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)
