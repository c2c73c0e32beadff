"""The stages of the compiler, in order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

from slicstan.analysis.axes import Axes
from slicstan.depth import with_deep_stack
from slicstan.imports.call_sites import tracing_errors
from slicstan.imports.linking import Loader, Module, link, load_bundled
from slicstan.lowering.arrays import lower_arrays
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.lowering.interface import Interface, describe
from slicstan.lowering.simplify import simplify
from slicstan.lowering.target import track_target
from slicstan.lowering.tuples import split_tuples
from slicstan.paper.blocks import to_blocks
from slicstan.paper.elaborate import elaborate
from slicstan.paper.headers import make_headers
from slicstan.paper.hoist import hoist
from slicstan.paper.levels import check_levels
from slicstan.paper.shred import shred
from slicstan.paper.versions import keep_versions
from slicstan.passes.bounds import infer_bounds
from slicstan.passes.discrete.unknowns import Unknowns
from slicstan.passes.rewrite import DataFacts
from slicstan.passes.schedule import rewrite
from slicstan.source import Source
from slicstan.stan.comments import Comments
from slicstan.stan.names import stan_names, with_new_names
from slicstan.stan.printer import Listing, print_stan
from slicstan.stan.program import StanProgram
from slicstan.syntax.names import Names
from slicstan.syntax.statements import Block, Body, Program, Role
from slicstan.types.checker import check_types
from slicstan.workarounds.edges import with_safe_edges
from slicstan.workarounds.miscompilations import avoid_miscompilations
from slicstan.workarounds.stages import after_layout, stanli_text

Variant = Callable[[Body, Context], Body]
"""Makes a related program from the elaborated one, such as the same model with other variables known."""


class ParameterElimination(Protocol):
    """Removes from HMC the parameters that are summed out or drawn afterwards.

    It starts while they are declared in place, and finishes on their headers.
    """

    body: Body

    def removed(self, body: Body) -> Body: ...


Eliminator = Callable[[Body, Context], ParameterElimination]


@dataclass(frozen=True)
class Options:
    optimize: bool = True
    infer_bounds: bool = True
    disable: tuple[str, ...] = ()
    """The names of the rewrites that are switched off."""


@dataclass(frozen=True)
class Compiled:
    source: Module
    """It keeps what it imports, so compiling it again needs no loader."""
    options: Options
    checked: Program
    """The source with its types, for the reference interpreter."""
    elaborated: Body
    """With functions inlined and levels checked, and with inputs and parameters still declared in place."""
    core: tuple[Body, Context]
    """The program that the rewrites start from, and the context as it was then."""
    context: Context
    stan: StanProgram
    names: Mapping[str, str]
    """What each variable and function is called in the listing."""
    interface: Interface
    data_facts: DataFacts | None
    """What was known of the data when the rewrites were chosen. None before rewriting."""

    def with_tables(self, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
        """The inputs, and those that the rewrites computed from them."""
        return {**inputs, **self.data_facts.tables} if self.data_facts and self.data_facts.tables else inputs

    @cached_property
    def listing(self) -> Listing:
        def printed() -> Listing:
            return print_stan(self.stan, self.names, _comments(self.checked))

        return with_deep_stack(printed, len(self.source.text))()

    @cached_property
    def axes(self) -> Axes:
        """Of the elaborated program."""
        context = self.core[1]
        return with_deep_stack(Axes, len(self.source.text))(self.elaborated, context.functions, context.effects)

    @cached_property
    def for_stanli(self) -> str:
        """The Stan text with what only stanli needs, such as the functions that it lacks."""
        return with_deep_stack(stanli_text, len(self.source.text))(self.stan, self.names, self.context)


def compile_source(
    source: Source,
    options: Options,
    variant: Variant | None = None,
    *,
    loader: Loader = load_bundled,
    is_draft: bool = False,
) -> Compiled:
    """With `is_draft` the rewrites are left for `specialised`, which chooses them to suit the data."""
    main = source if isinstance(source, Module) else Module(source)
    with tracing_errors():
        parsed = with_deep_stack(link, len(main.text))(main, loader)
    return with_deep_stack(_from_tree, len(main.text))(
        main, parsed, options, variant, None if is_draft else DataFacts()
    )


def compile_tree(main: Module, parsed: Program, options: Options, variant: Variant, eliminator: Eliminator) -> Compiled:
    """A draft of a linked program that was put together from several texts."""
    return with_deep_stack(_from_tree, len(main.text))(main, parsed, options, variant, None, eliminator)


def _from_tree(
    main: Module,
    parsed: Program,
    options: Options,
    variant: Variant | None,
    data_facts: DataFacts | None,
    eliminator: Eliminator | None = None,
) -> Compiled:
    """Apart from parsing, so that a deep tree is not parsed twice."""
    context = Context(Names())
    with tracing_errors(parsed):
        checked = check_types(parsed, context.names)
        body = track_target(split_tuples(elaborate(checked, context), context), context)
        body = lower_arrays(variant(body, context) if variant else body, context)
        elaborated = check_levels(body, context)
        draws_all = options.optimize and "forward-sampling" not in options.disable
        core = _core(elaborated, context, options, eliminator or partial(Unknowns, draws_all=draws_all))
        compiled = _finished(main, options, checked, elaborated, (core, context), data_facts)
        _ = compiled.listing  # Printing refuses what Stan cannot spell, and that is a fault of the source.
        return compiled


def specialised(compiled: Compiled, data_facts: DataFacts, options: Options | None = None) -> Compiled:
    """The same program, with the rewrites that suit what is known of one data set."""
    options, finish = options or compiled.options, with_deep_stack(_finished, len(compiled.source.text))
    return finish(compiled.source, options, compiled.checked, compiled.elaborated, compiled.core, data_facts)


@with_deep_stack
def derived(compiled: Compiled, body: Body, context: Context, eliminator: Eliminator) -> Compiled:
    """A draft of a program that was made from an elaborated one."""
    with tracing_errors():
        elaborated = check_levels(body, context)
        core = _core(elaborated, context, compiled.options, eliminator)
        return _finished(compiled.source, compiled.options, compiled.checked, elaborated, (core, context), None)


@with_deep_stack
def with_stan(compiled: Compiled, stan: StanProgram) -> Compiled:
    """The program with a changed Stan tree, printed under the same names. A new variable keeps its stem, if free."""
    names = with_new_names(compiled.names, stan)
    return replace(compiled, stan=stan, names=names, interface=describe(stan, names, compiled.context))


def _finished(
    source: Module,
    options: Options,
    checked: Program,
    elaborated: Body,
    core: tuple[Body, Context],
    data_facts: DataFacts | None,
) -> Compiled:
    body, context = core[0], core[1].copy()
    if options.optimize and data_facts:
        body = rewrite(with_direct_terms(body, context), context, data_facts, options.disable)
    body = with_safe_edges(body, context, data_facts.inputs if data_facts else None)
    body = avoid_miscompilations(keep_versions(body, context), context)
    stan = after_layout(to_blocks(shred(body, context), context, _profiles(checked)), context, checked)
    names = stan_names(stan, context.effects)
    interface = describe(stan, names, context)
    return Compiled(source, options, checked, elaborated, core, context, stan, names, interface, data_facts)


def _core(body: Body, context: Context, options: Options, eliminator: Eliminator) -> Body:
    """The program with a header for every input, and for every parameter that is left to HMC."""
    body = make_headers(hoist(body, context, Role.INPUT), context, Role.INPUT)
    body = infer_bounds(body, context, only_integers=not options.infer_bounds)
    unknowns = eliminator(body, context)
    body = make_headers(hoist(unknowns.body, context, Role.PARAMETER), context, Role.PARAMETER)
    return unknowns.removed(simplify(body, context))


def _profiles(program: Program) -> list[Block]:
    return [stmt for stmt in program.statements() if isinstance(stmt, Block) and stmt.profile is not None]


def _comments(program: Program) -> Comments:
    spans = [stmt.span for stmt in program.statements()] if program.comments else []
    spans += [function.span for function in program.functions if program.comments]
    return Comments(program.comments, [span for span in spans if span.source is program.comments[0].source])
