"""A truncated distribution as a function of its own, for where Stan's `T[,]` cannot stand."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from slicstan.source import NOWHERE, Source
from slicstan.syntax.expressions import Truncated
from slicstan.syntax.names import stem
from slicstan.syntax.parser import parse
from slicstan.syntax.statements import Function
from slicstan.syntax.types import REAL, Type

LogMass = Callable[[list[str], str | None, str | None], str]
"""From the text of scalar arguments and of two limits, that of the log probability above one and up to the other."""


def truncated_family(term: Truncated) -> str:
    """Such as `normal_from`: how the names of the truncated distribution's functions start."""
    limits = "between" if term.lower and term.upper else "from" if term.lower else "up_to"
    return f"{stem(term.density.name).rpartition('_')[0]}_{limits}"


def truncated_function(term: Truncated, log_mass: LogMass | None = None) -> Function:
    """Parsed, and not yet checked. It takes the term's children, and with `log_mass` the rows of any container."""
    name, _, suffix = stem(term.density.name).rpartition("_")
    outcome, *types = (arg.type for arg in term.density.args)
    outcome = REAL.array(outcome.rank) if outcome.kind == "int" and suffix == "lpdf" else outcome
    args = {f"a{number}": base for number, base in enumerate(types, 1)}
    ends = {side: end.type for side, end in (("low", term.lower), ("high", term.upper)) if end}
    signature = ", ".join(f"{base} {arg}" for arg, base in {"y": outcome, **args, **ends}.items())
    tests = {"low": "min(y) < low", "high": "max(y) > high"} if outcome.axes else {"low": "y < low", "high": "y > high"}
    containers = [arg for arg, base in args.items() if base.axes]
    # With two limits the mass is a difference, so Stan's vectorised functions cannot give it.
    is_copied = bool(log_mass and containers)
    is_looped = is_copied or (len(ends) == 2 and bool(containers) and not term.density.is_user)
    copies, each = (
        row_by_row(args) if is_copied else ("", [arg + "[i]" * (is_looped and arg in containers) for arg in args])
    )
    given = "".join(f", {arg}" for arg in each)
    below = "low - 1" if suffix == "lpmf" else "low"
    mass = f"{name}_lcdf(high{given})" if term.upper else f"{name}_lccdf({below}{given})"
    if len(ends) == 2:
        mass = f"log_diff_exp({mass}, {name}_lcdf({below}{given}))"
    if log_mass:
        mass = f"({log_mass(each, below if term.lower else None, 'high' if term.upper else None)})"
    repeat = f"for (i in 1:{'count' if is_copied else f'size({containers[0]})'})" if is_looped else ""
    title = f"{truncated_family(term)}_{suffix}"
    text = f"""real {title}({signature}{", int count" * is_copied}) {{
      {copies}
      real total = {name}_{suffix}({", ".join(["y", *[arg.removesuffix("[i]") for arg in each]])});
      if ({" || ".join(tests[side] for side in ends)}) total = negative_infinity();
      else {repeat} total -= {"size(y) * " if outcome.axes and not containers else ""}{mass};
      return total;
    }}"""
    return parsed_function(text)


def row_by_row(arguments: Mapping[str, Type]) -> tuple[str, list[str]]:
    """The text that copies a function's arguments, and that of row `i` of each. The function takes their `count`.

    stanc puts an argument's expression wherever the function reads it, so a loop would work it all out each time.
    """
    copies = [f"{kind.kind}{'[count]' if kind.axes else ''} {name}_all = {name};" for name, kind in arguments.items()]
    return " ".join(copies), [f"{name}_all{'[i]' if kind.axes else ''}" for name, kind in arguments.items()]


def parsed_function(text: str) -> Function:
    """One that the compiler wrote, and so has no place in the source."""
    return parse(Source(text, NOWHERE.source.name)).functions[0]
