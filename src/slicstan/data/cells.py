"""Values from any source in one form: an array of numbers, text and missing values that knows where it came from."""

from __future__ import annotations

import datetime
import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slicstan.data import dates
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, escaped

MISSING_WORDS = frozenset(("", *". NA N/A n/a #N/A <NA> NaN nan NAN -NaN -nan null NULL".split()))
MISSING_BUT_NA = MISSING_WORDS - {"NA"}
"""For a source that tells the text `NA`, which may be Namibia, from a missing value."""
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_TRUTHS = {"true": 1.0, "false": 0.0}
_POINT_ZERO = re.compile(r"(?<=\d)[.,]0+$")
_NARROW = {ord(character) + 0xFEE0: character for character in "0123456789+-."}
_EXACT = 2**53
"""Up to here a float holds every whole number."""
NumberReader = Callable[[str], float | None]


class Ragged(Exception):
    """Nested lists that are not a rectangle."""


@dataclass(frozen=True)
class Cells:
    numbers: Array
    """NaN where a value is missing, and where text spells no number."""
    codes: Array | None = None
    """If there is text, each cell's place in `words`, with -1 for a missing value."""
    words: tuple[str, ...] = ()
    is_ordered: bool = False
    """The words are categories, in an order of their own."""
    source: str = ""
    columns: tuple[str, ...] = ()
    lines: Sequence[int] = ()
    """Where each row is in its file."""
    table: object = field(default=None, compare=False, repr=False)
    """The one that holds these columns."""
    rows: Sequence[int] = ()
    """Where each row was as it was given, if they were put in the order of some labels."""
    column_labels: tuple[str, ...] = ()
    row_names: Callable[[], list[Cells]] = list
    """The columns beside these, any of which may name the rows."""
    spelling: Callable[[], Cells] | None = None
    """The same cells with words, where the numbers do not show how they were written: `007`, or a long id."""
    is_date: bool = False
    """The numbers are days since 1970-01-01."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.numbers.shape)

    @property
    def is_missing(self) -> Array:
        return np.asarray(np.isnan(self.numbers) if self.codes is None else self.codes < 0)

    @property
    def is_text(self) -> Array:
        return np.asarray(np.isnan(self.numbers) & ~self.is_missing)

    def mapped(self, change: Callable[[Array], Array]) -> Cells:
        codes = None if self.codes is None else np.asarray(change(self.codes))
        spelling = self.spelling
        changed = None if spelling is None else lambda: spelling().mapped(change)
        return replace(self, numbers=np.asarray(change(self.numbers)), codes=codes, spelling=changed)

    def as_labels(self) -> Cells:
        """With a word for each cell that is not missing, numbers too."""
        if self.codes is not None:
            return self
        spelt = self.spelling() if self.spelling else self._spelt_numbers()
        return replace(self, codes=spelt.codes, words=spelt.words, is_ordered=spelt.is_ordered, spelling=None)

    def _spelt_numbers(self) -> Cells:
        if (is_rounded := np.isfinite(self.numbers) & (np.abs(self.numbers) > _EXACT)).any():
            place = self.place(tuple(np.argwhere(is_rounded)[0]))
            cause = f"The label {self.numbers[is_rounded][0]:.0f}{place} is stored as a real, and may have lost digits."
            raise SlicStanError(cause, hint="Store long ids as text or as integers.")
        distinct, codes = np.unique(self.numbers, return_inverse=True)
        return _worded(self.numbers, [*map(_number_word, distinct.tolist())], codes.reshape(self.shape))

    def as_numbers(self, *, is_whole: bool = False) -> Cells:
        """With the text read that is a number unless it is a label: dates, times, `T` and `F`, and a whole `1,234`."""
        if self.codes is None or not self.is_text.any():
            return self
        used = np.flatnonzero(np.bincount(self.codes[self.codes >= 0]))
        words = list(self.words) if len(used) == len(self.words) else [self.words[code] for code in used.tolist()]
        try:
            values = days = dates.days_of(words)
        except dates.Unclear as unclear:
            place = self.place(tuple(np.argwhere(self.codes == self.words.index(unclear.word))[0]))
            cause = f"'{shown(unclear.word)}'{place} {unclear.reason}."
            raise SlicStanError(cause, hint="Write dates as in 2024-03-01.") from None
        if values is None:
            values = np.array([word == "T" for word in words]) if {"T", "F"}.issuperset(words) else None
        if values is None:
            values = _grouped_integers(words) if is_whole else dates.fractions_of_day(words)
        if values is None:
            values = _with_wide_digits(words)
        if values is None:
            return self
        by_code = np.full(len(self.words) + 1, math.nan)
        by_code[used] = values
        found = replace(self, numbers=np.asarray(by_code[self.codes]), codes=None, words=(), is_ordered=False)
        return replace(found, spelling=lambda: self, is_date=days is not None)

    def items(self) -> Array:
        """As Python's own values, with None for a missing value."""
        if self.codes is None:
            return np.where(self.is_missing, np.array(None), self.numbers)
        return np.asarray(np.array([*self.words, None], object)[self.codes], object)

    def equals(self, other: Cells) -> bool:
        if self.numbers.size <= 1 and self.numbers.size == other.numbers.size:
            other = other.mapped(lambda values: values.reshape(self.shape))
        if not np.array_equal(self.numbers, other.numbers, equal_nan=True):
            return False
        return bool(np.all((self.items() == other.items())[self.is_text | other.is_text]))

    def place(self, index: tuple[int, ...]) -> str:
        """Such as " (row 3, column `x`, at line 4 of `a.csv`)"."""
        if not self.columns:
            return f" (in {self.source})" if self.source else ""
        row = index[0] if index else 0
        column = self.columns[index[1] if len(index) > 1 and len(self.columns) > 1 else 0]
        at = f", at line {self.lines[row]} of" if len(self.lines) else " of"
        return f" (row {row + 1}, column `{shown(column)}`{at} {self.source})"


