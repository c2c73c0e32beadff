"""What the editor shows at a place in a document. Places are offsets here: `server` speaks the protocol."""

from __future__ import annotations

import re
from typing import NamedTuple

from slicstan.editor.document import Document
from slicstan.editor.documentation import documented, opening_comment, signature
from slicstan.editor.recovery import code_of, is_in_prose
from slicstan.editor.symbols import Symbol
from slicstan.editor.vocabulary import CONSTANTS, CONTROL, LEVELS, NAME, TYPES
from slicstan.explain.account import Variable
from slicstan.library import module_names, module_source
from slicstan.source import Span
from slicstan.syntax.expressions import Call, calls_in
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function, Import
from slicstan.types.signatures import DENSITY_SUFFIXES, builtin_names, overloads

_MOST_SIGNATURES = 6
_IMPORT = re.compile(r"(?:^|[;}])\s*import\s+\w*$")

_AFTER_DISTRIBUTION = re.compile(r"~\s*\w+\s*\([^;~]*[)\]]\s+(?!T$)\w*$")
_KEYWORDS = {
    "censored": "`y ~ d(...) censored(side);` Where `side` is 0, `y` is observed. Where it is 1, the true value is"
    " above `y`, and where it is -1, it is at most `y`.",
    "factor": "`data factor<J>[N] group;` An input of ints from 1 to `J`, whose cells are always read as labels.",
}


class Completion(NamedTuple):
    label: str
    kind: str
    """`Variable`, `Function`, `Keyword` or `Module`."""
    detail: str = ""
    documentation: str = ""


class Hint(NamedTuple):
    offset: int
    level: str
    details: str


def hints(document: Document) -> list[Hint]:
    """Each inferred level, where the language would have it written."""
    variables = _variables(document)
    return [
        Hint(symbol.span.start, str(found.level), _facts(found))
        for symbol in document.symbols.all
        if not symbol.is_pinned and (found := variables.get((symbol.statement.start, symbol.name)))
    ]


def hover(document: Document, offset: int) -> str | None:
    """As Markdown."""
    if request := _import_at(document, offset):
        source = document.imported(request)
        return (opening_comment(source.lines) or None) if source else None
    word = _word_at(document, offset)
    if word is None:
        return None
    if symbol := _symbol(document, word):
        found = _variables(document).get((symbol.statement.start, symbol.name))
        account = document.account
        decisions = [*account.bounds, *account.rewrites] if account and found else []
        notes = [each.text for each in decisions if each.span.start == symbol.statement.start]
        notes = [text for text in notes if f"`{symbol.name}`" in text]
        return "\n\n".join([_code([symbol.declaration]), *([_facts(found)] if found else []), *notes])
    if functions := _functions(document, word):
        every = [each for each in document.functions if each.span.source.name == functions[0].span.source.name]
        comments = [comment for comment, group in documented(every) if any(each is functions[0] for each in group)]
        return "\n\n".join([_code(list(map(signature, functions))), *comments]).replace("\nSource:", "\n\nSource:")
    return _KEYWORDS.get(word.text) or _builtin(document, word)


def definitions(document: Document, offset: int) -> list[Span]:
    if request := _import_at(document, offset):
        return [Span(source, 0, 0)] if (source := document.imported(request)) else []
    word = _word_at(document, offset)
    if word and (symbol := _symbol(document, word)):
        return [symbol.span]
    return [function.span for function in _functions(document, word)] if word else []


