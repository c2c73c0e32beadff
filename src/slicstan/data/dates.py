"""Text that spells dates and times, as days since 1970-01-01."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from slicstan.engines.base import Array

DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december".split()
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?", re.ASCII)
_ZEROS = str.maketrans("123456789", "0" * 9)
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_DATES = [
    re.compile(date + _CLOCK, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<other>\d\d?)\2(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})[- /]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)
_Parts = dict[str, str | None]


class Unclear(Exception):
    """Dates that have no reading, or two."""

    def __init__(self, word: str, reason: str) -> None:
        self.word, self.reason = word, reason


def are_plain_iso(words: Sequence[Any]) -> bool:
    if not (words and isinstance(words[0], str) and _PLAIN_ISO.fullmatch(words[0])):
        return False
    try:
        # A million times have few shapes, once all digits are one.
        shapes = "\n".join(words).translate(_ZEROS)
    except TypeError:
        return False
    first = shapes[: len(words[0])]
    if shapes + "\n" == (first + "\n") * len(words):
        return True
    return shapes.count("\n") == len(words) - 1 and all(map(_PLAIN_ISO.fullmatch, set(shapes.split("\n"))))


def days_of(words: Sequence[str]) -> Array | None:
    """None if the first word is no date. The words are one column, so they all have day and month in one order."""
    if are_plain_iso(words):
        with suppress(ValueError):
            return np.asarray(np.array(words, "datetime64[us]").astype(float) / 86_400e6)
    if not words or not _parts(words[0]):
        return None
    dates = {}
    for word in words:
        if (parts := _parts(word)) is None:
            raise Unclear(word, "is no date, as other cells are")
        if len(parts["year"] or "") < 4:
            raise Unclear(word, "has a year without its century")
        dates[word] = parts
    for word, parts in dates.items():
        if bool(parts["zone"]) != bool(dates[words[0]]["zone"]):
            raise Unclear(word, "is among times of which only some have a time zone")
    if all("day" not in parts and "first" not in parts and _is_season(parts) for parts in dates.values()):
        raise Unclear(words[0], "may be a month or a span of two years")
    day_first, month_first = (
        np.array([_days(parts, is_day_first=order) for parts in dates.values()]) for order in (True, False)
    )

    def first(mask: Array) -> str:
        return words[int(np.argmax(mask))]

    fitting = [days for days in (day_first, month_first) if not np.isnan(days).any()]
    if len(fitting) == 2 and (differ := day_first != month_first).any():
        raise Unclear(first(differ), "may have its day or its month first, and no other cell shows which")
    if fitting:
        return fitting[0]
    if (neither := np.isnan(day_first) & np.isnan(month_first)).any():
        raise Unclear(first(neither), "is no date in the calendar")
    other = first(np.isnan(month_first))
    raise Unclear(first(np.isnan(day_first)), f"has its month first, where '{other}' has its day first")


def fractions_of_day(words: Sequence[str]) -> Array | None:
    """Of times such as `18:30:00`. Without its seconds, a time may be minutes and seconds."""
    times = []
    for word in words:
        if not (match := _TIME_OF_DAY.fullmatch(word)):
            return None
        times.append(int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3]))
    return np.asarray(np.array(times) / 86_400)


def in_time_order(words: Collection[str]) -> list[str] | None:
    """None unless they are dates with one reading."""
    listed = sorted(words)
    with suppress(Unclear):
        if (days := days_of(listed)) is not None:
            return [listed[at] for at in np.argsort(days, kind="stable")]
    return None


def iso_words(moments: Array) -> list[str]:
    """For NumPy's dates. Each is as short as it can be, so that a date has one label whatever its type."""
    words = np.datetime_as_string(moments.astype("datetime64[us]")).tolist()
    return [word.removesuffix(".000000").removesuffix("T00:00:00").replace("T", " ") for word in words]


def iso_word(moment: datetime.date) -> str:
    if isinstance(moment, datetime.datetime) and moment.tzinfo:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return str(moment).removesuffix(" 00:00:00")


def _parts(word: str) -> _Parts | None:
    return next((match.groupdict() for pattern in _DATES if (match := pattern.fullmatch(word))), None)


def _is_season(parts: _Parts) -> bool:
    return (int(parts["year"] or 0) + 1) % 100 == int(parts["month"] or 0)


def _days(parts: _Parts, *, is_day_first: bool) -> float:
    """NaN if there is no such moment."""
    day, month = parts.get("day") or "1", parts.get("month") or ""
    if "first" in parts:
        day, month = (parts["first"] or "", parts["other"] or "")[:: 1 if is_day_first else -1]
    named = [at for at, name in enumerate(_MONTHS, 1) if name.startswith(month.lower())]
    hour, second = int(parts["hour"] or 0), float((parts["second"] or "0").replace(",", "."))
    if second >= 61 or (parts["half"] and not 1 <= hour <= 12):
        return np.nan
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    zone = (parts["zone"] or "Z").replace(":", "").ljust(5, "0")
    ahead = 0 if zone[0].isalpha() else int(zone[0] + "1") * (int(zone[1:3]) * 3600 + int(zone[3:]) * 60)
    try:
        number = named[0] if named else int(month)
        moment = datetime.datetime(int(parts["year"] or 0), number, int(day), hour, int(parts["minute"] or 0))
    except ValueError:
        return np.nan
    return (moment - _EPOCH + datetime.timedelta(seconds=second - ahead)) / DAY
