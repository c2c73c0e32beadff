"""The words and patterns that highlighting and completion share."""

from slicstan.syntax import specs
from slicstan.syntax.types import KEYWORDS

TYPES = (*[keyword for keyword in KEYWORDS if keyword != "factor"], "array")
LEVELS = ("data", "model", "genquant")
CONTROL = tuple("if else for in while break continue return target print reject fatal_error".split())
CONSTANTS = ("true", "false")
MODIFIERS = specs.MODIFIERS

NAME = r"[A-Za-z][A-Za-z0-9_]*"
FACTOR = r"\bfactor(?=(?:<[^<>;,&|=\n]+>(?:\[[^;\n]*?\])*|(?:\[,*\])+|(?=\s))\s*(?!in\b)[A-Za-z])"
"""`factor` as a type. It is also a common name."""
CENSORED = r"(?<=[)\]])(\s*)(censored)(?=\s*\([^;]*\)\s*[;,])"
"""`censored` after a distribution, with the space before it. It too is a common name."""
NUMBER = r"(?:[0-9][0-9_]*(?:\.[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9][0-9_]*)?i?"
OPERATOR = r"%/%|\.[*/^]=?|[-+*/<>=!]=?|&&|\|\||[~%^?:'\\]"