def completions(document: Document, offset: int) -> list[Completion]:
    if is_in_prose(document.source.text, offset):
        return []
    before = code_of(document.source.text[:offset])[-200:]
    if _IMPORT.search(before):
        return [Completion(name, "Module", "", opening_comment(module_source(name).lines)) for name in module_names()]
    functions = {name: Completion(name, "Function") for name in builtin_names() if re.fullmatch(NAME, name)}
    for comment, group in documented(document.functions):
        functions |= {f.name: Completion(f.name, "Function", signature(f), comment) for f in reversed(group)}
    if re.search(r"~\s*\w*$", before):
        densities = [each for name, each in functions.items() if name.endswith(DENSITY_SUFFIXES)]
        return [each._replace(label=each.label.rpartition("_")[0]) for each in densities]
    if (statement := _AFTER_DISTRIBUTION.search(before)) and statement[0].count("(") == statement[0].count(")"):
        return [Completion("censored", "Keyword", "censored(side)", _KEYWORDS["censored"])]
    symbols = document.symbols.visible(offset).values()
    variables = [Completion(symbol.name, "Variable", symbol.declaration) for symbol in symbols]
    keywords = [Completion(word, "Keyword") for word in (*TYPES, "factor", *LEVELS, *CONTROL, *CONSTANTS, "import")]
    return [*variables, *keywords, *functions.values()]


def _variables(document: Document) -> dict[tuple[int, str], Variable]:
    return {(each.span.start, each.name): each for each in (document.account.variables if document.account else ())}


def _facts(variable: Variable) -> str:
    place = f"in {' and '.join(variable.blocks)}" if variable.blocks else "in no block"
    facts = f"{variable.role.capitalize()}, at level `{variable.level}`, {place}."
    facts += f" Its axes are `[{', '.join(axis or '?' for axis in variable.axes)}]`." * bool(variable.axes)
    facts += f" Its values are places on `{variable.values_in}`." * bool(variable.values_in)
    return f"{facts} {variable.reason.text}" if variable.reason else facts


def _code(lines: list[str]) -> str:
    return "\n".join(["```slicstan", *lines, "```"])


def _import_at(document: Document, offset: int) -> Import | None:
    return next(
        (each for each in document.recovered.program.imports if each.span.start <= offset <= each.span.end), None
    )


def _word_at(document: Document, offset: int) -> Span | None:
    source = document.source
    start = source.text.rfind("\n", 0, offset) + 1
    for match in re.compile(rf"\b{NAME}").finditer(code_of(source.text), start):
        if match.end() >= offset:
            return Span(source, *match.span()) if match.start() <= offset else None
    return None


def _symbol(document: Document, word: Span) -> Symbol | None:
    is_called = word.source.text[word.end : word.end + 80].lstrip().startswith("(")
    return None if is_called else document.symbols.visible(word.start).get(word.text)


def _names(word: Span) -> list[str]:
    """Those of the functions that a word can mean."""
    if word.source.text[: word.start].rstrip().endswith("~"):
        return [word.text + suffix for suffix in DENSITY_SUFFIXES]
    return [re.sub(r"_lu(pdf|pmf)$", r"_l\1", word.text)]


def _checked_call(document: Document, word: Span) -> Call | None:
    """With its overload chosen, if the program compiles."""
    for call in calls_in(*document.compiled.checked.expressions()) if document.compiled else ():
        is_here = call.span.start == word.start and call.span.source.name == word.source.name
        if is_here and stem(call.name) in _names(word):
            return call
    return None


def _functions(document: Document, word: Span) -> list[Function]:
    names = _names(word)
    found = [function for function in document.functions if function.name in names]
    here = [f for f in found if (f.span.source.name, f.span.start) == (word.source.name, word.start)]
    if found and not here and (call := _checked_call(document, word)):
        types = [arg.type for arg in call.args]
        return [f for f in found if call.is_user and [argument.type for argument in f.arguments] == types]
    return here or found


def _builtin(document: Document, word: Span) -> str | None:
    """The signature that this call has, and then the simplest."""
    every = [(name, *each) for name in _names(word) for each in overloads(name).items()]
    every.sort(key=lambda each: (sum(base.axes + 4 * base.is_complex for base in each[1]), -len(each[1])))
    call = _checked_call(document, word)
    used = [(call.name, tuple(arg.type for arg in call.args), call.type)] if call and every else []
    shown = list(dict.fromkeys([*used, *every]))
    lines = [f"{result} {name}({', '.join(map(str, given))})" for name, given, result in shown[:_MOST_SIGNATURES]]
    more = f"\n\nStan has {len(shown) - len(lines):,} more forms of it." * (len(shown) > len(lines))
    return _code(lines) + more if lines else None
