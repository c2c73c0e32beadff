"""Which of `.` and `,` marks decimals in a table, and which groups thousands."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from functools import cache

from slicstan.data.cells import MISSING_WORDS, NumberReader, read_number

_DECIMAL = {
    mark: re.compile(rf"[-+\u2212]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)[{mark}]\d+(?:[eE][-+]?\d+)?")
    for mark, other in ((".", ",'\u2019 \xa0\u202f"), (",", ".'\u2019 \xa0\u202f"))
}
_GROUPS = re.compile(r"['\u2019 \xa0\u202f]")
_SPACED = re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}(?:{_GROUPS.pattern}\d{{3}})+")
_MILLIONS = {mark: re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}") for mark, other in (".,", ",.")}
"""By the decimal mark that they leave."""
_SMALL = re.compile(r"[-+\u2212]?\d{1,3}")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""Such as `1,234`: a little over one, or over a thousand."""


def shown_marks(words: Iterable[str]) -> set[str]:
    """The decimal marks that some of these numbers need."""
    # Four groups between points may be a network address.
    return {
        mark
        for word in words
        if ("." in word or "," in word) and not EITHER.fullmatch(word)
        for mark in ".,"
        if _DECIMAL[mark].fullmatch(word) or (_MILLIONS[mark].fullmatch(word) and word.count(".") != 3)
    }


def number_reader(column: Collection[str], shown: set[str], usual: str) -> NumberReader:
    """For one column. The table's numbers have `shown` its mark, or else it is `usual`, which goes with its separator.

    A number with the other mark, such as `1,234` among `0.5` and `2.25`, may be a slip. It stays text, unless the
    rest of its column has thousands grouped in that way, or is whole numbers that are too small to have any.
    """
    mark = min(shown) if len(shown) == 1 else usual
    other = "," if mark == "." else "."

    @cache
    def has_groups() -> bool:
        rest = [word for word in column if word not in MISSING_WORDS and not (other in word and EITHER.fullmatch(word))]
        is_shown = any(other in word and read(word) is not None for word in rest)
        return shown == {mark} and (is_shown or all(map(_SMALL.fullmatch, rest)))

    def read(word: str) -> float | None:
        if (mark in word and _DECIMAL[mark].fullmatch(word)) or _SPACED.fullmatch(word):
            return read_number(_GROUPS.sub("", word).replace(other, "").replace(mark, "."))
        if other not in word:
            return read_number(word)
        is_grouped = _MILLIONS[mark].fullmatch(word) or (EITHER.fullmatch(word) and has_groups())
        return read_number(word.replace(other, "")) if is_grouped else None

    return read


def looks_numeric(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,' \xa0\u202f]*", word))
