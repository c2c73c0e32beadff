"""Lays a program out in one style. It moves only white space, so every token and comment stays as it is."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import accumulate

from slicstan.depth import with_deep_stack
from slicstan.editor.spacing import CLOSERS, OPENERS, Word, spaced
from slicstan.source import Source, Span
from slicstan.syntax.lexer import tokenize, with_soft_keywords
from slicstan.syntax.parser import parse

WIDTH = 120
_STEP, _HANG = 2, 4


@with_deep_stack
def formatted(source: Source) -> str:
    """Raises `SlicStanError` for a fault in the syntax. It reads no imports and checks no types."""
    parse(source)
    tokens, comments = tokenize(source)
    page = _Page(source, comments)
    layout = _Layout([Word(token) for token in with_soft_keywords(tokens)], page)
    layout.statements(0)
    page.comments_before(len(source.text), 0)
    return page.text()


def with_line_endings(text: str, original: str) -> str:
    """Those of `original`, which a `Source` does not keep."""
    return text.replace("\n", next((end for end in ("\r\n", "\n", "\r") if end in original), "\n"))


@dataclass
class _Page:
    """The lines so far. It puts each comment in as the code passes it."""

    source: Source
    comments: list[Span]
    lines: list[str] = field(default_factory=list)
    indent: int = 0
    """Of the last line."""
    _next_comment: int = 0
    _end: int = 0
    """Where in the source the last thing that was written ends."""
    _is_closed: bool = True
    """Whether nothing more can go on the last line."""
    _allows_gap: bool = False

    @property
    def column(self) -> int:
        return len(self.lines[-1].rpartition("\n")[2])

    def text(self) -> str:
        return "".join(f"{line}\n" for line in self.lines)

    def breaks_before(self, offset: int) -> int:
        return self.source.text.count("\n", self._end, offset)

    def has_comment_before(self, offset: int) -> bool:
        return self._next_comment < len(self.comments) and self.comments[self._next_comment].start < offset

    def comments_before(self, offset: int, indent: int) -> bool:
        """Gives whether the last of them starts a line that the code goes on with."""
        starts_line = False
        while self.has_comment_before(offset):
            comment = self.comments[self._next_comment]
            self._next_comment += 1
            is_line_comment = comment.text.startswith("//")
            if self._is_closed or self.breaks_before(comment.start):
                self._start_line(comment.start, indent)
                self.lines[-1] += _moved(comment, indent)
                starts_line = True
            else:
                self.lines[-1] += " " * (1 + is_line_comment) + _moved(comment, None)
            self._end, self._is_closed = comment.end, is_line_comment
            self._allows_gap |= starts_line
        return starts_line and not self.breaks_before(offset)

    def on_new_line(self, word: Word, indent: int, comment_indent: int | None = None) -> None:
        if self.comments_before(word.span.start, indent if comment_indent is None else comment_indent):
            self.lines[-1] += " "
        else:
            self._allows_gap &= word.text not in CLOSERS
            self._start_line(word.span.start, indent)
        self._write(word)

    def on_same_line(self, word: Word, indent: int) -> None:
        """Unless a comment has ended the line."""
        has_comment = self.has_comment_before(word.span.start)
        self._allows_gap = False
        self.comments_before(word.span.start, indent)
        if has_comment and self.breaks_before(word.span.start):
            self._start_line(word.span.start, indent)
        elif word.has_space or (has_comment and word.text not in (",", ";", *CLOSERS)):
            self.lines[-1] += " "
        self._write(word)

    def allow_gap(self) -> None:
        self._allows_gap = True

    def _start_line(self, offset: int, indent: int) -> None:
        if self._allows_gap and self.breaks_before(offset) > 1:
            self.lines.append("")
        self.lines.append(" " * indent)
        self.indent = indent

    def _write(self, word: Word) -> None:
        self.lines[-1] += word.text
        self._end, self._is_closed, self._allows_gap = word.span.end, False, False


def _moved(comment: Span, indent: int | None) -> str:
    """The later lines of a comment that starts a line move with its first."""
    first, *rest = (line.rstrip() for line in comment.text.split("\n"))
    margin = comment.source.lines[comment.line - 1][: comment.column - 1]
    if indent is not None and not margin.strip() and all(line.startswith(margin) for line in rest if line):
        rest = [line and " " * indent + line[len(margin) :] for line in rest]
    return "\n".join([first, *rest])


class _Layout:
    """Finds the statements in the words of a program that is known to parse."""

    def __init__(self, words: list[Word], page: _Page) -> None:
        self._words, self._page, self._at = words, page, 0
        self._blocks = _block_starts(words)

    def _peek(self) -> str:
        return self._words[self._at].text if self._at < len(self._words) else ""

    def _take(self) -> Word:
        self._at += 1
        return self._words[self._at - 1]

    def statements(self, indent: int) -> None:
        while self._peek() not in ("", "}"):
            is_stray = self._peek() == ";" and self._at > 0 and not self._is_on_new_line()
            self._statement(indent, is_joined=is_stray)
            self._page.allow_gap()

    def _is_on_new_line(self) -> bool:
        return self._page.breaks_before(self._words[self._at].span.start) > 0

    def _head(self) -> list[Word]:
        """The next statement, as far as its body."""
        words, end, depth = self._words, self._at, 0
        is_control = self._peek() in ("if", "for", "while")
        while end not in self._blocks:
            text = words[end].text
            end += 1
            depth += (text == "(") - (text == ")")
            if text == ";" or (is_control and text == ")" and not depth):
                break
        return spaced(words[self._at : end])

    def _statement(self, indent: int, *, is_joined: bool) -> bool:
        """Gives whether it ends in a brace."""
        head = self._head()
        if not head:
            return self._block(indent, is_joined=is_joined)
        self._at += len(head)
        self._run(head, indent, is_joined=is_joined)
        if head[-1].text == ";":
            return False
        is_braced = self._body(indent)
        if head[0].text == "if" and self._peek() == "else":
            (self._page.on_same_line if is_braced else self._page.on_new_line)(self._take(), indent)
            return self._statement(indent, is_joined=True) if self._peek() == "if" else self._body(indent)
        return is_braced

    def _body(self, indent: int) -> bool:
        """One without braces stays on its head's line if it was there and fits."""
        if self._at in self._blocks:
            return self._block(indent, is_joined=True)
        is_joined = not self._is_on_new_line() and _reach(self._head(), 0, self._page.column + 1) is None
        is_joined &= not self._has_own_else()
        return self._statement(indent if is_joined else indent + _STEP, is_joined=is_joined)

    def _has_own_else(self) -> bool:
        """Whether an `if` starts here whose `else` would start a line, and so seem to belong to the outer head."""
        if self._peek() != "if":
            return False
        start = self._at
        self._at += len(self._head())
        body = self._head()
        self._at += len(body)
        has_else = bool(body) and body[-1].text == ";" and self._peek() == "else"
        self._at = start
        return has_else

    def _block(self, indent: int, *, is_joined: bool) -> bool:
        page = self._page
        (page.on_same_line if is_joined else page.on_new_line)(self._take(), indent)
        if self._peek() == "}" and not page.has_comment_before(self._words[self._at].span.start):
            page.on_same_line(self._take(), indent)
        else:
            self.statements(indent + _STEP)
            page.on_new_line(self._take(), indent, indent + _STEP)
        return True

    def _run(self, words: list[Word], indent: int, *, is_joined: bool) -> None:
        """Keeps the author's line breaks, and adds more where a line is too long."""
        page = self._page
        opened: list[int] = []
        for at, word in enumerate(words):
            margin = (opened[-1] if opened else indent) + _HANG * (word.text not in CLOSERS)
            if at == 0:
                (page.on_same_line if is_joined else page.on_new_line)(word, indent)
            elif word.starts_line:
                page.on_new_line(word, margin, margin + _HANG * (word.text in CLOSERS))
            else:
                page.on_same_line(word, margin)
            if at == 0 or word.starts_line:
                _break_if_long(words, at, page.column - len(word.text))
            if word.text in OPENERS:
                opened.append(page.indent)
            elif word.text in CLOSERS:
                opened.pop()


