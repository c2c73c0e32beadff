"""Changes variables from the innovations of a series to its states, in which its precision matrix is banded.

Each value that several others read becomes a latent, tied to what it is computed from by an equation. Each equation is
then solved for a latent that no other equation has: the value itself, or in a recursion its innovation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.passes.conjugacy.sparse.arrays import Array, classes, distinct
from slicstan.passes.conjugacy.sparse.graph import PRODUCT, SUM, Graph, TooCostly, nodes_of, scaled, value_of
from slicstan.passes.conjugacy.sparse.squares import SHALLOW, Forms, expanded, operands

_MOST_ROUNDS = 40


class Change(NamedTuple):
    forms: Forms
    """Those that were given, in the new latents."""
    latents: Array
    log_jacobian: Array
    """Its terms."""
    is_series: bool


def in_states(graph: Graph, values: Array, latents: int, leaves: Array) -> Change:
    """`values` are linear in the `leaves`, which are the latents so far."""
    nodes, forms = nodes_of(values), Forms.of(values)
    if graph.depth[nodes].max(initial=0) <= SHALLOW:
        return Change(expanded(graph, forms, latents), leaves, np.empty(0, complex), False)
    is_linear = np.isin(graph.operation[: graph.size], (SUM, PRODUCT)) & (graph.reads[: graph.size] & latents != 0)
    inner = np.flatnonzero(graph.needed(nodes, is_linear) & is_linear)
    uses = np.bincount(np.append(graph.operand[graph.edges(inner)[0]], nodes), minlength=graph.size)
    is_shared = is_linear & (uses > 1)
    own = Forms.of(value_of(1.0, shared := np.flatnonzero(is_shared)))
    definitions = expanded(graph, operands(graph, own, latents), latents, is_shared)
    equations = Forms.joined([definitions, own._replace(factor=scaled(own.factor, -1))]).merged()
    forms, remaining = expanded(graph, forms, latents, is_shared), np.union1d(leaves, shared)
    logs, is_series = [np.empty(0, complex)], False
    for _ in range(_MOST_ROUNDS):
        if not len(equations.row):
            return Change(forms, remaining, np.concatenate(logs), is_series)
        pivots = _pivots(graph, equations, shared, remaining)
        of_row = np.full(len(shared), -1)
        of_row[equations.row[pivots]] = pivots
        pivot = of_row[equations.row]
        others = np.flatnonzero((pivot >= 0) & (pivot != np.arange(len(pivot))))
        inverses = graph.power("inv", equations.factor[pivot[others]])
        factors = scaled(graph.multiply(equations.factor[others], inverses), -1)
        forms = forms.substituted(graph, Forms(equations.node[pivot[others]], equations.node[others], factors).merged())
        slopes = equations.factor[pivots]
        logs.append(scaled(graph.log(graph.multiply(slopes, slopes)), -0.5))
        is_series |= bool((equations.node[pivots] != shared[equations.row[pivots]]).any())
        remaining, equations = np.setdiff1d(remaining, equations.node[pivots]), equations.picked(pivot < 0)
    raise TooCostly


def _pivots(graph: Graph, equations: Forms, shared: Array, remaining: Array) -> Array:
    """Entries of different equations to solve for. The values themselves are preferred, if that does enough."""
    is_alone = (np.bincount(equations.node)[equations.node] == 1) & np.isin(equations.node, remaining)
    is_alone &= np.bincount(equations.row)[equations.row] > 1
    is_own, slopes = equations.node == shared[equations.row], nodes_of(equations.factor)
    is_other = is_alone & ~is_own
    is_other &= np.isin(slopes, [node for node in distinct(slopes[is_other]).tolist() if graph.is_never_zero(node)])
    own, others = np.flatnonzero(is_alone & is_own), np.flatnonzero(is_other)[::-1]
    others = others[classes(equations.row[others])[0]]
    return own if 2 * len(own) >= len(others) else others
