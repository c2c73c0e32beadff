"""The verdict on each parameter of a fit, from testing its draws against the program."""

from __future__ import annotations

from html import escape
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import counted

if TYPE_CHECKING:
    import pandas as pd

FALSE_ALARM_RATE = 0.001
"""For all scalars together."""
PASSED, FAILED, UNTESTED = "passed", "failed", "does not apply"
_MOST_NAMED, _MOST_ROWS = 8, 40
_OF_SPREAD = "too wide", "too narrow"


class Tested(NamedTuple):
    """The tests of some scalars. With right draws each score is standard normal, or smaller."""

    names: list[str]
    location: Array
    spread: Array
    """Negative if the draws are too wide."""
    obstacles: list[str]
    """For each scalar, why its scores mean nothing. Empty if they count."""
    repeats: int
    """How many tests each pair of scores is the largest of."""
    is_pooled: bool = False
    """A test of a whole variable, after that of its elements. It is shown only if it alone fails."""

    @staticmethod
    def untested(names: list[str], obstacle: str) -> Tested:
        unknown = np.full(len(names), np.nan)
        return Tested(names, unknown, unknown, [obstacle] * len(names), 0)

    @staticmethod
    def impossible(names: list[str]) -> Tested:
        return Tested(names, np.full(len(names), np.inf), np.zeros(len(names)), [""] * len(names), 0)


class Row(NamedTuple):
    variable: str
    z: float
    verdict: str
    reason: str


class Verification:
    """Whether a fit's draws come from the posterior of its program. `threshold` is the largest `z` that passes."""

    def __init__(self, tests: list[Tested], obstacle: str = "") -> None:
        count = sum(test.repeats * len(test.names) for test in tests)
        self.threshold = -NormalDist().inv_cdf(FALSE_ALARM_RATE / max(count, 1) / 2)
        self._obstacle = obstacle
        self._rows: list[Row] = []
        has_failed = False
        for test in tests:
            rows = self._judged(test)
            self._rows += [row for row in rows if not test.is_pooled or (row.verdict == FAILED and not has_failed)]
            has_failed = any(row.verdict == FAILED for row in rows)

    @property
    def passed(self) -> bool:
        """Whether every parameter was tested, and none failed."""
        return bool(self._rows) and all(row.verdict == PASSED for row in self._rows)

    @property
    def failed(self) -> list[str]:
        """The scalars that failed, worst first. If there are none and `passed` is false, the test did not apply."""
        return [row.variable for row in self._ordered if row.verdict == FAILED]

    def summary(self) -> pd.DataFrame:
        """One row for each scalar: its largest `z`, its verdict, and the reason if it did not pass."""
        import pandas as pd

        return pd.DataFrame(self._rows, columns=Row._fields).set_index("variable")

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Verification: {' '.join(self._findings)}>"

    def _repr_html_(self) -> str:
        import pandas as pd

        table = pd.DataFrame(self._ordered[:_MOST_ROWS], columns=Row._fields).set_index("variable")
        findings = "".join(f"<p>{escape(text)}</p>" for text in self._findings)
        return f"<div>{findings}{table.to_html(float_format='{:.1f}'.format, na_rep='')}</div>"

    def _judged(self, test: Tested) -> list[Row]:
        rows = []
        for name, location, spread, obstacle in zip(*test[:4], strict=True):
            z = float(np.maximum(abs(location), abs(spread)))
            if obstacle or np.isnan(z):
                rows.append(Row(name, np.nan, UNTESTED, obstacle or "its statistics are not finite"))
            elif z <= self.threshold:
                rows.append(Row(name, z, PASSED, ""))
            else:
                reason = "shifted" if abs(location) >= abs(spread) else _OF_SPREAD[int(spread > 0)]
                rows.append(Row(name, z, FAILED, "some draws are impossible" if np.isinf(z) else reason))
        return rows

    @property
    def _ordered(self) -> list[Row]:
        """Worst first."""
        return sorted(self._rows, key=lambda row: ((FAILED, UNTESTED, PASSED).index(row.verdict), -np.fmax(row.z, 0)))

    @property
    def _findings(self) -> list[str]:
        """The overall verdict first."""
        if self.passed:
            largest = max(row.z for row in self._rows)
            scope = counted(len(self._rows), "test")
            return [f"Passed: the draws fit the program. The largest z in {scope} is {largest:.1f}."]
        obstacles: dict[str, list[str]] = {}
        for row in self._rows:
            if row.verdict == UNTESTED:
                obstacles.setdefault(row.reason, []).append(row.variable)
        if self._obstacle:
            return [f"The test does not apply: {self._obstacle}."]
        found = [f"Failed: the draws do not fit the program in {_listed(self.failed)}."] if self.failed else []
        found += [f"The test does not apply to {_listed(names)}: {reason}." for reason, names in obstacles.items()]
        others = sum(row.verdict == PASSED for row in self._rows)
        return found + [f"{counted(others, 'other')} passed."] * bool(others)


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(f"`{name}`" for name in names[:_MOST_NAMED]) + f" and {rest:,} more" * (rest > 0)
