"""The output of `explain --json`. docs/explain.md describes the keys."""

from __future__ import annotations

import json
from typing import Any

from slicstan.depth import with_deep_stack
from slicstan.explain.account import TermRow, Variable, account_of
from slicstan.explain.outcomes import opaque_terms_of, outcomes_of
from slicstan.imports.call_sites import users_place
from slicstan.pipeline import Compiled
from slicstan.source import Span


@with_deep_stack
def as_json(compiled: Compiled) -> str:
    account = account_of(compiled)
    content = {
        "file": account.source.name,
        "lines": [{"line": line, "blocks": blocks} for line, blocks in account.lines.items()],
        "variables": [_variable(each) for each in account.variables],
        "terms": [_term(each) for each in account.terms],
        "outcomes": [{"name": each.name, "parts": each.parts, **_place(each.span)} for each in outcomes_of(compiled)],
        "opaque_likelihood": [{"text": each.text, **_place(each.span)} for each in opaque_terms_of(compiled)],
        "bounds": [{"text": each.text, **_place(each.span)} for each in account.bounds],
        "rewrites": [
            {"name": each.topic, "made": each.is_applied, "text": each.text, **_place(each.span)}
            for each in account.rewrites
        ],
        "depends_on_data": account.depends_on_data,
        "warnings": [{"kind": each.kind, "text": each.message, **_place(each.span)} for each in account.warnings],
    }
    return json.dumps(content, indent=1) + "\n"


def _variable(variable: Variable) -> dict[str, Any]:
    name, base, role, level, blocks, span, reason, axes, values_in = variable
    why = reason and {
        "text": reason.text,
        "chain": reason.chain,
        "statement": reason.statement and _place(users_place(reason.statement)),
    }
    described = {"name": name, "type": base, "role": role, "level": str(level), "blocks": blocks}
    return {**described, "axes": axes, "values_in": values_in, **_place(span), "why": why}


def _term(term: TermRow) -> dict[str, Any]:
    span, form, of, distribution, is_truncated, weight, reads = term
    described = {"form": form, "of": of, "distribution": distribution, "truncated": is_truncated, "weight": weight}
    return {**described, "reads": reads, **_place(span)}


def _place(span: Span) -> dict[str, Any]:
    if not span.source.text:
        return {"file": None, "line": None, "column": None}
    return {"file": span.source.name, "line": span.line, "column": span.column}
