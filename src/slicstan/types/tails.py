"""The tails that censoring needs and Stan lacks, as functions. They are parsed, and not yet checked."""

from __future__ import annotations

from slicstan.syntax.expressions import Call, Truncated
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function
from slicstan.types.distributions import distribution_of
from slicstan.types.signatures import builtin_names
from slicstan.types.truncation import parsed_function, truncated_family

_NEVER = "negative_infinity()"
# Stan has only its `_cdf`, whose complement is 0 far out in the tail.
_LOGLOGISTIC = {
    "lccdf": "y <= 0 ? 0.0 : -log1p_exp(a2 * (log(y) - log(a1)))",
    "lcdf": f"y <= 0 ? {_NEVER} : -log1p_exp(a2 * (log(a1) - log(y)))",
}


def supplied_tail(density: Call, suffix: str) -> Function | None:
    """For a built-in density of scalars. `suffix` is `lcdf` or `lccdf`."""
    facts = distribution_of(density.name)
    args = [f"a{number}" for number in range(1, len(density.args))]
    if facts and facts.link and f"{facts.link.plain}_{suffix}" in builtin_names():
        plain, position, inverse = facts.link
        args[position - 1] = f"{inverse}({args[position - 1]})"
        return _function(f"{facts.name}_{suffix}", density, f"{plain}_{suffix}(y | {', '.join(args)})")
    if facts and facts.name == "loglogistic":
        return _function(f"loglogistic_{suffix}", density, _LOGLOGISTIC[suffix])
    return None


def truncated_tail(term: Truncated, suffix: str) -> Function:
    """That of the truncated distribution. It takes the term's children, and needs no more than truncation does."""
    name, _, kind = stem(term.density.name).rpartition("_")
    given = "".join(f", a{number}" for number in range(1, len(term.density.args)))
    below = "low - 1" if kind == "lpmf" else "low"
    to_y, to_low, to_high = (f"{name}_lcdf({point}{given})" for point in ("y", below, "high"))
    is_upper = suffix == "lccdf"
    ends = "".join(f", {end.type} {side}" for side, end in (("low", term.lower), ("high", term.upper)) if end)
    title, real = f"{truncated_family(term)}_{suffix}", "f" * (kind == "lpdf")
    if not (term.upper if is_upper else term.lower):  # Without a branch, these can be vectorised.
        point, limit = (f"{real}max(y, {below})", below) if is_upper else (f"{real}min(y, high)", "high")
        value = f"{name}_{suffix}({point}{given}) - {name}_{suffix}({limit}{given})"
        return _function(title, term.density, value, ends)
    if term.lower and term.upper:
        part = f"{to_high}, {to_y}" if is_upper else f"{to_y}, {to_low}"
        value = f"log_diff_exp({part}) - log_diff_exp({to_high}, {to_low})"
    else:
        value = f"{to_y} - {to_high}" if term.upper else f"{name}_lccdf(y{given}) - {name}_lccdf({below}{given})"
        value = f"log1m_exp({value})"
    first, last = ("0.0", _NEVER) if is_upper else (_NEVER, "0.0")
    value = f"y <= {below} ? {first} : " * bool(term.lower) + f"y >= high ? {last} : " * bool(term.upper) + value
    return _function(title, term.density, value, ends)


def _function(name: str, density: Call, value: str, more: str = "") -> Function:
    outcome = "int" if stem(density.name).endswith("_lpmf") else "real"
    args = "".join(f", {arg.type} a{number}" for number, arg in enumerate(density.args[1:], 1))
    return parsed_function(f"real {name}({outcome} y{args}{more}) {{ return {value}; }}")