def shown(text: str) -> str:
    """Short, and safe to print."""
    return escaped(text[:60]) + "..." * (len(text) > 60)


def read_number(word: str) -> float | None:
    word = word.replace("\N{MINUS SIGN}", "-")
    return float(word) if _NUMBER.fullmatch(word) else _TRUTHS.get(word.lower())


def tidied(text: str) -> str:
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip().strip("\u200b\ufeff")


def _grouped_integers(words: list[str]) -> Array | None:
    """`1,234` is whole only if its mark groups thousands. `1,000` is whole either way."""
    for mark in ",.":
        is_grouped = all(re.fullmatch(rf"-?(?:0|[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})*)", word) for word in words)
        if is_grouped and any(mark in word and not word.endswith("000") for word in words):
            return np.array([float(word.replace(mark, "")) for word in words])
    return None


def _with_wide_digits(words: list[str]) -> Array | None:
    """As East Asian keyboards type them."""
    values = []
    for word in words:
        if (value := read_number(word.translate(_NARROW))) is None:
            return None
        values.append(value)
    return None if all(map(str.isascii, words)) else np.array(values)


def _is_number(item: object) -> bool:
    return isinstance(item, (numbers.Real, np.bool_)) or type(item).__name__ == "Decimal"


def _number_word(number: Any) -> str:
    """Empty for NaN. A whole number has all its digits, and no point."""
    value = _as_float(number)
    if value.is_integer():
        return str(int(number))
    return "" if math.isnan(value) else short if float(short := f"{value:.15g}") == value else repr(value)


def _worded(values: Array, words: Sequence[str], codes: Array) -> Cells:
    """Cells that are spelt `words[codes]`. Words may repeat, and an empty one is a missing value."""
    places = {word: at for at, word in enumerate(dict.fromkeys(filter(None, words)))}
    return Cells(values, np.asarray(np.array([*[places.get(word, -1) for word in words], -1])[codes]), tuple(places))


def from_distinct(
    items: Sequence[Any], codes: Array, read: NumberReader | None = None, missing: Collection[str] = MISSING_WORDS
) -> Cells:
    """Cells that are `items[codes]`, with -1 for a missing value.

    In a file everything is text, so with `read`, text that only spells numbers is numbers.
    """
    if dates.are_plain_iso(items):
        return Cells(np.full(np.shape(codes), math.nan), np.asarray(codes, int), tuple(items))
    values, words = [], []
    has_text = False
    for item in items:
        if isinstance(item, datetime.timedelta):
            item = item / dates.DAY
        if type(item) is not str and _is_number(item):
            value = _as_float(item)
            word = str(item) if isinstance(item, (bool, np.bool_)) and read else _number_word(item)
        else:
            word = _text_word(item)
            word = "" if word in missing else word
            number = (read or read_number)(word)
            value = math.nan if number is None else number
            has_text |= bool(word) and (number is None or not (read or math.isinf(number)))
        values.append(value)
        words.append(word)
    found = np.asarray(np.array([*values, math.nan])[codes])
    if not has_text:
        return Cells(found, spelling=lambda: _worded(found, [_POINT_ZERO.sub("", word) for word in words], codes))
    if "NA" not in missing and "NA" in words and (among := from_distinct(items, codes, read)).is_text.sum() == 0:
        return among
    return _worded(found, words, codes)


def _text_word(item: object) -> str:
    if type(item) is str:
        return tidied(item)
    if _is_null(item):
        return ""
    if isinstance(item, datetime.date):
        return dates.iso_word(item)
    return tidied(item.decode(errors="replace") if type(item) is bytes else str(item))


def from_items(
    items: Sequence[Any], read: NumberReader | None = None, missing: Collection[str] = MISSING_WORDS
) -> Cells:
    places: dict[object, int] = {}
    try:
        codes = np.array([places.setdefault(item, len(places)) for item in items], int)
    except TypeError:
        raise Ragged from None
    return from_distinct(list(places), codes, read, missing)


