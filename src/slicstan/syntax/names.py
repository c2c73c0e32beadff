"""Unique names inside the compiler: a readable stem, `#`, and a serial number."""

from collections.abc import Container
from itertools import count


class Names:
    def __init__(self) -> None:
        self._serial = 0

    def fresh(self, name: str) -> str:
        self._serial += 1
        return f"{stem(name)}#{self._serial}"


def stem(name: str) -> str:
    return name.partition("#")[0]


def first_free(name: str, taken: Container[str], suffix: str = "", start: int = 1) -> str:
    """`name`, or else `name_2`, `name_3` and so on, each followed by `suffix`. Those before `start` are not tried."""
    numbered = (name if number == 1 else f"{name.rstrip('_')}_{number}" for number in count(start))
    return next(candidate + suffix for candidate in numbered if candidate + suffix not in taken)
