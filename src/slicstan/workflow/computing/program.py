"""Further statements as a program of their own, in which the fit's variables are given."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from slicstan.analysis.dataflow import Node
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.files import PathLike
from slicstan.imports.call_sites import tracing_errors
from slicstan.imports.linking import Module, link_beside
from slicstan.imports.paths import FileLoader
from slicstan.lowering.context import Context
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.forward.sampling import Request, sample_forward
from slicstan.passes.staging import parameters
from slicstan.pipeline import Compiled, compile_tree
from slicstan.results.fit_data import FitData
from slicstan.sampling.fitting import recompiled
from slicstan.source import Source
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Target, Var, root_variable, subexpressions, variables
from slicstan.syntax.lexer import tokenize
from slicstan.syntax.names import stem
from slicstan.syntax.parser import parse, parse_tokens
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Program, Role
from slicstan.syntax.types import Level
from slicstan.types.build import ONE
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.computing.known import Known
from slicstan.workflow.computing.labels import with_names_for_labels
from slicstan.workflow.supply import Supply

_ADDS = "This adds to the density, so it would change the posterior."
_REFIT = "`compute` does not refit. Add it to the model, and sample again."


class Statements:
    def __init__(self, fit: FitData, source: Source, include_paths: Iterable[PathLike] | PathLike) -> None:
        self.model = model = recompiled(fit._origin, is_draft=True)
        self.module = Module(source)
        tokens = tokenize(self.module)[0]
        words = {token.text: token.span for token in reversed(tokens) if token.type == "NAME"}
        self.known = known = Known(fit, model, words)
        tokens, self.labels = with_names_for_labels(tokens, {*words, *known.names})
        parsed = parse_tokens(tokens)
        self.declared = [stmt.name for stmt in parsed.body if isinstance(stmt, Decl)]
        """The names at the top level."""
        _refuse_changes(parsed, known)
        for name in _free_names(parsed):
            if name in known.names:
                known.declare(name, words[name])
        given = "\n".join([known.text, *[f"data int {name};" for name in self.labels]])
        with tracing_errors():
            linked = link_beside(self.module, parsed, model.source, FileLoader(source, include_paths))
        tree = replace(linked, body=(*parse(Source(given, "<the fit>")).body, *linked.body))
        try:
            self.draft: Compiled = compile_tree(
                self.module,
                tree,
                replace(model.options, optimize=False),
                lambda body, context: _with_checks_in_each_draw(self._without_likelihood(body, context), context),
                lambda body, context: InEachDraw(body, context, Supply(context, {}), known.draws),
            )
        except SlicStanError as error:
            for each in [each for each in (error, *error.others) if each.span.source is self.module]:
                if (word := source.text[each.span.start : each.span.end]) in {*_free_names(parsed)} - known.names:
                    each.hint = did_you_mean(word, known.names) or each.hint
            raise

    def _without_likelihood(self, body: Body, context: Context) -> Body:
        """Refuses all terms but the distributions of new parameters."""
        flow = context.flow(body)
        terms = context.terms(flow)

        def is_of_new_parameter(node: Node) -> bool:
            rows = terms.added_at(node)
            decl = flow.decls.get(rows[0].variable or "") if len(rows) == 1 and rows[0].is_statement else None
            return decl is not None and decl.role == Role.PARAMETER and stem(decl.name) not in self.known.draws

        for node in flow.statements:
            if node.is_density and not is_of_new_parameter(node):
                raise SlicStanError(_ADDS, node.span, hint=_REFIT)
        return body


def _with_checks_in_each_draw(body: Body, context: Context) -> Body:
    """In a model, a rejection would be part of the density, which is never computed here."""
    always = Decl(context.names.fresh("always"), TypeSpec("int"), pin=Level.GENQUANT)

    def guarded(node: Node, stmt: st.Stmt) -> Body:
        is_check = isinstance(stmt, (st.Message, st.Perform, st.Check)) and node.level == Level.MODEL
        return (st.If(always.var, (stmt,), span=stmt.span) if is_check else stmt,)

    return always, st.Assign(always.var, ONE), *context.flow(body).rewritten(guarded)


def _with_locals(body: Body, local: frozenset[str] = frozenset()) -> Iterator[tuple[st.Stmt, frozenset[str]]]:
    """Each parsed statement, with the names that the statements themselves have declared by then."""
    for stmt in body:
        yield stmt, local
        own = {stmt.index} if isinstance(stmt, st.For) else {stmt.item} if isinstance(stmt, st.ForEach) else set()
        for inner in stmt.bodies():
            yield from _with_locals(inner, local | own)
        local |= {stmt.name} if isinstance(stmt, Decl) else set()


def _free_names(program: Program) -> list[str]:
    names = [
        name
        for stmt, local in _with_locals(program.body)
        for name in variables(*stmt.expressions())
        if name not in local
    ]
    return list(dict.fromkeys(names))


def _refuse_changes(program: Program, known: Known) -> None:
    for stmt in program.statements():
        if isinstance(stmt, st.Assign) and isinstance(stmt.place, Target):
            raise SlicStanError(_ADDS, stmt.span, hint=_REFIT)
    for expr in [expr for expr in subexpressions(*program.expressions()) if isinstance(expr, Target)]:
        raise SlicStanError("The model's density is not known here.", expr.span, hint="Use `log_likelihood`.")
    for stmt in program.body:
        if isinstance(stmt, Decl) and stmt.name in known.names:
            cause = f"The model already has `{stmt.name}`, which keeps the values that it has in the fit."
            raise SlicStanError(
                cause, stmt.span, hint="Choose another name. To run the model on new inputs, use `predict`."
            )
    for stmt, local in _with_locals(program.body):
        roots = _assigned_in(stmt.place) if isinstance(stmt, st.Assign) else []
        for root in [root for root in roots if root.name in known.names - local]:
            cause = f"`{root.name}` belongs to the fit, and cannot be changed."
            raise SlicStanError(cause, stmt.span, hint="Give the new value a variable of its own.")


def _assigned_in(place: Expr) -> list[Var]:
    """A tuple on the left has several."""
    root = root_variable(place)
    return [root] if root else [each for part in place.children() for each in _assigned_in(part)]


class InEachDraw:
    """Gives the fit's outputs their draws, and draws each new parameter from its distribution."""

    def __init__(self, body: Body, context: Context, supply: Supply, draws: Mapping[str, Array]) -> None:
        self._context, self._supply, self._draws = context, supply, draws
        self._candidates = Candidates(context.flow(body), context)
        self.body = with_fixed_bounds(body, context, self._candidates)

    def removed(self, body: Body) -> Body:
        context, decls = self._context, parameters(self._context.flow(body))
        new = {name: decl for name, decl in decls.items() if stem(name) not in self._draws}
        for decl in [decl for name, decl in decls.items() if name not in new]:
            self._supply.vary(decl, self._draws[stem(decl.name)])
        body = self._supply.added_to(body)
        request = Request(lambda decl: decl.name in new, unconditioned=list(parameters(context.flow(body))))
        body, obstacles = sample_forward(body, context, self._candidates, request)
        for name in [name for name in new if name in parameters(context.flow(body))]:
            cause = f"`{stem(name)}` is a new parameter, and cannot be drawn given the fit: {obstacles[name]}."
            raise SlicStanError(
                cause, new[name].span, hint=f"Give it a value with `=`, or write `data` before it. {_REFIT}"
            )
        return with_compiled_uses(body, context, Level.MODEL)
