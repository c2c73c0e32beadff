"""Writes the TextMate grammar from the words that the Pygments lexer uses. Run it after changing those."""

import json
from pathlib import Path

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
from slicstan.files import write_text

GRAMMAR = Path(__file__).parent.parent / "editors" / "vscode" / "slicstan.tmLanguage.json"


def any_of(words):
    return rf"\b(?:{'|'.join(words)})\b"


def token(scope, pattern):
    return {"name": f"{scope}.slicstan", "match": pattern}


def parts(pattern, *scopes):
    return {"match": pattern, "captures": {at: {"name": f"{scope}.slicstan"} for at, scope in enumerate(scopes, 1)}}


def grammar():
    patterns = [
        token("comment.line.double-slash", "//.*"),
        {"name": "comment.block.slicstan", "begin": r"/\*", "end": r"\*/"},
        token("string.quoted.double", '"[^"]*"?'),
        parts(rf"\b(import)\s+({NAME})", "keyword.control.import", "entity.name.namespace"),
        token("keyword.control.import", r'\bimport(?=\s*")'),
        token("storage.type", any_of(TYPES)),
        token("storage.type", FACTOR),
        {"match": CENSORED, "captures": {2: {"name": "keyword.control.slicstan"}}},
        token("storage.modifier", any_of(LEVELS)),
        token("keyword.control", any_of(CONTROL)),
        token("constant.language", any_of(CONSTANTS)),
        token("entity.other.attribute-name", rf"{any_of(MODIFIERS)}(?=\s*=[^=])"),
        parts(rf"(~)\s*({NAME})", "keyword.operator", "support.function.distribution"),
        token("entity.name.function", rf"{NAME}(?=\s*\()"),
        token("variable.other", NAME),
        token("constant.numeric", NUMBER),
        token("keyword.operator", OPERATOR),
    ]
    content = {"name": "SlicStan", "scopeName": "source.slicstan", "fileTypes": ["slic"], "patterns": patterns}
    return json.dumps(content, indent=2) + "\n"


if __name__ == "__main__":
    write_text(GRAMMAR, grammar())
