"""Where the tokens of one statement have spaces between them, and where a long line may be broken."""

from __future__ import annotations

from dataclasses import dataclass

from slicstan.syntax.lexer import Token
from slicstan.syntax.operators import CONDITIONAL, POSTFIX, PRECEDENCE

OPENERS, CLOSERS = ("(", "[", "{"), (")", "]", "}")
_OPERAND_ENDS = ("NAME", "NUMBER", "MEMBER", "TARGET", "QUOTE", "RPAR", "RSQB", "RBRACE")
_TAKE_BRACKETS = (*_OPERAND_ENDS, "TYPE", "TUPLE", "ARRAY", "MESSAGE", "CENSORED")


class Word:
    def __init__(self, token: Token) -> None:
        self.kind, self.text, self.span = token
        self.has_space = True
        """Before it."""
        self.starts_line = False
        self.tightness: tuple[int, int] | None = None
        """If a line may start with it: how deep in brackets it is, and how tightly it is bound to the word before."""


@dataclass
class _Bracket:
    closer: str
    open_tests: int = 0
    """How many `?` still wait for their `:`."""
    has_content: bool = False


def spaced(words: list[Word]) -> list[Word]:
    brackets = [_Bracket("")]
    previous, is_glued, takes_bracket = None, False, False
    for word in words:
        inner, text = brackets[-1], word.text
        before = previous.kind if previous else ""
        closes, opens_type = text == inner.closer, text == "<" and before == "TYPE"
        is_prefix = text in ("-", "+", "!") and before not in _OPERAND_ENDS
        is_tight = opens_type or (text == ":" and not inner.open_tests) or (text == "=" and inner.closer == ">")
        is_suffix = closes or text in (",", ";", "'") or word.kind == "MEMBER" or (text in "([" and takes_bracket)
        if before == "COMMA":
            word.has_space = inner.has_content if text in ",]" else not closes
        else:
            word.has_space = not (is_glued or is_tight or is_suffix)
        if previous:
            word.starts_line = "\n" in word.span.source.text[previous.span.end : word.span.start]
            if word.has_space and inner.closer != ">" and (joint := _joint(previous, word, is_prefix)):
                word.tightness = len(brackets) + joint[0], joint[1]
        inner.open_tests += (text == "?") - (text == ":" and not is_tight)
        inner.has_content |= text != ","
        if closes:
            brackets.pop()
        elif text in OPENERS or opens_type:
            brackets.append(_Bracket(">" if opens_type else CLOSERS[OPENERS.index(text)]))
        previous, is_glued = word, text in OPENERS or is_tight or is_prefix
        takes_bracket = closes or word.kind in _TAKE_BRACKETS
    return words


def _joint(previous: Word, word: Word, is_prefix: bool) -> tuple[int, int] | None:
    """A line ends after a comma, and starts with an operator. A break at `=` or `~` is as bad as one in brackets."""
    if previous.text in (",", "|") and word.text not in ",]":
        return 0, 0
    if previous.text == "=" or previous.kind == "COMPOUND" or word.text == "~" or word.kind == "CENSORED":
        return 1, POSTFIX
    if word.text in ("?", ":"):
        return 0, CONDITIONAL
    return (0, PRECEDENCE[word.text]) if word.text in PRECEDENCE and not is_prefix else None
