"""Where Stan's functions and operators are defined. `validity.py` applies these facts to a program's values.

The domains of distributions are in `types/distributions`.
"""

from __future__ import annotations

import re

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.linear import are_equal
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.types.build import constant
from slicstan.types.distributions import Domain
from slicstan.types.distributions.record import Relation
from slicstan.types.distributions.table import ANY, COVARIANCE, NOT_NEGATIVE, POSITIVE, SIMPLEX, UNIT

# 1e-8 is Stan's own tolerance.
_INCREASING = "rows(x) < 2 || min(tail(x, rows(x) - 1) - head(x, rows(x) - 1)) > 0"
_COVARIANCE = "max(abs(x - x')) <= 1e-8 && min(eigenvalues_sym((x + x') / 2)) > 0"
_CHOLESKY = "min(diagonal(x)) > 0 && max(abs(tcrossprod(x) - multiply_lower_tri_self_transpose(x))) <= 1e-8"
_ROW_SUMS, _COLUMN_SUMS = "x * rep_vector(1, cols(x))", "rep_row_vector(1, rows(x)) * x"
HOLDS = {
    "simplex": "abs(sum(x) - 1) <= 1e-8 && min(x) >= 0",
    "unit_vector": "abs(dot_self(x) - 1) <= 1e-8",
    "sum_to_zero_vector": "abs(sum(x)) <= 1e-8",
    "ordered": _INCREASING,
    "positive_ordered": f"min(x) >= 0 && ({_INCREASING})",
    "cov_matrix": _COVARIANCE,
    "corr_matrix": f"max(abs(diagonal(x) - 1)) <= 1e-8 && {_COVARIANCE}",
    "cholesky_factor_cov": _CHOLESKY,
    "cholesky_factor_corr": f"max(abs(rows_dot_self(x) - 1)) <= 1e-8 && {_CHOLESKY}",
    "row_stochastic_matrix": f"min(x) >= 0 && max(abs({_ROW_SUMS} - 1)) <= 1e-8",
    "column_stochastic_matrix": f"min(x) >= 0 && max(abs({_COLUMN_SUMS} - 1)) <= 1e-8",
    "sum_to_zero_matrix": f"max(abs({_ROW_SUMS})) <= 1e-8 && max(abs({_COLUMN_SUMS})) <= 1e-8",
}
"""The test of whether `x` has each structured type."""


def _each(names: str, *domains: Domain) -> dict[str, tuple[Domain, ...]]:
    return dict.fromkeys(names.split(), domains)


ARGUMENTS = {
    **_each("log1m", Domain(upper=1)),
    **_each("log1p", Domain(-1)),
    **_each("acosh", Domain(1)),
    **_each("atanh", Domain(-1, 1)),
    **_each("std_normal_log_qf", Domain(upper=0)),
    **_each("log_mix inv_Phi std_normal_qf", UNIT),
    **_each("binary_log_loss", UNIT, UNIT),
    **_each("quantile", ANY, UNIT),
    **_each("lbeta choose", NOT_NEGATIVE, NOT_NEGATIVE),
    **_each("lchoose", Domain(-1), Domain(-1)),
    **_each("inc_beta inv_inc_beta", POSITIVE, POSITIVE, UNIT),
    **_each("gamma_p gamma_q", POSITIVE, NOT_NEGATIVE),
    **_each("log_modified_bessel_first_kind", Domain(-1), NOT_NEGATIVE),
    **_each("log_rising_factorial log_falling_factorial", POSITIVE),
    **_each("rising_factorial falling_factorial", ANY, NOT_NEGATIVE),
    **_each("bessel_second_kind modified_bessel_second_kind", ANY, POSITIVE),
    **_each("cholesky_decompose inverse_spd log_determinant_spd mdivide_left_spd", COVARIANCE),
    **_each("mdivide_right_spd", ANY, COVARIANCE),
    **_each("hmm_marginal hmm_hidden_state_prob", ANY, Domain(keyword="row_stochastic_matrix"), SIMPLEX),
}
"""The functions that fail outside a domain, with that of each argument from the first."""
LAST_ARGUMENTS = {
    **_each("gp_exp_quad_cov gp_exponential_cov gp_matern32_cov gp_matern52_cov", POSITIVE, POSITIVE),
    **_each("gp_periodic_cov", POSITIVE, POSITIVE, POSITIVE),
    **_each("gp_dot_prod_cov", NOT_NEGATIVE),
}
"""The same for the kernels, which take one or two sets of points first."""
UP_TO_CHOICES = ("eigenvectors", "eigendecompose", "svd", "qr", "sort_indices", "ode_", "integrate_", "solve_", "dae")
"""The starts of the names of functions that the engine may answer differently, and be right too."""
RELATIONS = {"lchoose": (Relation("x + 1 >= y", (0, 1)),), "lambert_w0": (Relation("x >= -exp(-1)", (0,)),)}
UNKNOWN_DOMAIN = re.compile(r"hypergeometric_.F.|lambert_wm1|.*_unconstrain|.*_unnorm")
"""The other functions that fail for some values."""

SMOOTH_INSIDE = {
    **dict.fromkeys(("log", "log2", "log10", "sqrt", "inv_sqrt"), Domain(0)),
    **dict.fromkeys(("logit", "inv_Phi", "std_normal_qf"), UNIT),
    **dict.fromkeys(("asin", "acos", "atanh"), Domain(-1, 1)),
    **{name: ARGUMENTS[name][0] for name in ("log1m", "log1p", "acosh")},
    "log1m_exp": Domain(upper=0),
}
"""Functions whose value or slope is not finite at these limits, and whose value is not a number beyond them."""
POLE_AT_ZERO = ("inv", "inv_square", "lgamma")

NEVER_FAILING = frozenset(
    """exp expm1 log sqrt square inv inv_sqrt inv_logit logit log1p_exp log_inv_logit log1m_inv_logit tanh sin cos
    abs""".split()
)
"""Functions of each element that raise no error whatever they are given. Every engine has them for vectors."""


def is_int_division(expr: Expr) -> bool:
    return isinstance(expr, ex.Binary) and expr.op in ("/", "%", "%/%") and expr.type.kind == "int"


def can_fail(expr: Expr, flow: Flow | None = None, at: Node | None = None) -> bool:
    """False only if it is safe to evaluate where the program would not have. An index needs `flow` and `at`."""

    def is_safe(part: Expr) -> bool:
        match part:
            case ex.Index(ex.Var(name), indices) if flow and at and name in flow.decls:
                return all(is_in_range(*pair, at) for pair in zip(indices, flow.decls[name].spec.shape, strict=False))
            case ex.Binary(_, _, divisor) if is_int_division(part):
                return bool(constant(divisor))
            case ex.Binary(_, left, right):
                return left.type.is_scalar or right.type.is_scalar
            case ex.Call(name, args, False):
                return name in NEVER_FAILING or (name == "max" and len(args) == 2)
        return isinstance(part, (ex.Var, ex.Literal, ex.Unary, ex.Convert, ex.Conditional))

    return not all(map(is_safe, ex.subexpressions(expr)))


def is_in_range(index: Expr, size: Expr, at: Node) -> bool:
    """Whether an index is sure to lie from 1 to `size`."""
    first = last = index
    if isinstance(index, ex.Var) and index.name in at.values and isinstance(loop := at.values[index.name].stmt, st.For):
        first, last = loop.first, loop.last
    low, high, most = constant(first), constant(last), constant(size)
    return bool(low and low >= 1 and (are_equal(last, size) or (high and most and high <= most)))
