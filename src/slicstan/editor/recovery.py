"""Gets a program that is being typed past the parser, by blanking each statement that does not parse."""

from __future__ import annotations

import re
from typing import NamedTuple

from slicstan.editor.vocabulary import NAME
from slicstan.errors import SlicStanError
from slicstan.source import Source
from slicstan.syntax.parser import parse
from slicstan.syntax.statements import Program

_MOST_ROUNDS = 20
_PROSE = re.compile(r'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"', re.DOTALL)
# Braces after an operator, a bracket or `in`, or before `~`, hold an array, and so belong to their statement.
_STOPS = re.compile(r"(?:[=(,\[]|\bin|\breturn)\s*\{[^;]*?\}(?:[\s,}]*\{[^;]*?\})*[ }]*|\{[^;{}]*\}\s*~|([;{}])")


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
        is_lost = any(name + end in self.lost_names for name in names[:1] for end in ("", "_lpdf", "_lpmf"))
        is_unfinished = bool(self.errors) and "without returning" in error.cause
        return is_lost or is_unfinished or any(error.span.start in block for block in self.lost_blocks)


def code_of(text: str) -> str:
    """With spaces for comments and strings."""
    return _PROSE.sub(lambda match: _blank(match[0]), text)


def is_in_prose(text: str, offset: int) -> bool:
    return any(m.start() < offset < m.end() + m[0].startswith("//") for m in _PROSE.finditer(text))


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
    if code[start:end].strip():
        return range(start, end)
    if is_after:
        return range(at - 1, at)
    return range(at, len(code) if code[at : at + 1] == " " else at + 1)  # A comment that never ends, or a brace.


def _blank(text: str) -> str:
    return re.sub(r"[^\n]", " ", text)