def _reach(words: list[Word], first: int, column: int) -> int | None:
    """The first word that does not fit on the line which starts with `words[first]`, if there is one."""
    for at in range(first, len(words)):
        if at > first and words[at].starts_line:
            break
        column += len(words[at].text) + (at > first and words[at].has_space)
        if column > WIDTH:
            return at
    return None


def _break_if_long(words: list[Word], first: int, column: int) -> None:
    """At the loosest joint that leaves the line a third full, and of several such at the last."""
    beyond = _reach(words, first, column)
    if beyond is None:
        return
    places = [at for at in range(first + 1, beyond + 1) if words[at].tightness is not None]
    filled = list(accumulate([len(word.text) + word.has_space for word in words[first:beyond]], initial=column))
    late = [at for at in places if filled[at - first] >= WIDTH // 3]
    if places:
        words[min(late or places, key=lambda at: (words[at].tightness, -at))].starts_line = True


def _block_starts(words: list[Word]) -> set[int]:
    """An array's braces are never empty, and hold no `;` and no block."""
    blocks: set[int] = set()
    opened: list[int] = []
    for at, word in enumerate(words):
        if word.text == "{":
            opened.append(at)
        elif word.text == ";":
            blocks.update(opened[-1:])
        elif word.text == "}" and ((start := opened.pop()) in blocks or start == at - 1):
            blocks.update((start, *opened[-1:]))
            word.has_space = False
    return blocks
