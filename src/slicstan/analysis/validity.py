"""Proofs that a value meets a constraint, and that a distribution's arguments are valid."""

from __future__ import annotations

import math

from slicstan.analysis.dataflow import Node
from slicstan.analysis.intervals import FINITE, POSITIVE, UNIT, Interval
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, unconverted
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Role
from slicstan.types.build import constant
from slicstan.types.distributions import Domain, distribution_of

_IMPLIED = {"corr_matrix": "cov_matrix", "cholesky_factor_corr": "cholesky_factor_cov", "positive_ordered": "ordered"}
_DEEPEST = 32
# Their arguments must also agree with each other.
_WITH_RELATIONS = ("uniform_", "discrete_range_", "hypergeometric_", "wishart_", "inv_wishart_", "wiener_")


def interval_of(domain: Domain) -> Interval:
    """As far as its limits are numbers."""
    lower = domain.lower if isinstance(domain.lower, int) else -math.inf
    upper = domain.upper if isinstance(domain.upper, int) else math.inf
    return Interval(lower, upper, not domain.is_open, not domain.is_open).met(FINITE)


def is_in_domain(ranges: Ranges, expr: Expr, at: Node, domain: Domain) -> bool:
    if domain.keyword:
        return has_structure(ranges, expr, at, domain.keyword)
    return ranges.is_within(expr, at, interval_of(domain))


def has_valid_arguments(ranges: Ranges, density: ex.Call, at: Node) -> bool:
    """Whether they are valid at all values of the unknowns, or else at none."""
    facts = distribution_of(density.name)
    varying = [(position, arg) for position, arg in enumerate(density.args) if position and not is_data(arg, at)]
    if not varying or facts is None or density.name.startswith(_WITH_RELATIONS):
        return not varying
    domains = dict(enumerate(facts.domains))
    return all(is_in_domain(ranges, arg, at, domains.get(position, Domain())) for position, arg in varying)


def always_holds(ranges: Ranges, value: Expr, spec: TypeSpec, at: Node) -> bool:
    """Whether a value meets the constraint of a type."""
    if spec.members or (spec.is_structured and not has_structure(ranges, value, at, spec.keyword)):
        return False
    lower, upper = (constant(limit) if (limit := spec.modifier(side)) else end for side, end in _SIDES)
    is_known = lower is not None and upper is not None
    return is_known and ranges.is_within(value, at, Interval(lower or 0, upper or 0, True, True))


_SIDES = ("lower", -math.inf), ("upper", math.inf)


def has_structure(ranges: Ranges, expr: Expr, at: Node, keyword: str, depth: int = 0) -> bool:
    """Whether a value, or each one in an array, is for example a `simplex`."""

    def has(part: Expr, wanted: str = keyword) -> bool:
        return depth < _DEEPEST and has_structure(ranges, part, at, wanted, depth + 1)

    def is_positive(part: Expr) -> bool:
        return ranges.is_within(part, at, POSITIVE)

    match keyword, expr:
        case _, ex.Var(name):
            return _is_stored(ranges, at.values[name], keyword, depth)
        case _, ex.Index(base, indices) if len(indices) <= base.type.rank:
            return has(base)
        case _, ex.Conditional(_, then, otherwise):
            return has(then) and has(otherwise)
        case _, ex.ArrayLiteral(items) if expr.type.axes > expr.type.rank:
            return all(map(has, items))
        case "simplex" | "ordered", ex.Convert(inner) | ex.Unary("'", inner) if expr.type.axes == 1:
            return has(inner)
        case "simplex", ex.Index(base, indices) if base.type.kind == "matrix" and len(indices) == base.type.rank + 1:
            return indices[-1].type.is_scalar and has(base, "row_stochastic_matrix")
        case "simplex", ex.Call("softmax", (scores,)):
            return ranges.of(scores, at) is not None
        case "simplex", ex.RowLiteral(items) if None not in (known := [constant(item) for item in items]):
            return all((share or 0) >= 0 for share in known) and abs(sum(filter(None, known)) - 1) < 1e-9
        case "simplex", ex.RowLiteral((first, second)):
            is_pair = _is_complement(first, second) or _is_complement(second, first)
            return is_pair and ranges.is_within(first, at, UNIT)
        case "cholesky_factor_cov", ex.Call("diag_pre_multiply", (scales, factor)):
            return is_positive(scales) and has(factor)
        case "cholesky_factor_cov", ex.Call("cholesky_decompose", (covariance,)):
            return has(covariance, "cov_matrix")
        case "cov_matrix", ex.Call("quad_form_diag", (inner, scales)):
            return is_positive(scales) and has(inner)
        case "cov_matrix", ex.Call("diag_matrix", (variances,)):
            return is_positive(variances)
    return False


def _is_complement(part: Expr, rest: Expr) -> bool:
    rest = unconverted(rest)
    return isinstance(rest, ex.Binary) and rest.op == "-" and constant(rest.left) == 1 and rest.right == part


def _is_stored(ranges: Ranges, value: Node, keyword: str, depth: int) -> bool:
    decl = ranges.flow.decls.get(value.variable or "")
    if decl is None or decl.role != Role.ASSIGNED:
        return decl is not None and keyword in (decl.spec.keyword, _IMPLIED.get(decl.spec.keyword))
    writes = ranges.flow.writes.get(decl.name, [])
    return bool(writes) and all(
        isinstance(write.stmt, st.Assign)
        and write.stmt.place.type.kind == decl.spec.type.kind
        and len(ex.index_expressions(write.stmt.place)) <= decl.spec.type.rank
        and depth < _DEEPEST
        and has_structure(ranges, write.stmt.value, write, keyword, depth + len(writes) ** 2)
        for write in writes
    )
