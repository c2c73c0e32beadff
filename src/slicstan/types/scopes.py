"""The variables in sight while a program is checked, and how each is used."""

from __future__ import annotations

from dataclasses import dataclass

from slicstan.errors import Note, SlicStanError
from slicstan.source import Span
from slicstan.syntax.names import Names
from slicstan.syntax.types import Type


@dataclass
class Symbol:
    unique_name: str
    type: Type
    span: Span
    is_loop_index: bool = False
    assignments: int = 0
    is_used: bool = False
    is_first_assigned_whole: bool = False
    first_distribution: str | None = None


class Scopes:
    def __init__(self, names: Names) -> None:
        self._names = names
        self._declared: list[list[str]] = [[]]
        self.visible: dict[str, Symbol] = {}
        self.symbols: dict[str, Symbol] = {}
        """Every symbol so far, by its unique name."""

    @property
    def is_outermost(self) -> bool:
        return len(self._declared) == 1

    def open(self) -> None:
        self._declared.append([])

    def close(self) -> None:
        for name in self._declared.pop():
            del self.visible[name]

    def declare(self, name: str, base: Type, span: Span, *, is_loop_index: bool = False) -> Symbol:
        if name in ("true", "false"):
            raise SlicStanError(f"`{name}` is a reserved word.", span, hint="Choose another name.")
        if name in self.visible:
            hint = "Choose another name, or leave out the type to assign the same variable."
            notes = [Note(self.visible[name].span, "it was declared here:")]
            raise SlicStanError(f"`{name}` is already declared.", span, hint=hint, notes=notes)
        symbol = Symbol(self._names.fresh(name), base, span, is_loop_index)
        self.visible[name] = self.symbols[symbol.unique_name] = symbol
        self._declared[-1].append(name)
        return symbol
