"""A Pygments lexer, which an entry point registers as `slicstan`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from slicstan.editor.vocabulary import (
    CENSORED,
    CONSTANTS,
    CONTROL,
    FACTOR,
    LEVELS,
    MODIFIERS,
    NAME,
    NUMBER,
    OPERATOR,
    TYPES,
)
from slicstan.types.signatures import DENSITY_SUFFIXES, builtin_names

_IMPORT = bygroups(Keyword.Namespace, Whitespace, Name.Namespace)  # type: ignore[no-untyped-call]

_CENSORED = bygroups(Whitespace, Keyword)  # type: ignore[no-untyped-call]


class SlicStanLexer(RegexLexer):
    name = "SlicStan"
    aliases: ClassVar[list[str]] = ["slicstan", "slic"]
    filenames: ClassVar[list[str]] = ["*.slic"]
    mimetypes: ClassVar[list[str]] = ["text/x-slicstan"]

    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            (CENSORED, _CENSORED),
            (r"\s+", Whitespace),
            (r"//.*", Comment.Single),
            (r"/\*[\s\S]*?(?:\*/|\Z)", Comment.Multiline),
            (r'"[^"\n]*"?', String),
            (rf"(import)(\s+)({NAME})", _IMPORT),
            (r'import(?=\s*")', Keyword.Namespace),
            (words(TYPES, suffix=r"\b"), Keyword.Type),
            (FACTOR, Keyword.Type),
            (words(LEVELS, suffix=r"\b"), Keyword.Declaration),
            (words(CONTROL, suffix=r"\b"), Keyword),
            (words(CONSTANTS, suffix=r"\b"), Keyword.Constant),
            (words(MODIFIERS, suffix=r"(?=\s*=[^=])"), Name.Attribute),
            (rf"{NAME}(?=\s*\()", Name.Function),
            (NAME, Name),
            (NUMBER, Number),
            (OPERATOR, Operator),
            (r"[()\[\]{},;|]", Punctuation),
        ]
    }

    def get_tokens_unprocessed(self, text: str, stack: Any = ("root",)) -> Iterator[tuple[int, Any, str]]:
        for at, kind, word in super().get_tokens_unprocessed(text, stack):
            is_builtin = kind is Name.Function and any(word + end in builtin_names() for end in ("", *DENSITY_SUFFIXES))
            yield at, Name.Builtin if is_builtin else kind, word
