"""Joins a program and the files that it imports into one tree. A loader finds their texts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from slicstan.errors import Note, SlicStanError, did_you_mean, raise_all
from slicstan.library import module_names, module_source
from slicstan.source import Source, Span
from slicstan.syntax.parser import parse
from slicstan.syntax.statements import Function, Import, Program

Loader = Callable[[Import], Source]
"""Finds what an import asks for. It gives one file one name, however the file is reached."""


class Module(Source):
    """A source that keeps what it imports, so that it compiles again without a loader, and to the same program."""

    def __init__(self, source: Source, imported_at: Span | None = None) -> None:
        super().__init__(source.text, source.name)
        self.imported_at = imported_at
        self.links: dict[str, Module] = {}
        """By the import as it is written."""

    def with_imported(self) -> list[Module]:
        """This module, and then all that it reaches."""
        found, seen = [self], {self}
        for module in found:
            new = [other for other in dict.fromkeys(module.links.values()) if other not in seen]
            found += new
            seen.update(new)
        return found


def load_bundled(request: Import) -> Source:
    """The loader that knows no file of the user's."""
    if request.is_file:
        raise SlicStanError(f"There is no file `{request.name}` to import.", request.span)
    if request.name not in module_names():
        hint = did_you_mean(request.name, module_names()) or f"The modules are {', '.join(module_names())}."
        hint += f' For a file of your own, write `import "{request.name}.slic";`.'
        raise SlicStanError(f"The library has no module `{request.name}`.", request.span, hint=hint)
    return module_source(request.name)


def saved_loader(sources: Mapping[str, str], links: Mapping[str, Mapping[str, str]]) -> Loader:
    """The loader that knows only these texts by their names, and for each the names of those that it imports."""

    def load(request: Import) -> Source:
        try:
            name = links[request.span.source.name][request.written]
            return Source(sources[name], name)
        except (KeyError, TypeError, AttributeError):
            raise SlicStanError(f"The text of `{request.name}` was not saved.", request.span) from None

    return load


def link(main: Module, loader: Loader) -> Program:
    """The main program with the functions of every file, those that are imported first."""
    linker = _Linker(loader)
    return linker.joined(main, linker.visit(main))


def link_beside(main: Module, parsed: Program, other: Module, loader: Loader) -> Program:
    """As `link`, with the functions of another program too, and of all that it was linked with."""
    linker = _Linker(loader)
    linker.visit(other)
    return linker.joined(main, linker.visit(main, parsed))


class _Linker:
    def __init__(self, loader: Loader) -> None:
        self._loader = loader
        self._open: dict[Module, Import] = {}
        """The files that are being read, each with the import that it has come to."""
        self._homes: dict[str, Function] = {}
        self.modules: dict[str, Module] = {}
        self.functions: list[Function] = []
        self.errors: list[SlicStanError] = []

    def joined(self, main: Module, program: Program) -> Program:
        raise_all(self.errors)
        imported = [module for module in self.modules.values() if module is not main]
        sight: dict[Source, frozenset[Source]] = {module: frozenset(module.with_imported()) for module in imported}
        return replace(program, functions=tuple(self.functions), sight=sight)

    def visit(self, module: Module, parsed: Program | None = None) -> Program:
        self.modules[module.name] = module
        program = parsed or parse(module)
        if module.imported_at and program.body:
            cause, hint = "An imported file holds only functions and imports.", "Move this into a function."
            self.errors.append(SlicStanError(cause, program.body[0].span, hint=hint))
        for request in program.imports:
            self._open[module] = request
            try:
                module.links[request.written] = self._imported(request, module.links.get(request.written))
            except SlicStanError as error:
                self.errors += [error, *error.others]
                error.others = ()
        self._open.pop(module, None)
        for function in program.functions:
            self._add(function)
        return program

    def _imported(self, request: Import, linked: Module | None) -> Module:
        module = linked or Module(self._loader(request), request.span)
        if module.name not in self.modules:
            self.visit(module)
        module = self.modules[module.name]
        if module in self._open:
            cycle = list(self._open.items())[list(self._open).index(module) :]
            names = " imports ".join(f"`{each.name}`" for each in (*dict(cycle), module))
            hint = "Move what they share into a file of its own." if len(cycle) > 1 else "Remove this line."
            raise SlicStanError(f"These imports form a cycle: {names}.", request.span, hint=hint)
        return module

    def _add(self, function: Function) -> None:
        """All overloads of a name stand in one file, so that a new import never changes what a call means."""
        first = self._homes.setdefault(function.name, function)
        if first.span.source is function.span.source:
            self.functions.append(function)
            return
        cause = f"`{function.name}` is already defined in `{first.span.source.name}`."
        notes = [Note(first.span, "it was defined here:")]
        self.errors.append(SlicStanError(cause, function.span, hint="Rename one of the two.", notes=notes))
