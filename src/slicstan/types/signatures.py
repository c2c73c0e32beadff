"""The signatures of Stan's built-in functions.

A line of `signatures.txt` is a name and its overloads. `v,r,i1,r` takes a vector, a real and a
one-dimensional array of ints, and gives a real. `m+v` is a tuple. A name without overloads takes a
function: see `solvers.py`.
"""

from collections.abc import KeysView
from functools import cache
from pathlib import Path

from slicstan.syntax.types import Type, tuple_of

TABLE = Path(__file__).with_name("signatures.txt")
ABBREVIATIONS = {"i": "int", "r": "real", "v": "vector", "w": "row_vector", "m": "matrix", "c": "complex"}
ABBREVIATIONS |= {letter.upper(): f"complex_{ABBREVIATIONS[letter]}" for letter in "vwm"}
DENSITY_SUFFIXES = ("_lpdf", "_lpmf")
CONDITIONED_SUFFIXES = (*DENSITY_SUFFIXES, "_cdf", "_lcdf", "_lccdf")

FLATTENINGS = ("to_vector", "to_row_vector", "to_array_1d")
SIZE_QUERIES = ("size", "rows", "cols", "num_elements")
Overloads = dict[tuple[Type, ...], Type]


def builtin_names() -> KeysView[str]:
    return _table().keys()


@cache
def overloads(name: str) -> Overloads:
    """The result type for each list of argument types."""
    signatures = [[_type(code) for code in signature.split(",")] for signature in _table().get(name, "").split()]
    return {tuple(types[:-1]): types[-1] for types in signatures}


@cache
def stan_result(name: str, given: tuple[Type, ...]) -> Type | None:
    """The type that Stan itself gives a call: it promotes ints, and converts nothing else."""
    if given in overloads(name):
        return overloads(name)[given]
    matches = [
        (sum(map(promotion_steps, given, wanted)), result)
        for wanted, result in overloads(name).items()
        if len(wanted) == len(given) and all(a == b or promotes(a, b) for a, b in zip(given, wanted, strict=True))
    ]
    return min(matches)[1] if matches else None


def promotes(given: Type, wanted: Type) -> bool:
    """From int to real to complex, and member by member in a tuple."""
    if given.rank != wanted.rank or given == wanted:
        return False
    if given.members:
        pairs = zip(given.members, wanted.members, strict=False)
        return len(given.members) == len(wanted.members) and all(a == b or promotes(a, b) for a, b in pairs)
    if wanted.is_complex:
        return given.kind not in ("void", "function") and given.as_complex == wanted
    return given.kind == "int" and wanted.kind == "real"


def promotion_steps(given: Type, wanted: Type) -> int:
    if given.members:
        return sum(map(promotion_steps, given.members, wanted.members))
    return (given.kind == "int" != wanted.kind) + 2 * (wanted.is_complex and not given.is_complex)


@cache
def _table() -> dict[str, str]:
    lines = TABLE.read_text(encoding="ascii").splitlines()[1:]
    return {name: rest for name, _, rest in (line.partition(" ") for line in lines)}


@cache
def _type(code: str) -> Type:
    if "+" in code:
        return tuple_of(map(_type, code.split("+")))
    return Type(ABBREVIATIONS[code[0]], int(code[1:] or 0))
