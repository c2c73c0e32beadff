"""Finds the statement that each of the user's comments belongs to."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable

from slicstan.errors import printable
from slicstan.source import Span

_CODE = re.compile(r"\s*\S")


class Comments:
    """Hands each comment out once, to the first line that is printed for its statement."""

    def __init__(self, comments: Iterable[Span], statements: Iterable[Span]) -> None:
        self._above: dict[Span, list[str]] = defaultdict(list)
        self._beside: dict[Span, list[str]] = defaultdict(list)
        spans = sorted(statements, key=lambda span: span.start)
        starts = [span.start for span in spans]
        for comment in comments:
            after = bisect_left(starts, comment.start)
            follows_code = _CODE.match(comment.source.lines[comment.line - 1], 0, comment.column - 1)
            if follows_code and after:
                self._beside[spans[after - 1]] += comment_lines(comment.text)
            elif after < len(spans):
                self._above[spans[after]] += comment_lines(comment.text)

    def take(self, span: Span) -> tuple[list[str], list[str]]:
        """The lines above the statement, and those beside it."""
        return self._above.pop(span, []), self._beside.pop(span, [])


def comment_lines(comment: str) -> list[str]:
    """As `//` comments that cannot end early."""
    if comment.startswith("//"):
        return [printable(comment).rstrip()]
    lines = [line.strip().lstrip("*").strip() for line in comment[2:-2].split("\n")]
    return [f"// {printable(line)}" for line in lines if line]
