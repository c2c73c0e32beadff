"""Text to tokens."""

import re
from typing import NamedTuple

from slicstan.errors import SlicStanError
from slicstan.limits import EXPRESSION_DEPTH, NAME_LENGTH, SOURCE_SIZE
from slicstan.source import Source, Span
from slicstan.syntax import bugs
from slicstan.syntax.types import KEYWORDS

_WORDS = {
    **dict.fromkeys(KEYWORDS, "TYPE"),
    **dict.fromkeys(("print", "reject", "fatal_error"), "MESSAGE"),
    **{word: word.upper() for word in ("data", "model", "genquant", "break", "continue", "return", "target")},
    **{word: word.upper() for word in ("tuple", "if", "else", "for", "in", "while", "array")},
}
_SYMBOLS = {
    **dict.fromkeys(("+=", "-=", "*=", "/=", ".*=", "./="), "COMPOUND"),
    **dict.fromkeys(("*", "/", "%", ".*", "./", "%/%", "\\"), "PRODUCT"),
    **dict.fromkeys(("^", ".^"), "POWER"),
    **dict.fromkeys(("||", "&&", "==", "!=", "<=", ">="), "LOGICAL"),
    # Lark's names for the symbols that the grammar spells out.
    "(": "LPAR",
    ")": "RPAR",
    "[": "LSQB",
    "]": "RSQB",
    "{": "LBRACE",
    "}": "RBRACE",
    ",": "COMMA",
    ";": "SEMICOLON",
    ":": "COLON",
    "?": "QMARK",
    "|": "VBAR",
    "~": "TILDE",
    "'": "QUOTE",
    "=": "EQUAL",
    "+": "PLUS",
    "-": "MINUS",
    "!": "BANG",
    "<": "LESSTHAN",
    ">": "MORETHAN",
}
CLOSERS = {"(": ")", "[": "]", "{": "}"}
_DEPTH_CHANGES = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_BEFORE_MEMBER = ("NAME", "RPAR", "RSQB", "RBRACE", "MEMBER")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<NAME>[A-Za-z][A-Za-z0-9_]*)
    | (?P<NUMBER>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?(?:i\b)?)
    | (?P<COMMENT>//[^\n]*|/\*.*?\*/)
    | (?P<STRING>"[^"\n]*")
    | (?P<UNCLOSED>/\*|")
    | (?P<SYMBOL>{"|".join(map(re.escape, sorted(_SYMBOLS, key=len, reverse=True)))})
    | (?P<STRAY>\S)
    | \Z
    )""",
    re.VERBOSE | re.DOTALL,
)
WITH_HASH_COMMENTS = re.compile(_TOKEN.pattern.replace("<COMMENT>", r"<COMMENT>\#[^\n]*|"), _TOKEN.flags)
"""For Stan, where `#` starts an include or an old comment."""
SOFT_KEYWORDS = ("bool", "factor", "genquant")
_IN_BOUND = ("NAME", "NUMBER", "MEMBER", "PLUS", "MINUS", "PRODUCT", "POWER")
_STRAY_HINTS = {
    "#": "Comments start with `//`.",
    "&": "Write `&&` for a logical and.",
    "_": "A name starts with a letter.",
    ".": "A name holds only letters, digits and `_`.",
    "\u2212": "Write a plain `-`.",
    "\u223c": "Write a plain `~`.",
}


class Token(NamedTuple):
    type: str
    text: str
    span: Span

    @property
    def is_keyword(self) -> bool:
        return self.text in _WORDS


def tokenize(source: Source, pattern: re.Pattern[str] = _TOKEN) -> tuple[list[Token], list[Span]]:
    """The tokens and the comments."""
    SOURCE_SIZE.require(len(source.text), f"`{source.name}`")
    tokens: list[Token] = []
    comments = []
    depth = 0
    for match in pattern.finditer(source.text):
        kind = match.lastgroup
        if kind is None:
            break
        text, span = match[kind], Span(source, match.start(kind), match.end())
        if kind == "NAME":
            NAME_LENGTH.require(len(text), "This name", span)
            tokens.append(Token(_WORDS.get(text, kind), text, span))
        elif kind == "SYMBOL":
            if text in _DEPTH_CHANGES:
                depth = max(0, depth + _DEPTH_CHANGES[text])
                EXPRESSION_DEPTH.require(depth, "This bracket", span)
            tokens.append(Token(_SYMBOLS[text], text, span))
        elif kind == "COMMENT":
            comments.append(span)
        elif kind == "UNCLOSED":
            what, end = ("comment", "*/") if text == "/*" else ("string", '"')
            raise SlicStanError(f"This {what} is never closed.", span, hint=f"End it with `{end}`.")
        elif kind == "STRAY":
            shown = f"`{text}`" if text.isprintable() else f"U+{ord(text):04X}"
            hint = _STRAY_HINTS.get(text, "Outside comments and strings, a program is plain ASCII." * (text > "~"))
            raise SlicStanError(f"The character {shown} cannot stand here.", span, hint=_dotted(tokens, span) or hint)
        elif text[0] == "." and text[1:].isdigit() and tokens and tokens[-1].type in _BEFORE_MEMBER:
            tokens.append(Token("MEMBER" if tokens[-1].span.end == span.start else kind, text, span))
        else:
            tokens.append(Token(kind, text, span))
    return tokens, comments


def _dotted(tokens: list[Token], stray: Span) -> str:
    """The hint for a name of BUGS with a dot, such as `dgen.gamma`."""
    name = re.compile(r"\w+\.\w+(?=\s*\()").match(stray.source.text, tokens[-1].span.start) if tokens else None
    return bugs.distribution_hint(name[0]) or bugs.function_hint(name[0]) if name else ""


def token_of(text: str, span: Span) -> Token:
    """A name, number or symbol that the source does not spell at `span`."""
    kind = _WORDS.get(text) or _SYMBOLS.get(text) or ("NUMBER" if text[0].isdigit() else "NAME")
    return Token(kind, text, span)


def with_soft_keywords(tokens: list[Token]) -> list[Token]:
    """Stan does not reserve these words, so they are keywords only before a declared name, or after a distribution."""
    tokens = list(tokens)
    for at, token in enumerate(tokens):
        if token.text in SOFT_KEYWORDS and not _is_declaring(tokens, at):
            tokens[at] = token._replace(type="NAME")
        elif token.text == "censored" and _follows_distribution(tokens, at):
            tokens[at] = token._replace(type="CENSORED")
    return tokens


def _follows_distribution(tokens: list[Token], at: int) -> bool:
    """Whether `~ d(...)` comes just before it, perhaps with `T[...]`, and `(` after it."""
    outer, depth = [], 0
    for token in (tokens[before] for before in range(at - 1, -1, -1)):
        depth -= _DEPTH_CHANGES.get(token.text, 0)
        outer += [token.text] * (not depth)
        if token.text in ("~", ";") or depth < 0:
            break
    is_called = [token.text for token in tokens[at + 1 : at + 2]] == ["("]
    return is_called and outer[-1:] == ["~"] and outer[:-2] in (["("], ["[", "T", "("])


def _is_declaring(tokens: list[Token], at: int) -> bool:
    if tokens[at].text != "factor" or [token.text for token in tokens[at + 1 : at + 2]] != ["<"]:
        return _precedes_name(tokens, at)
    if [token.text for token in tokens[at + 3 : at + 4]] == ["="]:
        return True
    depth = 0
    for end in range(at + 2, len(tokens)):
        token = tokens[end]
        depth += _DEPTH_CHANGES.get(token.text, 0)
        if not depth and token.text == ">":
            is_member = [token.text for token in tokens[end + 1 : end + 2]] in ([","], [")"])
            return is_member or (_precedes_name(tokens, end) and not _is_in_expression(tokens, at))
        is_in_bound = token.type in _IN_BOUND or token.text in (*SOFT_KEYWORDS, ")", "]")
        if depth < 0 or token.text == ";" or not (depth or is_in_bound):
            break
    return False


def _is_in_expression(tokens: list[Token], at: int) -> bool:
    """`factor < J > x` is also two comparisons. A type starts a statement, or an argument in a signature."""
    if not at or tokens[at - 1].text in (";", "}", "]", ")", "data", "else"):
        return False
    start = next((start for start in range(at, 0, -1) if tokens[start - 1].text in (";", "}")), 0)
    return tokens[at - 1].text not in ("{", "(", ",") or (
        tokens[at - 1].text != "{" and not _is_signature(tokens[start:at])
    )


def _is_signature(start: list[Token]) -> bool:
    opening = next((at for at, token in enumerate(start) if token.text == "(" and start[at - 1].type != "TUPLE"), 0)
    return start[0].type in ("TYPE", "ARRAY", "TUPLE", "DATA") and all(
        token.text not in ("=", "~") for token in start[:opening]
    )


def _precedes_name(tokens: list[Token], at: int) -> bool:
    depth = 0
    for following in range(at + 1, len(tokens)):
        token = tokens[following]
        if not depth and token.text != "[":
            return token.type in ("NAME", "DATA", "MODEL") or token.text in SOFT_KEYWORDS
        depth += (token.text == "[") - (token.text == "]")
    return False
