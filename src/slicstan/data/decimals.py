"""Which of `.` and `,` marks decimals in a table, and which groups thousands."""

from __future__ import annotations

import re
from collections.abc import Iterable

from slicstan.data.cells import NumberReader, read_number

_DECIMAL = {
    mark: re.compile(rf"[-+\u2212]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)[{mark}]\d+(?:[eE][-+]?\d+)?")
    for mark, other in ((".", ",' \xa0\u202f"), (",", ".' \xa0\u202f"))
}
_GROUPS = re.compile(r"[' \xa0\u202f]")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""Such as `1,234`: a little over one, or over a thousand."""


def number_reader(words: Iterable[str], usual: str) -> NumberReader:
    """The table's own numbers show its mark. If none does, it is `usual`, the mark that goes with its separator.

    A number with the other mark, such as `1,234` among `0.5` and `2.25`, is not read: it stays text.
    """
    seen = {
        mark
        for word in words
        for mark, pattern in _DECIMAL.items()
        if mark in word and pattern.fullmatch(word) and not EITHER.fullmatch(word)
    }
    mark = seen.pop() if len(seen) == 1 else usual
    other = "," if mark == "." else "."

    def read(word: str) -> float | None:
        if mark in word and _DECIMAL[mark].fullmatch(word):
            return read_number(_GROUPS.sub("", word).replace(other, "").replace(mark, "."))
        return None if other in word else read_number(word)

    return read


def looks_numeric(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,' \xa0\u202f]*", word))
