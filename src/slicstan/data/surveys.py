"""Stata and SPSS files, through pyreadstat. It makes the values that a file declares missing NaN."""

from __future__ import annotations

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from slicstan.data import survey_process
from slicstan.data.cells import Cells, from_array, from_items, from_value_labels, shown
from slicstan.data.r_objects import Contents
from slicstan.data.tables import Table
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError

_Times = Callable[[Array, str], Array | None]
"""Makes NumPy's dates or durations of a column whose display format is one of time."""
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}


def read_stata(content: bytes, source: str, stem: str) -> Contents:
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-100:]:
        raise ValueError("its end is lost")
    return [], [_table("read_dta", _stata_times, content, source, stem)]


def read_spss(content: bytes, source: str, stem: str) -> Contents:
    return [], [_table("read_sav", _spss_times, content, source, stem)]


def _parsed(function: str, content: bytes) -> Any:
    command = [sys.executable, "-P", "-W", "ignore", survey_process.__file__, function]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(command, input=content, capture_output=True, env=environment, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said if done.returncode == 1 else "it crashes pyreadstat")
    return pickle.loads(done.stdout)


def _table(function: str, times: _Times, content: bytes, source: str, stem: str) -> Table:
    columns, kinds, forms, value_labels, missing_ranges = _parsed(function, content)
    if not all(columns):
        raise ValueError("a column has no name")
    names = list(columns)

    def is_numeric(at: int) -> bool:
        return bool(kinds[names[at]] != "string")

    def column(at: int) -> Cells:
        name = names[at]
        labels = value_labels.get(name, {})
        if not is_numeric(at):
            items = [item if isinstance(item, str) else None for item in columns[name]]
            is_distinct = len(set(labels.values())) == len(labels)
            return from_items([labels.get(item, item) for item in items] if is_distinct else items)
        values, form = np.array(columns[name], float), forms.get(name) or ""
        try:
            moments = times(values, form)
        except ValueError:
            cause = (
                f"The column `{shown(name)}` of {source} holds times in the format {shown(form)}, which is not read."
            )
            raise SlicStanError(cause, hint="Convert it to days with %td, or to clock time with %tc.") from None
        if moments is not None:
            return from_array(moments)
        declared = missing_ranges.get(name, ())
        named = {value: label for value, label in labels.items() if not isinstance(value, str)}
        return from_value_labels(
            values, {v: label for v, label in named.items() if not any(r["lo"] <= v <= r["hi"] for r in declared)}
        )

    return Table(source, names, column, stem=stem, may_hold_numbers=is_numeric)


def _since(start: str, counts: Array, unit: str) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.datetime64(start) + np.round(counts).astype(f"timedelta64[{unit}]"))


def _stata_times(values: Array, form: str) -> Array | None:
    match = re.match(r"%-?(?:t(.)|d)", form)
    if not match or (unit := match[1] or "d") in "yg":
        return None
    if unit in "dc":
        return _since("1960-01-01", values * (86_400_000 if unit == "d" else 1), "ms")
    if unit in _MONTHS_IN:
        return _since("1960-01", values * _MONTHS_IN[unit], "M")
    if unit == "w":
        # Each year has 52 weeks, and the last is longer.
        years, weeks = np.divmod(values, 52)
        return np.asarray(_since("1960", years, "Y") + (_since("1960-01-01", 7 * weeks, "D") - np.datetime64("1960")))
    raise ValueError(form)


def _spss_times(values: Array, form: str) -> Array | None:
    if re.match(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", form):
        return _since("1582-10-14", values * 1000, "ms")
    if re.match(r"[DM]?TIME", form):
        return np.asarray(_since("1970", values * 1000, "ms") - np.datetime64("1970"))
    return None
