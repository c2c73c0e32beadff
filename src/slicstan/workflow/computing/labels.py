"""Labels in further statements, as in `level["Bern"]`. Each stands for an int, and its use shows its axis."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from slicstan.analysis.axes import POINTING, Axis
from slicstan.data.labels import listed, near_labels, respelt
from slicstan.errors import SlicStanError, warn
from slicstan.pipeline import Compiled
from slicstan.source import Source
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Index, Literal, subexpressions
from slicstan.syntax.lexer import Token
from slicstan.syntax.names import first_free

_WITH_STRINGS = ("print", "reject", "fatal_error", "profile")
Labels = Mapping[str, Sequence[str]]


def with_names_for_labels(tokens: list[Token], taken: Collection[str]) -> tuple[list[Token], dict[str, Token]]:
    """The tokens with a new name in place of each string that is a label, and the strings by those names."""
    result, labels, openers = list(tokens), dict[str, Token](), list[str]()
    for at, token in enumerate(tokens):
        before, after = tokens[at - 1].text if at else "", tokens[at + 1].text if tokens[at + 1 :] else ""
        if token.text in ("(", "[", "{"):
            openers.append(before if token.text == "(" else token.text)
        elif token.text in (")", "]", "}") and openers:
            openers.pop()
        is_message = bool(openers) and openers[-1] in _WITH_STRINGS and before in ("(", ",") and after in (",", ")")
        if token.type == "STRING" and before != "import" and not is_message:
            name = first_free("label", {*taken, *labels})
            result[at], labels[name] = Token("NAME", name, token.span), token
    return result, labels


def code_of(name: str, token: Token, compiled: Compiled, labels: Labels) -> int:
    word, axes = token.text[1:-1], compiled.axes
    uses, axis = axes.uses(name), axes.values_in(name)
    if axis is None or not uses or any(use.kind not in POINTING or use.shift != 0 for use in uses):
        cause = f"The label {token.text} can stand only as an index, or in a comparison with a value that has labels."
        raise SlicStanError(cause, token.span)
    if not (own := _labels_of(axis, labels)):
        raise SlicStanError(
            f"{token.text} is an index along an axis that has no labels.", token.span, hint="Give a number."
        )
    if (spelt := respelt([word], own)[0]) not in own:
        near = near_labels([word], own).get(word)
        hint = f"Did you mean '{near}'?" if near else f"The labels are {listed(own)}."
        raise SlicStanError(f"There is no label {token.text} along `{axis}`.", token.span, hint=hint)
    return own.index(spelt) + 1


def warn_of_numbers_as_labels(compiled: Compiled, source: Source, labels: Labels) -> None:
    """`effect[2]` is the second effect, also where one group is called 2."""
    for expr in subexpressions(*st.all_expressions(compiled.elaborated)):
        if not (isinstance(expr, Index) and expr.span.source is source):
            continue
        for index, axis in zip(expr.indices, compiled.axes.of(expr.base), strict=False):
            own = _labels_of(axis, labels) if axis and isinstance(index, Literal) else ()
            if isinstance(index, Literal) and index.text in own and own.index(index.text) + 1 != index.value:
                place = f"In line {expr.span.line}, the index {index.text} is a place along `{axis}`, and not its label"
                warn(f"{place} '{index.text}'. For the label, write \"{index.text}\".")


def _labels_of(axis: Axis, labels: Labels) -> Sequence[str]:
    found = {tuple(labels[name]) for name in (axis.name, *axis.size_names) if name in labels}
    return found.pop() if len(found) == 1 else ()
