"""Text to a tree, by the LALR grammar in `grammar.lark`."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import lark

from slicstan.errors import SlicStanError, raise_all
from slicstan.source import Source, Span
from slicstan.syntax.builder import TreeBuilder
from slicstan.syntax.lexer import Token, tokenize, with_soft_keywords
from slicstan.syntax.nesting import check_nesting
from slicstan.syntax.statements import Program
from slicstan.syntax.syntax_errors import explain, lacks_semicolon

_MOST_ERRORS = 20


def parse(source: Source) -> Program:
    tokens, comments = tokenize(source)
    return replace(parse_tokens(tokens), comments=tuple(comments))


def parse_tokens(tokens: list[Token]) -> Program:
    tokens = _with_imports(with_soft_keywords(tokens))
    parser: Any = _parser().parse_interactive("")
    errors: list[SlicStanError] = []
    program, at = None, 0
    while program is None and len(errors) < _MOST_ERRORS:
        try:
            while at < len(tokens):
                parser.feed_token(tokens[at])
                at += 1
            program = parser.feed_eof()
        except lark.UnexpectedToken:
            accepted = set(parser.choices())
            errors.append(explain(tokens, at, accepted))
            if not lacks_semicolon(tokens, at, accepted):
                break
            # This one fault is safe to mend, so that the search for more goes on.
            source, _, end = tokens[at - 1].span
            tokens.insert(at, Token("SEMICOLON", ";", Span(source, end, end)))
        except SlicStanError as error:
            errors.append(error)
            break
    raise_all(errors)
    assert isinstance(program, Program)
    check_nesting(program)
    return program


def _with_imports(tokens: list[Token]) -> list[Token]:
    """Stan does not reserve `import`, so it is a keyword only at a statement's start and before a name or string."""
    depth = 0
    for at, token in enumerate(tokens[:-1]):
        depth += (token.text == "{") - (token.text == "}")
        following = tokens[at + 1]
        if token.text != "import" or not (following.type in ("STRING", "NAME") or following.is_keyword):
            continue
        is_first = at == 0 or tokens[at - 1].text in (";", "{", "}")
        if following.type == "STRING" or is_first:
            if depth > 0:
                raise SlicStanError("An import cannot stand inside braces.", token.span, hint="Move it to the top.")
            tokens[at] = token._replace(type="IMPORT")
            tokens[at + 1] = following._replace(type="NAME") if following.is_keyword else following
    return tokens


class _NoLexer(lark.lexer.Lexer):
    """`parse` feeds Lark its tokens."""

    def __init__(self, configuration: object) -> None:
        pass

    def lex(self, *arguments: Any) -> Any:
        return iter(())


@cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    options = {"parser": "lalr", "lexer": _NoLexer, "keep_all_tokens": True, "transformer": TreeBuilder()}
    # Building the tables takes longer than compiling a model, so Lark keeps them in the user's cache.
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "slicstan"
        folder.mkdir(parents=True, exist_ok=True)
        return lark.Lark(grammar, cache=str(folder / "parser-tables"), **options)
    return lark.Lark(grammar, **options)
