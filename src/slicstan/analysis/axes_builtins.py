"""What Stan's operators, functions and distributions do to axes. One that has no rule here gives unknown axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from slicstan.analysis.axes_joining import Dimension, Value
from slicstan.types.distributions import Distribution

Dimensions = tuple[Dimension | None, ...]

# A letter is an axis. `.` is a scalar, and `?` an axis of its own. A digit is the axis whose size is that argument.
# Of several rules, the first applies that has as many axes as the arguments and the result.
_RULES = {
    "softmax log_softmax cumulative_sum": "a > a",
    "to_vector to_row_vector to_array_1d": "a > a",
    "to_matrix to_array_2d": "ab > ab; ? . . > 12; ?? . . > 12",
    "transpose": "a > a; ab > ba",
    "cholesky_decompose inverse inverse_spd chol2inv matrix_exp symmetrize_from_lower_tri": "aa > aa",
    "determinant log_determinant log_determinant_spd trace": "aa > .",
    "matrix_power": "aa . > aa",
    "generalized_inverse": "ab > ba",
    "add_diag": "aa a > aa; ab . > ab",
    "diagonal": "aa > a",
    "diag_matrix": "a > aa",
    "identity_matrix": ". > 00",
    "diag_pre_multiply": "a ab > ab",
    "diag_post_multiply": "ab b > ab",
    "quad_form_diag": "aa a > aa",
    "quad_form quad_form_sym": "aa a > .; aa ab > bb",
    "trace_quad_form": "aa a > .; aa ab > .",
    "tcrossprod multiply_lower_tri_self_transpose": "ab > aa",
    "crossprod": "ab > bb",
    "mdivide_left mdivide_left_spd mdivide_left_tri_low matrix_exp_multiply": "aa a > a; aa ab > ab",
    "mdivide_right mdivide_right_spd mdivide_right_tri_low": "a aa > a; ba aa > ba",
    "dot_product distance squared_distance": "a a > .",
    "rows_dot_product": "ab ab > a",
    "columns_dot_product": "ab ab > b",
    "rows_dot_self": "ab > a",
    "columns_dot_self": "ab > b",
    "qr_thin_Q": "ab > a?",
    "qr_thin_R": "ab > ?b",
    "eigenvectors_sym": "aa > a?",
    "log_mix": "a a > .",
    "hmm_marginal": "ab aa a > .",
    "hmm_hidden_state_prob": "ab aa a > ab",
    "hmm_latent_rng": "ab aa a > b",
    "lkj_corr_rng lkj_corr_cholesky_rng": ". . > 00",
    "rep_vector rep_row_vector": ". . > 1",
    "rep_array": ". . > 1; . . . > 12; . . . . > 123; a . > 1a; a . . > 12a; ab . > 1ab",
    "rep_matrix": ". . . > 12",
    "block": "?? . . . . > 34",
    "sub_col sub_row": "?? . . . > 3",
    "csr_matrix_times_vector": ". . ? ? ? ? > 0",
    "zeros_vector zeros_row_vector zeros_array zeros_int_array uniform_simplex": ". > 0",
    "ones_vector ones_row_vector ones_array ones_int_array": ". > 0",
    "one_hot_vector one_hot_row_vector one_hot_array one_hot_int_array": ". . > 0",
    "linspaced_vector linspaced_row_vector linspaced_array linspaced_int_array": ". . . > 0",
    "gp_exp_quad_cov gp_exponential_cov gp_matern32_cov gp_matern52_cov": (
        "a . . > aa; ad . . > aa; ad . d > aa; a b . . > ab; ad bd . . > ab; ad bd . d > ab"
    ),
    "gp_periodic_cov": "a . . . > aa; ad . . . > aa; a b . . . > ab; ad bd . . . > ab",
    "gp_dot_prod_cov": "a . > aa; ad . > aa; a b . > ab; ad bd . > ab",
}
_BY_NAME = {name: rules for names, rules in _RULES.items() for name in names.split()}

OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "elt_multiply": ".*", "elt_divide": "./"}
OPERATORS |= {"logical_eq": "==", "logical_neq": "!=", "logical_and": "&&", "logical_or": "||"}
KEEPING = frozenset(
    """head tail segment reverse append_array append_row append_col rep_array rep_vector rep_row_vector rep_matrix
    sort_asc sort_desc row col transpose to_array_1d to_array_2d to_vector to_row_vector to_matrix to_int""".split()
)
"""The functions whose result is made of the elements of the first argument, or of both that are appended."""
_COUNTS = ("trials", "successes", "failures")


def rule_for(name: str, args: Sequence[Value], axes: int) -> tuple[list[str], str] | None:
    """The letters of each argument and of the result."""
    for rule in _BY_NAME[name].split("; ") if name in _BY_NAME else ():
        *given, _, result = [word.strip(".") for word in rule.split()]
        if [*map(len, given), len(result)] == [*[len(arg.dimensions) for arg in args], axes]:
            return given, result
    return None


def joined(*dimensions: Dimension | None) -> Dimension | None:
    known = [dimension for dimension in dimensions if dimension]
    for other in known[1:]:
        known[0].join(other)
    return known[0] if known else None


def elementwise(*values: Value) -> Dimensions:
    """Scalars go with anything."""
    count = max((len(value.dimensions) for value in values), default=0)
    shaped = [value.dimensions for value in values if len(value.dimensions) == count]
    return tuple([joined(*dimensions) for dimensions in zip(*shaped, strict=True)])


class Arguments(NamedTuple):
    """Of a distribution."""

    observations: Dimension | None
    event: Dimension | None
    """Along one observation that is a vector or a matrix, or else along the categories or the cut points."""


def of_distribution(facts: Distribution, args: Sequence[Value]) -> Arguments:
    """`args` start with the outcome."""
    observations: list[Dimension | None] = []
    events: list[Dimension | None] = []
    if facts.glm:
        named = dict(zip(("outcome", *facts.parameters), [arg.dimensions for arg in args], strict=False))
        predictors, coefficients = named.pop("predictors"), named.pop("coefficients")
        joined(*predictors[-1:], *coefficients[:1])
        events += [*coefficients[1:], *named.pop("cutpoints", ())]
        events += named.pop("intercept", ()) if facts.is_categorical else ()
        observations += [*predictors[:-1], *[each for dimensions in named.values() for each in dimensions]]
    else:
        for arg, own in zip(args, facts.axes or [0] * len(args), strict=False):
            count = max(len(arg.dimensions) - own, 0)
            observations += arg.dimensions[:count][:1]
            events += arg.dimensions[count:]
    return Arguments(joined(*observations), joined(*events))


def argument_uses(facts: Distribution) -> list[tuple[str, str]]:
    """The kind of use that a distribution makes of each of its arguments, the outcome first, and the words for it."""
    if facts.is_categorical:
        kind = "ordinal" if "cutpoints" in facts.parameters else "category"
    else:
        kind = "score" if not facts.is_discrete else "flag" if facts.support.upper == 1 else "count"
    trials, other = ("count", f"a number of trials of `{facts.name}`"), ("number", f"an argument of `{facts.name}`")
    names = [*facts.parameters, *["trials"] * facts.has_total]
    return [(kind, f"an outcome of `{facts.name}`"), *[trials if name in _COUNTS else other for name in names]]