def from_categories(categories: Sequence[object], codes: Array) -> Cells:
    values = from_distinct(categories, codes).numbers
    words = [
        "" if item is None else dates.iso_word(item) if isinstance(item, datetime.date) else str(item)
        for item in [_number_word(item) if isinstance(item, float) else item for item in categories]
    ]
    if "" in words and None not in categories:
        return Cells(values, codes.astype(int), tuple(words), is_ordered=True)
    return replace(_worded(values, words, codes.astype(int)), is_ordered=True)


def from_value_labels(values: Array, labels: Mapping[float, str]) -> Cells:
    """Numbers of which some have names, as in Stata and SPSS. They are categories if all that occur have one."""
    used = np.unique(values[~np.isnan(values)]).tolist()
    if not used or not labels:
        return Cells(values)
    # A named value that no row has is a category inside the scale or next to it, unlike 99 for "refused".
    first, last = used[0], used[-1]
    while first >= 1 and first - 1 in labels:
        first -= 1
    while last + 1 in labels:
        last += 1
    scale = sorted({*used, *[value for value in labels if first <= value <= last]})
    words = [tidied(labels.get(value, "")) or _number_word(value) for value in scale]
    if len(set(words)) < len(words):
        words = [f"{word} ({_number_word(value)})" for word, value in zip(words, scale, strict=True)]
    codes = np.where(np.isnan(values), -1, np.searchsorted(scale, values))
    named = Cells(values, codes, tuple(words), is_ordered=True)
    return named if all(value in labels for value in used) else Cells(values, spelling=lambda: named)


def from_array(values: Array, absent: Array | None = None) -> Cells:
    """A NumPy array of numbers, dates or durations."""
    kind = values.dtype.kind
    is_missing: Any = np.isnat(values) if kind in "mM" else np.False_ if absent is None else absent
    if kind == "M":
        distinct, codes = np.unique(values[~is_missing], return_inverse=True)
        places = np.full(values.shape, -1)
        places[~is_missing] = codes.ravel()
        return Cells(np.full(values.shape, math.nan), places, tuple(dates.iso_words(distinct)))
    found = np.array(values / np.timedelta64(1, "D") if kind == "m" else values, float)
    found[is_missing] = math.nan

    def spelling() -> Cells:
        distinct, codes = np.unique(values, return_inverse=True)
        words = [str(value) for value in distinct.tolist()]
        places = np.where(is_missing, -1, codes.reshape(values.shape))
        occurs = np.isin(np.arange(len(words)), places)
        return _worded(found, [word * bool(occurs[at]) for at, word in enumerate(words)], places)

    is_lossy = kind == "b" or (kind in "iu" and np.nanmax(np.abs(found), initial=0) >= _EXACT)
    return Cells(found, spelling=spelling if is_lossy else None)


def from_value(value: Any) -> Cells:
    """A number, text, nested lists, an array, or a series of pandas or Polars."""
    if isinstance(value, Cells):
        return value
    library = type(value).__module__.partition(".")[0]
    if library == "pandas" and hasattr(value, "dtype"):
        return _from_pandas(value)
    if library == "polars" and hasattr(value, "to_list"):
        return _from_polars(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.array(None), value.data)
    try:
        values = np.asarray(value)
    except ValueError:
        raise Ragged from None
    if values.dtype.kind in "biumM" or (values.dtype.kind == "f" and not _has_long_ids(value, values)):
        return from_array(values)
    items = np.asarray(value, object)
    if any(isinstance(item, (set, frozenset, list, tuple, dict, complex)) for item in items.flat):
        raise Ragged
    return from_items(items.ravel().tolist()).mapped(lambda flat: flat.reshape(items.shape))


def _has_long_ids(value: Any, values: Array) -> bool:
    """Whether NumPy may have made reals of a list's long integers, as it does beside a NaN."""
    return isinstance(value, (list, tuple)) and bool(np.any(np.abs(values) > _EXACT))


def _from_pandas(series: Any) -> Cells:
    if series.dtype.name == "category":
        array = getattr(series, "array", series)
        return from_categories(list(array.categories), np.asarray(array.codes))
    if series.dtype.kind == "f":
        return Cells(np.array(series.to_numpy(float, na_value=np.nan)))
    if series.dtype.kind in "biu":
        exact = {"b": bool, "i": np.int64, "u": np.uint64}[series.dtype.kind]
        return from_array(series.to_numpy(exact, na_value=0), np.asarray(series.isna()))
    if series.dtype.kind in "mM" and isinstance(series.dtype, np.dtype):
        return from_array(series.to_numpy())
    try:
        codes, distinct = series.factorize()
    except TypeError:
        return from_value(series.tolist())
    return from_distinct(list(distinct), codes)


def _from_polars(series: Any) -> Cells:
    if type(series.dtype).__name__ == "Enum":
        return from_categories(list(series.dtype.categories), series.to_physical().cast(int).fill_null(-1).to_numpy())
    if series.dtype.is_integer() and "128" not in str(series.dtype):
        return from_array(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return from_value(series.cast(float).to_numpy() if series.dtype.is_numeric() else series.to_list())


def _is_null(item: object) -> bool:
    pandas = sys.modules.get("pandas")
    return item is None or (pandas is not None and (item is pandas.NA or item is pandas.NaT))


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf
