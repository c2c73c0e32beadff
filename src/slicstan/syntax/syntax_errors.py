"""Words for the place where the parser stopped."""

from slicstan.errors import SlicStanError, did_you_mean
from slicstan.source import Span
from slicstan.syntax import bugs
from slicstan.syntax.lexer import CLOSERS, Token
from slicstan.syntax.types import KEYWORDS

_SYMBOLS = {"SEMICOLON": ";", "LPAR": "(", "RPAR": ")", "RSQB": "]", "MORETHAN": ">", "IN": "in", "COLON": ":"}
_STAN_BLOCKS = ("functions", "data", "parameters", "model", "quantities")
_FOREIGN_TYPES = {"float": "real", "double": "real", "integer": "int", "boolean": "bool"}


def lacks_semicolon(tokens: list[Token], at: int, accepted: set[str]) -> bool:
    """Whether the line before `tokens[at]` ends in a statement that is whole but for its `;`."""
    if at == 0 or "SEMICOLON" not in accepted or tokens[at - 1].text in (";", "{") or _opens_block(tokens, at):
        return False
    opened = _unclosed(tokens[:at])
    if opened and opened.text != "{":
        return False
    return at == len(tokens) or tokens[at].text == "}" or tokens[at].span.line > tokens[at - 1].span.line


def explain(tokens: list[Token], at: int, accepted: set[str]) -> SlicStanError:
    """The error for `tokens[at]`, or for the end of the text, where the parser wanted one of `accepted`."""
    found = tokens[at] if at < len(tokens) else None
    previous = tokens[at - 1] if at else None
    after_previous = Span(previous.span.source, previous.span.end, previous.span.end) if previous else tokens[0].span
    if lacks_semicolon(tokens, at, accepted):
        return SlicStanError("A `;` is missing at the end of this statement.", after_previous, hint="Add it here.")
    if block := _opens_block(tokens, at):
        hint = "Remove the block's name and braces, and mark each input with `data`, as in `data real y;`."
        return SlicStanError("SlicStan has no blocks.", block.span, hint=hint)
    if found and previous and (foreign := _from_bugs(tokens, at)):
        return foreign
    if found and previous and (misplaced := _around_censoring(tokens, at)):
        return misplaced
    opened = _unclosed(tokens[:at])
    ends_early = found is None or (found.text in ";)]}" and opened and found.text != CLOSERS[opened.text])
    if opened and ends_early and (found is None or opened.text != "{"):
        hint = f"Add the `{CLOSERS[opened.text]}`."
        return SlicStanError(f"This `{opened.text}` is never closed.", opened.span, hint=hint)
    if found is None:
        return SlicStanError("The program ends in the middle of a statement.", after_previous, hint=_wanted(accepted))
    if previous and previous.type == "NAME" and (at < 2 or tokens[at - 2].text in (";", "{", "}", "data")):
        if found.type == "NAME":
            return _unknown_type(previous)
        if previous.text == "import":
            return SlicStanError('An import reads `import name;` or `import "file.slic";`.', previous.span)
    if found.type == "NAME" and previous and previous.text in ("]", ">") and (first := _sized_name(tokens, at)):
        return _unknown_type(first)
    if found.is_keyword and "NAME" in accepted and not _starts_line(found):
        return _reserved(found)
    if previous and previous.type in ("DATA", "MODEL", "GENQUANT") and "NAME" in accepted:
        return _reserved(previous)
    if previous and previous.type == "DATA":
        return _unknown_type(found)
    hint = "Write `==` to compare two values." if found.text == "=" and opened and opened.text == "(" else ""
    return SlicStanError(f"`{found.text}` cannot stand here.", found.span, hint=hint or _wanted(accepted))


def _around_censoring(tokens: list[Token], at: int) -> SlicStanError | None:
    start = next((start for start in range(at, 0, -1) if tokens[start - 1].text == ";"), 0)
    previous, found = tokens[at - 1 : at + 1]
    is_bare = previous.text == "censored" and at - start > 1 and tokens[at - 2].text == ")"
    is_after = found.text in ("T", ",", ")") and any(token.type == "CENSORED" for token in tokens[start:at])
    if not ((is_bare or is_after) and any(token.text == "~" for token in tokens[start:at])):
        return None
    hint = "Censoring reads `y ~ d(...) censored(side);`, after any `T[...]`. A side is 0, 1 (above) or -1 (at most)."
    return SlicStanError(f"`{found.text}` cannot stand here.", found.span, hint=hint)


def _from_bugs(tokens: list[Token], at: int) -> SlicStanError | None:
    previous, found = tokens[at - 1 : at + 1]
    if (previous.text, found.text) == ("%", "*"):
        return SlicStanError("`%*%` is no operator here.", previous.span.to(found.span), hint=bugs.PRODUCT)
    if at > 1 and tokens[at - 2].text == ")" and previous.text in ("T", "I") and found.text == "(":
        return SlicStanError(f"`{previous.text}(` cannot stand here.", previous.span, hint=bugs.TRUNCATION)
    return bugs.arrow_after(previous.span) if found.text == "<" else None


def _opens_block(tokens: list[Token], at: int) -> Token | None:
    for start in range(max(at - 1, 0), min(at + 1, len(tokens) - 1)):
        if tokens[start].text in _STAN_BLOCKS and tokens[start + 1].text == "{":
            return tokens[start]
    return None


def _sized_name(tokens: list[Token], at: int) -> Token | None:
    """The `vectr` of a statement that so far reads `vectr[3]` or `rel<lower=0>`."""
    start = next((start for start in range(at, 0, -1) if tokens[start - 1].text in (";", "{", "}", "data")), 0)
    first, depth = tokens[start], 0
    for token in tokens[start + 1 : at]:
        if not depth and token.text not in ("[", "<"):
            return None
        depth += (token.text in ("[", "<")) - (token.text in ("]", ">"))
    return first if first.type == "NAME" and not depth and first.span.line == tokens[at].span.line else None


def _starts_line(token: Token) -> bool:
    return not token.span.source.lines[token.span.line - 1][: token.span.column - 1].strip()


def _unclosed(tokens: list[Token]) -> Token | None:
    opened = []
    for token in tokens:
        if token.text in CLOSERS:
            opened.append(token)
        elif opened and token.text == CLOSERS[opened[-1].text]:
            opened.pop()
    return opened[-1] if opened else None


def _unknown_type(token: Token) -> SlicStanError:
    meant = _FOREIGN_TYPES.get(token.text)
    hint = f"Did you mean `{meant}`?" if meant else did_you_mean(token.text, [*KEYWORDS, "data", "return"])
    return SlicStanError(f"`{token.text}` is not a type.", token.span, hint=hint or "A declaration reads `real x;`.")


def _reserved(token: Token) -> SlicStanError:
    return SlicStanError(f"`{token.text}` is a reserved word.", token.span, hint="Choose another name.")


def _wanted(accepted: set[str]) -> str:
    if "NUMBER" in accepted:
        return "A statement should start here." if "WHILE" in accepted else "A value is missing before it."
    if "NAME" in accepted:
        return "A name is missing before it."
    if "PRODUCT" in accepted:
        return "An operator, a comma or a `;` may be missing before it."
    symbols = [f"`{symbol}`" for name, symbol in _SYMBOLS.items() if name in accepted]
    return f"Expected {' or '.join(symbols)}." if symbols else ""
