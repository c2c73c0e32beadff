"""Log densities and tails as formulas in their arguments `y`, `a`, `b` and `c`, for scalars with valid values.

The last column is what Stan's own function costs for one element and its gradient, in nanoseconds on stanli.
"""

from __future__ import annotations

from functools import cache

from slicstan.syntax.expressions import Expr, Var
from slicstan.syntax.names import Names
from slicstan.syntax.types import Type
from slicstan.types.writer import Writer

ARGUMENTS = "yabc"
_NORMAL = "-0.5 * inv_square(b) * square({y} - a) - log(b) - 0.9189385332046727"
_CHOOSE = "lgamma(a + 1.0) - lgamma(y + 1.0) - lgamma(a - y + 1.0)"
_WEIBULL = "exp(a * (log(y) - log(b)))"
# With lbeta, a huge precision does not cost digits.
_NEGATIVE_BINOMIAL = (
    "y * ({eta} - log(b)) - y * log1p_exp({eta} - log(b)) - b * log1p_exp({eta} - log(b))"
    " - (y > 0 ? lbeta(y + 0.0, b) + log(y) : 0)"
)
_BELOW, _ABOVE = "b[max(y - 1, 1)]", "b[min(y, rows(b))]"
_ORDERED_LOGISTIC = (
    f"(y > 1) * (a - {_BELOW}) + (y > 1 && y <= rows(b) ? log1m_exp({_BELOW} - {_ABOVE}) : 0)"
    f" - dot_product([y > 1, y <= rows(b)], log1p_exp(a - [{_BELOW}, {_ABOVE}]))"
)
_ORDERED_PROBIT = (
    "y == 1 ? std_normal_lcdf(b[1] - a) : y > rows(b) ? std_normal_lcdf(a - b[y - 1])"
    " : log(Phi(b[y] - a) - Phi(b[y - 1] - a))"
)
FORMULAS: dict[str, tuple[str, float]] = {
    "bernoulli_lpmf": ("y ? log(a) : log1m(a)", 17),
    "bernoulli_logit_lpmf": ("y * a - log1p_exp(a)", 23),
    "binomial_lpmf": (f"(y ? y * log(b) : 0) + (y < a ? (a - y) * log1m(b) : 0) + {_CHOOSE}", 60),
    "binomial_logit_lpmf": (f"y * b - a * log1p_exp(b) + {_CHOOSE}", 65),
    "poisson_lpmf": ("(y ? y * log(a) : 0) - a - lgamma(y + 1.0)", 13),
    "poisson_log_lpmf": ("y * a - exp(a) - lgamma(y + 1.0)", 11),
    "neg_binomial_2_lpmf": (_NEGATIVE_BINOMIAL.format(eta="log(a)"), 100),
    "neg_binomial_2_log_lpmf": (_NEGATIVE_BINOMIAL.format(eta="a"), 105),
    "ordered_logistic_lpmf": (_ORDERED_LOGISTIC, 170),
    "ordered_probit_lpmf": (_ORDERED_PROBIT, 150),
    "categorical_logit_lpmf": ("a[y] - log_sum_exp(a)", 250),
    "normal_lpdf": (_NORMAL.format(y="y"), 3),
    "lognormal_lpdf": (_NORMAL.format(y="log(y)") + " - log(y)", 10),
    "student_t_lpdf": (
        "-lbeta(a / 2, 0.5) - log(a) / 2 - log(c) - (a + 1) / 2 * log1p(inv(a) * inv_square(c) * square(y - b))",
        17,
    ),
    "exponential_lpdf": ("log(a) - a * y", 9),
    "gamma_lpdf": ("a * log(b) - lgamma(a) + (a - 1) * log(y) - b * y", 27),
    "weibull_lpdf": (f"log(a) - log(y) + a * (log(y) - log(b)) - {_WEIBULL}", 125),
    "beta_lpdf": ("lgamma(a + b) - lgamma(a) - lgamma(b) + (a - 1) * log(y) + (b - 1) * log1m(y)", 85),
    "normal_lcdf": ("std_normal_lcdf((y - a) / b)", 65),
    "normal_lccdf": ("std_normal_lcdf((a - y) / b)", 65),
    "lognormal_lcdf": ("std_normal_lcdf((log(y) - a) / b)", 33),
    "lognormal_lccdf": ("std_normal_lcdf((a - log(y)) / b)", 33),
    "exponential_lcdf": ("log1m_exp(-a * y)", 45),
    "exponential_lccdf": ("-a * y", 5),
    "weibull_lcdf": (f"log1m_exp(-{_WEIBULL})", 150),
    "weibull_lccdf": (f"-{_WEIBULL}", 120),
}

CONSTANTS = {"poisson_lpmf": 19, "poisson_log_lpmf": 19, "binomial_lpmf": 58, "binomial_logit_lpmf": 58}
"""What the terms that `~` drops add to the cost."""


@cache
def formula(name: str, types: tuple[Type, ...]) -> Expr:
    arguments = {title: Var(title, type=kind) for title, kind in zip(ARGUMENTS, types, strict=False)}
    return Writer(Names()).expression(FORMULAS[name][0], **arguments)
