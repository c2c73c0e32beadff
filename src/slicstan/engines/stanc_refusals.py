"""Says why the Stan compiler of CmdStan or PyStan, stanc, refuses a program. Most often its release is too old."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from slicstan.engines.base import TITLES
from slicstan.errors import Note, SlicStanError
from slicstan.imports.call_sites import calls_to
from slicstan.source import NOWHERE, Span

Version = tuple[int, ...]
TARGET_VERSION = (2, 39)
"""The release of Stan that the compiler writes for."""

# What Stan gained after 2.35, which is the release in the oldest PyStan that we accept.
_TYPES = {
    "sum_to_zero_vector": (2, 36),
    "row_stochastic_matrix": (2, 36),
    "column_stochastic_matrix": (2, 36),
    "sum_to_zero_matrix": (2, 37),
}
_FUNCTIONS = {
    r"beta_neg_binomial(_\w+)?": (2, 36),
    r"hypergeometric_(1F0|2F1|3F2|pFq)|\w+_(constrain|unconstrain|jacobian)": (2, 37),
    r"wiener_lc?cdf_unnorm": (2, 38),
    r"yule_simon(_\w+)?|trace_dot|generate_laplace_options": (2, 39),
}
_OVERLOADS = {
    r"wiener(_lu?pdf)?": (2, 38),
    r"(lower_upper_bound|offset_multiplier)_\w+": (2, 39),
}
_HEADING = re.compile(r"(?m)^(?:Syntax|Semantic) error in '[^']*', line (\d+),.*\n(?:\s*-+\n(?s:.*?)\n\s*-+\n)?")
_UNKNOWN_NAME = re.compile(r"""(?:undeclared identifier|looking for distribution) ['"](\w+)""")
_ILL_TYPED_CALL = re.compile(r"""Ill-typed arguments supplied to function ['"](\w+)""")
_MOST_LINES = 12
_WAYS_OUT = {
    "pystan": "On Python 3.12 or later, `pip install --upgrade pystan` brings Stan {}. Or use the engine `cmdstan`,"
    " or the engine `stanli` if it runs this model.",
    "cmdstan": "Install CmdStan {} or later, or use the engine `stanli` if it runs this model.",
}


class _Lack(NamedTuple):
    feature: str
    needed: Version
    line: int


def refusal(engine: str, stan: str, origins: Sequence[Span], banner: str, report: str) -> SlicStanError:
    """`origins` has the place of each line of `stan`. stanc printed `banner` for `--version`, and then `report`."""
    found = tuple(map(int, re.findall(r"\d+", banner.partition(" v")[2])[:2]))
    title, ways_out = TITLES[engine], _WAYS_OUT[engine].format(_dotted(TARGET_VERSION))
    heading = _HEADING.search(report)
    line, reason = (int(heading[1]), report[heading.end() :]) if heading else (0, report)
    lacks = [*_new_types(stan), *_new_functions(reason, line)] if found and heading else []
    if lack := next((each for each in lacks if each.needed > found), None):
        line, notes = lack.line, []
        cause = f"{title} has Stan {_dotted(found)}, but {lack.feature} needs Stan {_dotted(lack.needed)} or later."
        hint = ways_out
    else:
        said = [each.rstrip() for each in reason.splitlines() if each.strip()] or ["nothing"]
        notes = [Note(NOWHERE, text) for text in [f"it says: {said[0]}", *said[1:_MOST_LINES]]]
        cause = f"{title}'s Stan {_dotted(found) or 'compiler'} refuses this {'statement' if line else 'program'}."
        is_old = bool(found) and found < TARGET_VERSION
        hint = f"SlicStan writes for a later release. {ways_out}" if is_old else "`model.stan` is what it was given."
    span = origins[line - 1] if 0 < line <= len(origins) else NOWHERE
    if calls := calls_to(span):
        span, notes = calls[-1], [Note(span, "this call leads here:"), *notes]
    return SlicStanError(cause, span, hint=hint, notes=notes)


def _new_types(stan: str) -> list[_Lack]:
    """An old stanc takes one for a variable, and cites some later word."""
    code = re.sub(r'"[^"\n]*"|//.*|/\*(?s:.*?)\*/', lambda text: "\n" * text[0].count("\n"), stan)
    return [
        _Lack(f"the type `{word}`", _TYPES[word], number)
        for number, line in enumerate(code.split("\n"), 1)
        for word in re.findall(r"\w+", line)
        if word in _TYPES
    ]


def _new_functions(reason: str, line: int) -> list[_Lack]:
    kinds = ((_UNKNOWN_NAME, _FUNCTIONS, "`{}`"), (_ILL_TYPED_CALL, _OVERLOADS, "this form of `{}`"))
    return [
        _Lack(words.format(name), needed, line)
        for complaint, table, words in kinds
        for name in complaint.findall(reason)
        for pattern, needed in table.items()
        if re.fullmatch(pattern, name)
    ]


def _dotted(version: Version) -> str:
    return ".".join(map(str, version))
