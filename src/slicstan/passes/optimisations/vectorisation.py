"""Loop vectorisation: replaces a `for` loop whose iterations are independent by vector statements.

What only the outputs need stays in a loop. Densities in nested loops are left to stanli, which joins them across all
the loops.
"""

from __future__ import annotations

from math import prod

from slicstan.analysis.dataflow import Flow, Node, closure
from slicstan.analysis.effects import Effect
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.linear import count_from
from slicstan.analysis.ranges import Ranges
from slicstan.analysis.sizes import SizeReader
from slicstan.lowering.context import Context, Decision
from slicstan.passes.optimisations.candidates import needed_by_density
from slicstan.passes.optimisations.index_splitting import split_censored_loops
from slicstan.passes.optimisations.vector_forms import NotVectorisable, VectorForms, shift_of
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body
from slicstan.syntax.types import Level

NAME = "vectorising"
_FEWEST_ITERATIONS, _FEWEST_INNER_ITERATIONS, _DEEPEST = 4, 32, 3


def vectorise(body: Body, context: Context, data_facts: DataFacts) -> Body:
    body = split_censored_loops(body, context, NAME)
    flow = context.flow(body)
    loops = [node for node in flow.statements if isinstance(node.stmt, st.For) and len(node.loops) < _DEEPEST]
    if not loops:
        return body
    needed, ranges = needed_by_density(flow), Ranges(flow, context.functions)
    sizes = SizeReader(body, data_facts.inputs or {})
    written: dict[Node, Body] = {}
    for loop in loops:
        assert isinstance(loop.stmt, st.For)
        inside = flow.statements[loop.position + 1 : loop.end + 1]
        wanted = {node for node in inside if node in needed}
        is_done = any(outer in written for outer in loop.loops)
        if is_done or not any(node.level == Level.MODEL for node in wanted) or not _is_long(loop, sizes):
            continue
        try:
            rest = _rest(flow, loop, inside, wanted)
            vectorised = VectorForms(ranges, context, loop, wanted).statements()
            written[loop] = *st.with_comment(vectorised, f"The loop over {stem(loop.stmt.index)} is vectorised."), *rest
            context.decisions.append(Decision(NAME, loop.stmt.span, "This loop became vector statements."))
        except NotVectorisable as reason:
            if not loop.loops:
                text = f"This stays a loop, because {reason}."
                context.decisions.append(Decision(NAME, loop.stmt.span, text, is_applied=False))
    return flow.rewritten(lambda node, stmt: written.get(node, (stmt,))) if written else body


def _is_long(loop: Node, sizes: SizeReader) -> bool:
    """Short vectors in a long loop are slower than scalars."""
    *outer, own = (
        sizes.of(count_from(each.stmt.first, each.stmt.last)) if isinstance(each.stmt, st.For) else None
        for each in (*loop.loops, loop)
    )
    if None in outer:
        return False
    around = prod(iterations or 0 for iterations in outer)
    if own is None:
        return around < _FEWEST_INNER_ITERATIONS
    return own >= (max(_FEWEST_INNER_ITERATIONS, around) if outer else _FEWEST_ITERATIONS)


def _rest(flow: Flow, loop: Node, inside: list[Node], wanted: set[Node]) -> Body:
    """A loop of the other statements, to run after the vector ones. Checks that the iterations are independent."""
    assert isinstance(loop.stmt, st.For)
    if loop.level != Level.DATA or not is_data_controlled(loop) or any(node.jumps for node in (loop, *inside)):
        raise NotVectorisable("it can end early, or its length depends on parameters")
    if any(node.has_effect for node in inside) or any(node.effect & Effect.DRAWS for node in (loop, *wanted)):
        raise NotVectorisable("it prints, rejects or draws")
    own = set(st.declared_variables([loop.stmt]))
    changing = own | st.assigned_variables([loop.stmt])
    if loop.has_effect or changing & loop.values.keys():
        raise NotVectorisable("it changes its own limits")
    stores = {node for node in wanted if isinstance(node.stmt, st.Assign) and node.variable not in own}
    for name in {node.variable or "" for node in stores}:
        if not _has_own_elements(name, loop.stmt.index, inside, changing):
            raise NotVectorisable("one iteration uses what another computes")

    def local_needs(node: Node) -> list[Node]:
        needs = [need for need in node.needs if need.variable in own or not need.variable]
        return [need for need in needs if need is not loop and need.position >= loop.position]

    kept = set(closure([node for node in inside if node not in wanted], local_needs))
    for store in stores:
        last = next(node for node in (store, *store.ancestors()) if node.parent is loop).end
        if any(store.variable in node.values and node.position <= last for node in kept):
            raise NotVectorisable("an output uses a value before it is complete")
    return flow.sliced(kept | {loop}, [loop]) if kept else ()


def _has_own_elements(name: str, index: str, inside: list[Node], changing: set[str]) -> bool:
    """Whether each iteration touches just its own elements of a variable, as in `x[i + 1, k]`."""
    roots = [root for node in inside if node.stmt for root in node.stmt.expressions()]
    uses = [part for part in ex.subexpressions(*roots) if isinstance(part, ex.Index) and part.base == ex.Var(name)]
    if len(uses) != ex.variables(*roots).count(name):
        return False
    shared = set.intersection(*[set(enumerate(use.indices)) for use in uses])
    shifts = [shift_of(subscript, index) for _, subscript in shared]
    return any(shift and not changing.intersection(ex.variables(shift)) for shift in shifts)
