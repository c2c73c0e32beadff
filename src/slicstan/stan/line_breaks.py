"""Breaks long lines of Stan. The printer marks where a line may break with control characters, which no name has."""

from __future__ import annotations

import re
from itertools import accumulate, pairwise

OPEN, COMMA, LOGIC, COMPARISON, SUM, PRODUCT = _MARKS = tuple("\0\1\2\3\4\5")
"""From the best place to the worst. `OPEN` follows a parenthesis, and each of the others stands for a space."""
_UNMARKED = {ord(mark): None if mark == OPEN else " " for mark in _MARKS}
_MARK = re.compile(f"(?=[{''.join(_MARKS)}])")
_WIDTH, _STEP = 110, "    "


def unbroken(text: str) -> str:
    return text.translate(_UNMARKED)


def wrapped(text: str, indent: str) -> list[str]:
    """Breaks at the outermost places first, and inside a part only if that part does not fit on a line."""
    if len(indent + text) <= _WIDTH:
        return [indent + unbroken(text)]
    pieces = _MARK.split(text)
    depths = accumulate(sum(map(piece.count, "([{")) - sum(map(piece.count, ")]}")) for piece in pieces)
    ranks = [(0, ""), *[(depth, max(piece[0], COMMA)) for depth, piece in zip(depths, pieces[1:], strict=False)]]
    lines = [indent]

    def fill(start: int, end: int, margin: str) -> None:
        best = min(ranks[start + 1 : end], default=None)
        is_deep = len(margin) > _WIDTH // 2
        for first, last in pairwise(
            [start, *[at for at in range(start + 1, end) if is_deep or ranks[at] == best], end]
        ):
            part = unbroken("".join(pieces[first:last]))
            # An argument or a factor that needs several lines anyway starts on the current one.
            stays = pieces[first].startswith((OPEN, PRODUCT)) and len(margin + part) > _WIDTH
            is_new_line = first > start and len(lines[-1] + (pieces[first] if stays else part)) > _WIDTH
            lines.extend([margin] * is_new_line)
            if last - first > 1 and len(lines[-1] + part) > _WIDTH:
                fill(first, last, margin + _STEP * is_new_line)
            else:
                lines[-1] += part.lstrip() if lines[-1].isspace() else part

    fill(0, len(pieces), indent + _STEP)
    return lines
