"""The labels of an axis: their order, their codes, and which of them nearly agree."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from slicstan.data.cells import Cells, read_number, shown
from slicstan.data.dates import in_time_order
from slicstan.errors import warn

Labels = dict[str, tuple[str, ...]]
"""By the name of the axis."""

MOST_EMPTY_GROUPS = 100_000
_MOST_LISTED = 8
_MOST_COMPARED = 200_000
"""Pairs of an old and a new label that are searched for a typo."""
_MIDNIGHT = " 00:00:00"


def in_order(words: Collection[str]) -> tuple[str, ...]:
    """Numbers sort as numbers, dates by time, and other text by code point."""
    numbers = {word: number for word in words if (number := read_number(word)) is not None}
    if len(numbers) == len(words):
        return tuple(sorted(words, key=lambda word: (numbers[word], word)))
    return tuple(in_time_order(sorted(words)) or sorted(words))


def have_natural_order(labels: Sequence[str]) -> bool:
    """Numbers and dates do, and so does text that differs only in digits of one width, as in `2024Q1`."""
    is_numbered = len({re.sub(r"\d", "0", label) for label in labels}) <= 1
    return is_numbered or are_numbers(labels) or in_time_order(list(labels)) is not None


def are_numbers(labels: Collection[str]) -> bool:
    return all(read_number(label) is not None for label in labels)


def are_codes(labels: Sequence[str]) -> bool:
    """Whether each label spells its own code."""
    return all(label == str(code) for code, label in enumerate(labels, 1))


def has_numbers(labels: Collection[str]) -> bool:
    return any(read_number(label) is not None for label in labels)


def respelt(words: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """Each word as the labels spell it: a date may be written with the time of midnight, and 7 as `7.0`."""

    def bare(word: str) -> str:
        return word.removesuffix(".0") if read_number(word) is not None else word.removesuffix(_MIDNIGHT).lower()

    known = set(labels)
    if known.issuperset(words):
        return tuple(words)
    forms = {bare(label): label for label in labels if label[:1].isdigit() or label.lower() in ("true", "false")}
    return tuple(word if word in known else forms.get(bare(word), word) for word in words)


def coded(cells: Cells, labels: Sequence[str]) -> Cells:
    codes = {label: code for code, label in enumerate(labels, 1)}
    numbers = np.asarray(np.array([*[codes.get(word, np.nan) for word in cells.words], np.nan])[cells.codes])
    return replace(cells, numbers=numbers, codes=None, words=(), is_ordered=False, spelling=None)


def words_in(cells: Cells) -> list[str]:
    """Without the categories that no cell holds."""
    assert cells.codes is not None
    counts = np.bincount(cells.codes.ravel() + 1, minlength=len(cells.words) + 1)[1:]
    return [word for word, count in zip(cells.words, counts, strict=True) if count]


def listed(labels: Sequence[str]) -> str:
    return _some([f"'{shown(label)}'" for label in labels[:_MOST_LISTED]], len(labels), ", ")


def coding(labels: Sequence[str], between: str = "") -> str:
    """Such as `'a' is 1, 'b' is 2`, or with `between`, `a < b`."""
    head = [shown(label) for label in labels[:_MOST_LISTED]]
    parts = head if between else [f"'{label}' is {code}" for code, label in enumerate(head, 1)]
    return _some(parts, len(labels), between or ", ")


def _some(parts: list[str], count: int, between: str) -> str:
    return between.join(parts) + f" and {count - len(parts):,} more" * (count > len(parts))


def warn_of_twins(name: str, words: Collection[str]) -> None:
    """`Bern` and `bern` may be a slip, but `Aa` and `aa` are two genotypes."""
    seen: dict[str, str] = {}
    for word in sorted(words):
        if (twin := seen.setdefault(_plain(word), word)) != word:
            warn(f"In `{name}`, '{shown(twin)}' and '{shown(word)}' count as two labels.")
            return


def near_labels(new: Sequence[str], old: Sequence[str]) -> dict[str, str]:
    """For each new label that differs from an old one only by case, spaces, accents or a typo, the old one."""
    bare = {_bare(label): label for label in old}
    found = {label: bare[_bare(label)] for label in new if _bare(label) in bare}
    # Ids such as `s17` and `s18` are meant to be near each other, so a typo keeps the digits.
    by_digits: dict[str, list[str]] = {}
    for word in bare:
        by_digits.setdefault(_digits(word), []).append(word)
    budget = _MOST_COMPARED
    for label in [label for label in new if label not in found and len(_bare(label)) > 3]:
        word = _bare(label)
        candidates = by_digits.get(_digits(word), [])
        if (budget := budget - len(candidates)) < 0:
            break
        if close := get_close_matches(word, candidates, 1, 0.75):
            found[label] = bare[close[0]]
    return found


def _plain(word: str) -> str:
    if read_number(word) is not None:
        return word.lower().lstrip("0")
    return " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".").split())


def _bare(word: str) -> str:
    plain = _plain(word)
    return (
        plain if read_number(word) is not None else re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", plain)) or word
    )


def _digits(word: str) -> str:
    return re.sub(r"\D", "", word).lstrip("0")
