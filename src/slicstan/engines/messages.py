"""Reads what an engine says when it fails. No other code looks at the engine's words."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto

from slicstan.engines.base import EngineFailure

_CITED_LINE = re.compile(r"\(?in '[^']*', line (\d+), column \d+(?: to (?:line \d+, )?column \d+)?\)?")
_BEFORE_REJECTIONS = ("Informational Message", "Error evaluating the log probability", "Unrecoverable error")
_LONGEST_REASON = 300


class Kind(Enum):
    IMPROPER = auto()
    NO_START = auto()
    NOT_LOADED = auto()
    """Either the program fails on its data, or the engine cannot run it."""
    UNSUPPORTED = auto()
    """The engine met something that it lacks after it had loaded the program."""
    TOO_DEEP = auto()
    """stanli's own limit on recursion."""
    STOPPED = auto()


class Feature(Enum):
    """A part of Stan that stanli may lack, in the words of our own error."""

    COMPLEX = "complex numbers"
    TUPLES = "this use of tuples"
    FATAL_ERROR = "`fatal_error` under a condition on parameters"


@dataclass(frozen=True)
class Message:
    kind: Kind
    reason: str
    """The engine's words, without places, stages or trees."""
    lines: tuple[int, ...] = ()
    """The lines of Stan that it cites, innermost call first."""
    lacking_functions: frozenset[str] = frozenset()
    lacking_features: frozenset[Feature] = frozenset()
    failing_functions: frozenset[str] = frozenset()
    """The names that it puts before a colon, as Stan's functions do with their own."""
    whole: str = ""

    @property
    def is_from_loading(self) -> bool:
        return self.kind == Kind.NOT_LOADED

    def is_like(self, other: Message) -> bool:
        """Whether the two give one reason, but for its numbers."""
        return re.sub(r"\d", "", self.reason) == re.sub(r"\d", "", other.reason)

    def quotes(self, words: list[str], *, is_at_start: bool) -> bool:
        """Whether it has the words of a `reject` in their order. Values may stand between them."""
        start = r"(?:^|: )" if is_at_start else r"(?:^|: ).*"
        return any(words) and bool(re.search(start + ".*".join(map(re.escape, words)), self.whole))


class CmdStanConsole:
    """Reads what the chains of CmdStan write, line by line."""

    def __init__(self, *, has_started: bool) -> None:
        """Only the sampler says when it has started."""
        self._last: dict[int, str] = {}
        self._exception = ""
        self._has_started, self._lacks_start = has_started, False

    def read(self, chain: int, line: str) -> tuple[int, int] | None:
        """The iterations so far and in all, if the line gives them.

        It raises for a failure in generated quantities, after which CmdStan would go on and write NaN.
        """
        previous, self._last[chain] = self._last.get(chain, ""), line
        if iterations := re.match(r"Iteration:\s*(\d+) / (\d+)", line):
            self._has_started = True
            return int(iterations[1]), int(iterations[2])
        self._lacks_start |= line.startswith(("Rejecting initial value", "Initialization"))
        if line.startswith("Exception: "):
            self._exception = line
            if self._has_started and not previous.startswith(_BEFORE_REJECTIONS):
                raise EngineFailure("sample", line)
        return None

    def failure(self, report: str) -> EngineFailure:
        """`report` is what CmdStanPy made of it."""
        stage = "sample" if self._has_started else "start" if self._lacks_start else "load"
        last = [line for line in self._last.values() if "improper" in line] or [self._exception]
        return EngineFailure(stage, last[0] or report.partition("Command and output files")[0])


def read(failure: EngineFailure, engine: str) -> Message:
    return (_from_stanli if engine == "stanli" else _from_compiled_stan)(failure.stage, " ".join(failure.text.split()))


def _from_stanli(stage: str, text: str) -> Message:
    whole = text.partition(" | in:")[0]  # What follows is the statement's tree.
    reason = re.split(r"stanli \w+: ", whole)[-1].partition("), so transformed")[0][:_LONGEST_REASON]
    names = re.findall(r"unsupported (?:\w+ )?function:? (\w+)", text)
    names += [name.replace("_lupdf", "_lpdf").replace("_lupmf", "_lpmf") for name in names]
    signs = {
        Feature.COMPLEX: "SComplex" in text or "complex" in "".join(names),
        Feature.TUPLES: "Tuple" in text,
        Feature.FATAL_ERROR: "FnFatalError" in text,
    }
    kind = _kind(stage, text)
    if re.search("(recursion|inlining) too deep", text):
        kind = Kind.TOO_DEEP
    elif kind in (Kind.NO_START, Kind.STOPPED) and re.search("unsupported|not supported", text):
        kind = Kind.UNSUPPORTED
    features = frozenset(feature for feature, is_seen in signs.items() if is_seen)
    return Message(kind, reason, (), frozenset(names), features, _before_colons(text), whole)


def _from_compiled_stan(stage: str, text: str) -> Message:
    reason = _CITED_LINE.sub("", text).replace("Exception: ", "").strip().rstrip(".!")
    lines = tuple(map(int, _CITED_LINE.findall(text)))
    return Message(_kind(stage, text), reason, lines, failing_functions=_before_colons(text), whole=text)


def _kind(stage: str, text: str) -> Kind:
    if "improper" in text and stage != "load":
        return Kind.IMPROPER
    return {"load": Kind.NOT_LOADED, "start": Kind.NO_START}.get(stage, Kind.STOPPED)


def _before_colons(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"(\w+): ", text))
