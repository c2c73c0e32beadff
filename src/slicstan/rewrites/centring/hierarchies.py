"""Finds the location and the scale of a parameter's elements."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from slicstan.analysis.coverage import Box, box_of, covers
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import is_repeatable
from slicstan.analysis.invariance import before
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.terms import as_formula
from slicstan.analysis.validity import has_structure
from slicstan.lowering.context import Context
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var
from slicstan.syntax.statements import Decl
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ZERO, constant
from slicstan.types.signatures import FLATTENINGS

# The location and the scale are the last two arguments of each.
UNIVARIATE = frozenset(
    f"{name}_lpdf" for name in "normal lognormal student_t cauchy logistic double_exponential gumbel".split()
)
MULTIVARIATE = frozenset(("multi_normal_lpdf", "multi_normal_cholesky_lpdf"))


class Prior(NamedTuple):
    """A location-scale density of some elements."""

    node: Node
    density: Call
    place: Expr
    others: tuple[Expr, ...]
    """What else the statement adds."""


class Link(NamedTuple):
    """A standard normal parameter is used as `location + scale * it`, by a statement within `anchor`."""

    anchor: Node
    location: Expr
    scale: Expr


def priors_of(flow: Flow, context: Context, decl: Decl) -> list[Prior]:
    """The densities that may be its hierarchical prior. Whether they reach each element once is checked later."""
    if not _can_be_assigned(flow, decl):
        return []
    priors = [prior for prior in _densities_of(flow, context, decl) if _is_location_scale(flow, context, decl, prior)]
    if not any(not is_data(prior.density.args[-1], prior.node) for prior in priors):
        return []
    is_simple = len({prior.node for prior in priors}) == len(priors)
    return priors if is_simple and _are_sizes_known(flow, decl, priors[0].node.outermost) else []


def link_of(flow: Flow, context: Context, decl: Decl) -> Link | None:
    """Any finite location and scale give a valid change of variables. These are the ones that should help."""
    if decl.spec.modifiers or not _can_be_assigned(flow, decl):
        return None
    priors = list(_densities_of(flow, context, decl))
    if not priors or not all(_is_standard_normal(prior.density) for prior in priors):
        return None
    own = {prior.node for prior in priors}
    readers = [node for node in flow.readers[decl.name] if node not in own and node in flow.feeding_densities]
    links = [link for node in readers for link in _links(flow, context, decl, node)]
    if not links or len(links) != sum(node.mentions.count(decl.name) for node in readers):
        return None
    is_one = all(link.scale == links[0].scale for link in links)
    return links[0] if is_one and _are_sizes_known(flow, decl, links[0].anchor) else None


def is_assigned_once(flow: Flow, decl: Decl) -> bool:
    """Whether the assignments to a former parameter reach each element, and none twice."""
    shape, boxes = [_without_clamp(size) for size in decl.spec.shape], []
    for write in flow.writes[decl.name]:
        assert isinstance(write.stmt, st.Assign)
        indices = ex.index_expressions(write.stmt.place)
        box = box_of(indices, shape, write, flow.declared_at[decl.name])
        if box is None or not {loop.variable for loop in write.loops} <= set(ex.variables(*indices)):
            return False
        boxes.append(tuple((first, _without_clamp(last)) for first, last in box))
    if not covers(flow, boxes, shape) or any(covers(flow, rest, shape) for rest in _all_but_one(boxes)):
        return False
    # Slabs side by side overlap if one between them has a negative length.
    return len(boxes) <= 2 or all(_has_fixed_ends(box, shape) for box in boxes[:-1])


def _all_but_one(boxes: list[Box]) -> Iterator[list[Box]]:
    return (boxes[:at] + boxes[at + 1 :] for at in range(len(boxes)))


def _has_fixed_ends(box: Box, shape: list[Expr]) -> bool:
    ends = [(constant(first), constant(last), last == size) for (first, last), size in zip(box, shape, strict=True)]
    return all((first == 1 and is_full) or (first and last and first <= last) for first, last, is_full in ends)


def _without_clamp(size: Expr) -> Expr:
    return size.args[0] if isinstance(size, Call) and size.name == "max" and size.args[1:] == (ZERO,) else size


def _can_be_assigned(flow: Flow, decl: Decl) -> bool:
    is_real = decl.spec.keyword in ("real", "vector", "row_vector", "matrix")
    is_limit = any(isinstance(node.stmt, st.Header) for node in flow.readers[decl.name])
    return is_real and decl.pin != Level.GENQUANT and not is_limit


def _are_sizes_known(flow: Flow, decl: Decl, anchor: Node) -> bool:
    return all(flow.final[name].position < anchor.position for name in ex.variables(*decl.spec.shape))


def _densities_of(flow: Flow, context: Context, decl: Decl) -> Iterator[Prior]:
    for node in flow.readers[decl.name]:
        if node.is_density and node.stmt and not isinstance(node.stmt, st.AddJacobian):
            terms = _terms(node.stmt.expressions()[0], context)
            for at, term in enumerate(terms):
                if isinstance(term, Call) and not term.is_user and term.name.endswith("_lpdf"):
                    place = _unwrapped(term.args[0])
                    if (place.base if isinstance(place, ex.Index) else place) == Var(decl.name):
                        yield Prior(node, term, place, (*terms[:at], *terms[at + 1 :]))


def _terms(expr: Expr, context: Context) -> list[Expr]:
    if isinstance(expr, ex.Binary) and expr.op in ("+", "-") and expr.left.type == expr.right.type == REAL:
        right = _terms(expr.right, context) if expr.op == "+" else [ex.Unary("-", expr.right, type=REAL)]
        return _terms(expr.left, context) + right
    is_formula = isinstance(expr, Call) and expr.is_user and is_repeatable(expr, context.effects)
    formula = as_formula(expr, context.functions) if isinstance(expr, Call) and is_formula else None
    return _terms(formula, context) if formula else [expr]


def _unwrapped(expr: Expr) -> Expr:
    """The same numbers, in some shape."""
    is_transpose = isinstance(expr, ex.Unary) and expr.op == "'" and expr.type.axes == 1
    if is_transpose or isinstance(expr, ex.Convert) or (isinstance(expr, Call) and expr.name in FLATTENINGS):
        return _unwrapped(expr.children()[0])
    return expr


def _is_location_scale(flow: Flow, context: Context, decl: Decl, prior: Prior) -> bool:
    density, place = prior.density, prior.place
    if not is_repeatable(density, context.effects):
        return False
    limits = [(side, constant(limit)) for side, limit in decl.spec.modifiers]
    if limits != ([("lower", 0)] if density.name == "lognormal_lpdf" else []):
        return False
    if density.name in UNIVARIATE:
        # One element with a vector of arguments has several densities.
        is_whole = place.type.is_scalar or isinstance(place, Var)
        return place.type.axes == 1 or (is_whole and all(arg.type.is_scalar for arg in density.args[1:]))
    if density.name not in MULTIVARIATE or place.type.axes != density.args[0].type.axes:
        return False
    if density.args[1].type.axes > place.type.axes or (place.type.axes == 2 and not isinstance(place, Var)):
        return False
    return density.name == "multi_normal_lpdf" or _is_cholesky_factor(flow, context, density.args[2], prior.node)


def _is_cholesky_factor(flow: Flow, context: Context, factor: Expr, at: Node) -> bool:
    while isinstance(factor, Var) and (value := at.values[factor.name].whole_value):
        at = at.values[factor.name]
        factor = value
    if isinstance(factor, Call) and factor.name == "cholesky_decompose":
        return True
    return has_structure(Ranges(flow, context.functions), factor, at, "cholesky_factor_cov")


def _is_standard_normal(density: Call) -> bool:
    is_spelt_out = density.name == "normal_lpdf" and [constant(arg) for arg in density.args[1:]] == [0, 1]
    return is_spelt_out or density.name == "std_normal_lpdf"


def _links(flow: Flow, context: Context, decl: Decl, node: Node) -> Iterator[Link]:
    """One for each mention of the parameter that is multiplied by a scale."""
    assert node.stmt is not None
    anchor, ranges = node.outermost, Ranges(flow, context.functions)
    users = {id(child): part for part in ex.subexpressions(*node.stmt.expressions()) for child in part.children()}

    def known_before(expr: Expr) -> Expr | None:
        is_sound = expr.type.is_scalar and is_repeatable(expr, context.effects) and ranges.of(expr, node)
        return before(expr, node, anchor) if is_sound and decl.name not in ex.variables(expr) else None

    for product in ex.subexpressions(*node.stmt.expressions()):
        if not (isinstance(product, ex.Binary) and product.op in ("*", ".*")):
            continue
        for factor, other in (product.children(), product.children()[::-1]):
            if ex.root_variable(_unwrapped(factor)) != Var(decl.name) or is_data(other, node):
                continue
            if scale := known_before(other):
                whole = users.get(id(product))
                siblings = whole.children() if isinstance(whole, ex.Binary) and whole.op == "+" else ()
                location = next(filter(None, [known_before(part) for part in siblings if part is not product]), ZERO)
                yield Link(anchor, location, scale)
