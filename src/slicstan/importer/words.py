"""Stan text as a list of tokens that keep their spacing and comments, with includes followed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from slicstan.errors import SlicStanError
from slicstan.files import read_source
from slicstan.limits import INCLUDES, SOURCE_SIZE
from slicstan.source import Source, Span
from slicstan.syntax.lexer import CLOSERS, SOFT_KEYWORDS, WITH_HASH_COMMENTS, Token, token_of, tokenize

_INCLUDE = re.compile(r"""#include[ \t]*(?:"([^"]*)"|'([^']*)'|<([^>]*)>|(?<=[ \t])((?:(?!//|/\*)\S)+))""")


@dataclass(eq=False)
class Word:
    token: Token
    before: str = ""
    """The white space and comments ahead of it."""

    @property
    def text(self) -> str:
        return self.token.text

    @property
    def span(self) -> Span:
        return self.token.span

    @property
    def is_name(self) -> bool:
        return self.token.type == "NAME" or self.text in SOFT_KEYWORDS

    def respell(self, text: str) -> None:
        self.token = token_of(text, self.span)


def written(place: Word, *pieces: str | Sequence[Word]) -> list[Word]:
    """Words made from strings and existing words. Errors blame `place`, and spaces in the strings set the layout."""
    words: list[Word] = []
    space = ""
    for piece in pieces:
        if isinstance(piece, str):
            for text in re.findall(r" |[\w.]+|[+!=]=|\S", piece):
                if text != " ":
                    words.append(Word(token_of(text, place.span), space))
                space = " " * (text == " ")
        elif piece:
            piece[0].before = piece[0].before if piece[0].before.strip() else space
            words += piece
            space = ""
    return words


def read_words(source: Source, include_paths: Sequence[Path]) -> tuple[list[Word], str]:
    """The words, and the comments after the last one."""
    words: list[Word] = []
    before: list[str] = []
    for piece in _Includer(include_paths).pieces(source):
        if isinstance(piece, str):
            before.append(piece)
        else:
            words.append(Word(piece, "".join(before)))
            before.clear()
    return words, "".join(before)


class _Includer:
    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = folders
        self._size = self._count = 0

    def pieces(self, source: Source, within: tuple[Path, ...] = ()) -> Iterator[Token | str]:
        tokens, comments = tokenize(source, WITH_HASH_COMMENTS)
        end = 0
        by_span = {token.span: token for token in tokens}
        for span in sorted([*by_span, *comments], key=lambda span: span.start):
            yield source.text[end : span.start]
            end = span.end
            if span in by_span:
                yield by_span[span]
            elif include := _INCLUDE.match(span.text):
                yield from self._included(include, span, within)
            else:
                yield re.sub("^#+", "//", span.text)
        yield source.text[end:] + "\n"

    def _included(self, include: re.Match[str], span: Span, within: tuple[Path, ...]) -> Iterator[Token | str]:
        path = _find(include[include.lastindex or 0], span, self._folders)
        if path.resolve() in within:
            raise SlicStanError(f"`{path.name}` includes itself.", span)
        source = read_source(path)
        self._size, self._count = self._size + len(source.text), self._count + 1
        SOURCE_SIZE.require(self._size, "With this file, what is included", span)
        INCLUDES.require(self._count, "This `#include`", span)
        yield from self.pieces(source, (*within, path.resolve()))
        yield " "
        if (rest := span.text[include.end() :]).strip():
            # Blanks keep the positions in what is left of the line.
            ahead = "\n" * (span.line - 1) + " " * (span.column - 1 + include.end())
            for piece in self.pieces(Source(ahead + rest, span.source.name), within):
                yield piece if isinstance(piece, Token) else piece.strip() or " "


def _find(name: str, span: Span, folders: Sequence[Path]) -> Path:
    searched = list(dict.fromkeys([*folders, Path(span.source.name).parent]))
    # Stan reads `/a.stan` as a file in one of the folders.
    for path in [*[folder / name.lstrip("/") for folder in searched], *[Path(name)] * name.startswith("/")]:
        if os.path.isfile(path):
            return path
    hint = f"We looked in {', '.join(f'`{folder}`' for folder in searched)}. Add its folder to the include paths."
    raise SlicStanError(f"Cannot find the included file `{name}`.", span, hint=hint)


def closing(words: Sequence[Word], at: int) -> int:
    """Where the bracket at `at` closes."""
    opened: list[Word] = []
    for position in range(at, len(words)):
        word = words[position]
        if word.text in CLOSERS:
            opened.append(word)
        elif word.text in CLOSERS.values():
            if word.text != CLOSERS[opened[-1].text]:
                break
            opened.pop()
            if not opened:
                return position
    last = opened[-1]
    raise SlicStanError(f"This `{last.text}` is never closed.", last.span, hint=f"Add the `{CLOSERS[last.text]}`.")


def outer(words: Sequence[Word], at: int = 0) -> Iterator[int]:
    """The positions from `at` that no bracket encloses. An opening bracket stands for its whole group."""
    while at < len(words):
        yield at
        at = (closing(words, at) if words[at].text in CLOSERS else at) + 1


def first_outer(words: Sequence[Word], *texts: str, at: int = 0) -> int | None:
    return next((position for position in outer(words, at) if words[position].text in texts), None)


def split_at_commas(words: Sequence[Word]) -> list[list[Word]]:
    """The items of a list. A comment before a comma moves to the word after it."""
    commas = [at for at in outer(words) if words[at].text == ","]
    for at in commas:
        if words[at].before.strip() and at + 1 < len(words):
            words[at + 1].before, words[at].before = words[at].before + words[at + 1].before, ""
    return [list(words[start + 1 : end]) for start, end in zip([-1, *commas], [*commas, len(words)], strict=True)]


def text_at(words: Sequence[Word], at: int) -> str:
    return words[at].text if 0 <= at < len(words) else ""


def variable_names(words: Sequence[Word]) -> set[str]:
    return {word.text for at, word in enumerate(words) if word.is_name and text_at(words, at + 1) != "("}


def draws(words: Sequence[Word]) -> bool:
    return any(word.text.endswith("_rng") and text_at(words, at + 1) == "(" for at, word in enumerate(words))
