"""Unique names inside the compiler: a readable stem, `#`, and a serial number."""

from itertools import count


class Names:
    def __init__(self) -> None:
        self._serials = count(1)

    def fresh(self, name: str) -> str:
        return f"{stem(name)}#{next(self._serials)}"


def stem(name: str) -> str:
    return name.partition("#")[0]


def first_free(name: str, taken: set[str], suffix: str = "") -> str:
    """`name`, or else `name_2`, `name_3` and so on, each followed by `suffix`."""
    candidate, number = name + suffix, 1
    while candidate in taken:
        number += 1
        candidate = f"{name.rstrip('_')}_{number}{suffix}"
    return candidate
