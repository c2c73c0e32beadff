"""The text that `explain` prints."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from slicstan.depth import with_deep_stack
from slicstan.errors import printable
from slicstan.explain.account import Account, Variable, account_of
from slicstan.explain.outcomes import Outcome, opaque_terms_of, outcomes_of
from slicstan.explain.placement import BLOCKS
from slicstan.imports.call_sites import users_place
from slicstan.lowering.context import Decision
from slicstan.pipeline import Compiled
from slicstan.source import Span

_WIDTH = 110
_LONGEST_STATEMENT = 70
_MARKS = {block: "".join(word[0] for word in block.upper().split()) for block in BLOCKS}


@with_deep_stack
def explanation(compiled: Compiled) -> str:
    account = account_of(compiled)
    sections = {
        "Where each line runs": _listing(account),
        "Variables": _variables(account),
        "Axes": _axes(account),
        "Terms of the density": _terms(account),
        "Outcomes": _outcomes(outcomes_of(compiled)),
        "Likelihood that is not understood": [
            line for each in opaque_terms_of(compiled) for line in _entry(_place(account, each.span), each.text)
        ],
        "Computed for every gradient": [line for each in account.variables for line in _reason(account, each)],
        "Inferred bounds": _decisions(account, account.bounds),
        "Rewrites made": _decisions(account, [each for each in account.rewrites if each.is_applied]),
        "Rewrites declined": _decisions(account, [each for each in account.rewrites if not each.is_applied]),
        "Warnings": [line for each in account.warnings for line in _entry(_place(account, each.span), each.message)],
    }
    parts = [
        "\n".join([title, *[f"  {line}".rstrip() for line in lines]]) for title, lines in sections.items() if lines
    ]
    if account.depends_on_data:
        parts.append("This is the program for any data. Sampling looks at the data, and may choose other rewrites.")
    if account.is_for_data:
        parts.append("This is the program that is sampled with these data.")
    return "\n\n".join(parts or ["The program is empty."]) + "\n"


def _listing(account: Account) -> list[str]:
    lines = account.source.text.rstrip().split("\n") if account.source.text.strip() else []
    used = [block for block in BLOCKS if any(block in blocks for blocks in account.lines.values())]
    rows = [", ".join(f"{_MARKS[block]} {block}" for block in used), ""] if used else []
    for number, line in enumerate(lines, 1):
        marks = [_MARKS[b] if b in account.lines.get(number, ()) else " " * len(_MARKS[b]) for b in used]
        rows.append(f"{' '.join(marks)} {number:>{len(str(len(lines))) + 1}} | {printable(line.expandtabs(4))}")
    return rows


def _variables(account: Account) -> list[str]:
    rows = [
        (str(each.span.line), each.name, each.role, str(each.level), ", ".join(each.blocks) or "none")
        for each in account.variables
    ]
    return _table([("line", "name", "role", "level", "block"), *rows]) if rows else []


def _axes(account: Account) -> list[str]:
    rows = [
        (str(each.span.line), each.name, ", ".join(axis or "?" for axis in each.axes), each.values_in or "")
        for each in account.variables
        if any(each.axes) or each.values_in
    ]
    heads = ("line", "name", "lies on", "points into" * any(row[-1] for row in rows))
    return _table([heads, *rows]) if rows else []


def _terms(account: Account) -> list[str]:
    rows = []
    for term in account.terms:
        notes = [term.form] * (term.form != "density") + ["truncated"] * term.is_truncated
        form = ", ".join(filter(None, [term.distribution, *notes, term.weight and f"times {term.weight}"]))
        rows.append((str(term.span.line), _shortened(term.of or ""), _shortened(form), ", ".join(term.reads)))
    return _table([("line", "of", "form", "reads"), *rows]) if rows else []


def _outcomes(outcomes: list[Outcome]) -> list[str]:
    rows = [(str(each.span.line), each.name, ", ".join(each.parts)) for each in outcomes]
    return _table([("line", "name", "understood as"), *rows]) if rows else []


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].rjust(widths[0]), *map(str.ljust, row[1:], widths[1:])]) for row in rows]


def _reason(account: Account, variable: Variable) -> list[str]:
    reason = variable.reason
    if reason is None:
        return []
    steps = list(reason.chain)
    if reason.statement:
        call = users_place(reason.statement)
        steps.append(f"{_shortened(call.text)} ({_place(account, call)})")
    return _entry(variable.name, reason.text) + [f"    {' -> '.join(steps)}"] * bool(steps)


def _shortened(code: str) -> str:
    code = " ".join(printable(code).split()).removesuffix(";")
    return code if len(code) <= _LONGEST_STATEMENT else f"{code[: _LONGEST_STATEMENT - 4]} ..."


def _decisions(account: Account, decisions: Iterable[Decision]) -> list[str]:
    lines = []
    for decision in decisions:
        head = [_place(account, decision.span), decision.topic * (decision.topic != "bounds")]
        lines += _entry(", ".join(filter(None, head)), decision.text)
    return lines


def _place(account: Account, span: Span) -> str:
    if span.source is account.source:
        return f"line {span.line}"
    return f"{span.source.name}:{span.line}" if span.source.text else ""


def _entry(head: str, text: str) -> list[str]:
    whole = printable(f"{head}: {text}" if head else text)
    return textwrap.wrap(whole, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
