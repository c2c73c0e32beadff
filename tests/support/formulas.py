"""Calls of Stan's built-in functions, on which the interpreter is compared with the engines."""

import numpy as np

from slicstan.semantics.runs import Given, run
from slicstan.source import Source
from slicstan.syntax.names import Names, stem
from slicstan.syntax.parser import parse
from slicstan.types.checker import check_types

CONSTANTS = """
real a = 0.3; real b = 1.7; real c = -0.8;
vector[3] u = [0.5, -1.25, 2]'; vector[3] p = [0.2, 0.5, 0.3]'; vector[3] cuts = [-1, 0.25, 1.5]';
row_vector[3] r = [1.5, 0.25, -0.5];
array[3] real x = {0.7, 2.5, 0.1}; array[3] int k = {2, 0, 3}; array[3] int level = {2, 1, 3};
matrix[3, 2] A = [[1, 2], [0, -1.5], [3, 0.5]]; vector[2] w = [0.4, -0.6]';
matrix[3, 3] S = [[2, 0.5, 0.25], [0.5, 1.5, -0.5], [0.25, -0.5, 3]];
matrix[3, 3] R = [[1, 0.3, -0.2], [0.3, 1, 0.4], [-0.2, 0.4, 1]];
matrix[3, 3] L = cholesky_decompose(S); matrix[3, 3] K = cholesky_decompose(R);
matrix[2, 2] T = [[0.7, 0.3], [0.4, 0.6]]; vector[2] h = [0.25, 0.75]';
"""

# The outcome and the arguments of each distribution that has a cdf.
UNIVARIATE = {
    **dict.fromkeys("normal cauchy logistic double_exponential gumbel lognormal".split(), "x | c, b"),
    **dict.fromkeys("gamma inv_gamma scaled_inv_chi_square weibull frechet".split(), "x | b, 1.2"),
    **dict.fromkeys("exponential chi_square inv_chi_square rayleigh".split(), "x | b"),
    **dict.fromkeys("skew_normal exp_mod_normal skew_double_exponential pareto_type_2".split(), "x | c, b, a"),
    **dict.fromkeys("neg_binomial neg_binomial_2".split(), "k | b, 2.5"),
    "poisson": "k | b",
    "std_normal": "u |",
    "student_t": "u | 3.5, a, b",
    "von_mises": "u | a, b",
    "pareto": "x | 0.05, b",
    "beta": "p | b, 2.5",
    "uniform": "x | c, 3",
    "bernoulli": "0 | a",
    "binomial": "k | 5, a",
    "beta_binomial": "k | 5, b, 2.5",
    "beta_neg_binomial": "k | b, 2.5, 1.2",
    "discrete_range": "k | -1, 4",
}
DISCRETE = ("poisson", "bernoulli", "binomial", "beta_binomial", "discrete_range", "beta_neg_binomial")
DISCRETE += ("neg_binomial", "neg_binomial_2")


def _each(names, arguments):
    return [f"{name}({arguments})" for name in names.split()]


FORMULAS = [
    *[f"{name}_{'lpmf' if name in DISCRETE else 'lpdf'}({args})" for name, args in UNIVARIATE.items()],
    *[f"{name}_{kind}({args})" for name, args in UNIVARIATE.items() for kind in ("cdf", "lcdf", "lccdf")],
    *_each("abs exp exp2 expm1 cbrt square sin cos tan sinh cosh tanh floor ceil trunc round atan asinh", "u"),
    *_each("inv inv_square log1p_exp inv_logit log_inv_logit log1m_inv_logit inv_cloglog Phi Phi_approx erf", "u"),
    *_each("log log2 log10 sqrt inv_sqrt log1p log1m logit asin acos atanh inv_Phi std_normal_qf inv_erfc", "p"),
    *_each("lgamma tgamma digamma trigamma erfc lambert_w0", "x"),
    *_each("fmin fmax fmod hypot atan2 pow fdim lmultiply lbeta beta gamma_p gamma_q owens_t", "b, a"),
    *_each("log_diff_exp log_sum_exp log_inv_logit_diff lchoose log_rising_factorial log_falling_factorial", "b, a"),
    *_each("bessel_first_kind bessel_second_kind modified_bessel_first_kind modified_bessel_second_kind", "2, b"),
    *_each("lmgamma log_modified_bessel_first_kind", "2, b"),
    *_each("rising_factorial falling_factorial ldexp", "b, 3"),
    *_each("log1m_exp std_normal_log_qf step int_step is_inf is_nan", "c"),
    *_each("sum prod min max mean variance sd log_sum_exp softmax log_softmax cumulative_sum reverse", "u"),
    *_each("sort_asc sort_desc sort_indices_asc sort_indices_desc dot_self norm1 norm2 diag_matrix minus", "u"),
    *_each("size rows cols dims num_elements to_matrix", "r"),
    *_each("rows cols dims num_elements to_vector to_row_vector to_array_1d to_array_2d transpose", "A"),
    *_each("rows_dot_self columns_dot_self crossprod tcrossprod singular_values generalized_inverse", "A"),
    *_each("qr_Q qr_R qr_thin_Q qr_thin_R csr_extract_w csr_extract_v csr_extract_u", "A"),
    *_each("trace diagonal inverse inverse_spd determinant log_determinant log_determinant_spd", "S"),
    *_each("eigenvalues_sym matrix_exp multiply_lower_tri_self_transpose", "S"),
    *_each("chol2inv symmetrize_from_lower_tri", "L"),
    *_each("dot_product distance squared_distance add subtract elt_multiply elt_divide append_row append_col", "u, p"),
    *_each("quad_form quad_form_diag add_diag diag_post_multiply mdivide_left mdivide_left_spd multiply", "S, u"),
    *_each("quad_form_sym trace_quad_form mdivide_left_tri_low matrix_exp_multiply", "S, A"),
    *_each("rows_dot_product columns_dot_product", "S, L"),
    *_each("mdivide_right mdivide_right_spd mdivide_right_tri_low", "r, S"),
    *_each("gp_exp_quad_cov gp_exponential_cov gp_matern32_cov gp_matern52_cov", "x, b, a"),
    *_each("head tail rank rep_matrix", "u, 2"),
    *_each("row col matrix_power", "S, 2"),
    *_each("zeros_vector ones_row_vector ones_int_array uniform_simplex identity_matrix", "3"),
    *_each("choose modulus divide logical_lt logical_and", "7, 3"),
    *_each("hmm_marginal hmm_hidden_state_prob", "A', T, h"),
    *_each("ordered_constrain positive_ordered_constrain unit_vector_constrain", "u"),
    *_each("lower_bound_constrain upper_bound_constrain lower_bound_unconstrain", "p, c"),
    *_each("lower_upper_bound_constrain lower_upper_bound_unconstrain offset_multiplier_constrain", "p, c, b"),
    *_each("multi_normal_lpdf multi_normal_prec_lpdf", "{u, cuts} | p, S"),
    *_each("wishart_lpdf inv_wishart_lpdf", "R | 4.5, S"),
    *_each("wishart_cholesky_lpdf inv_wishart_cholesky_lpdf", "K | 4.5, L"),
    *_each("multinomial_lpmf multinomial_logit_lpmf dirichlet_multinomial_lpmf", "k | p"),
    *_each("categorical_lpmf categorical_logit_lpmf", "level | p"),
    *_each("ordered_logistic_lpmf ordered_probit_lpmf", "level | u, cuts"),
    *"""acosh(b); lambert_wm1(-0.2); fma(a, b, c); inc_beta(b, 2.5, a); inv_inc_beta(b, 2.5, a); binary_log_loss(1, a);
    hypergeometric_1F0(b, a); hypergeometric_2F1(b, 1.2, 2.5, a); log_mix(a, b, c); log_mix(p, u); round(-2.5);
    quantile(x, 0.3); segment(u, 2, 2); block(S, 2, 1, 2, 3); sub_row(S, 2, 2, 2); sub_col(S, 1, 3, 2); log2(); pi();
    append_array(x, x); to_matrix(A, 2, 3); to_matrix(to_array_1d(A), 2, 3, 0); rep_array(u, 2); rep_matrix(r, 2);
    linspaced_vector(4, c, b); linspaced_int_array(3, 1, 6); linspaced_int_array(5, 1, 3); one_hot_vector(3, 2);
    diag_pre_multiply(u, S); trace_gen_quad_form(T, S, A); scale_matrix_exp_multiply(a, S, A); trace_dot(S, L);
    abs(eigenvectors_sym(S)); abs(svd_U(A)); abs(svd_V(A)); gp_periodic_cov(x, b, a, 2.0); gp_dot_prod_cov({u, p}, b);
    csr_matrix_times_vector(3, 2, csr_extract_w(A), csr_extract_v(A), csr_extract_u(A), w); -7 %/% 2; -7 % 2; S \\ u;
    u * r; r * u; S[2:3, level]; A[, 2]; u[level]; u .^ 2; 2 ^ -1; -2 ^ 2; ordered_unconstrain(cuts);
    get_imag(fft(u)); get_real(inv_fft(u)); arg(to_complex(a, b)); norm(polar(b, a) * 2i); get_imag(exp(conj(a + 1i)));
    loglogistic_lpdf(x | b, 1.2); beta_proportion_lpdf(p | a, b); bernoulli_logit_lpmf({0, 1, 1} | 400 * u);
    binomial_logit_lpmf(k | 5, u); hypergeometric_lpmf(2 | 4, 5, 6); poisson_log_lpmf(k | u);
    yule_simon_lpmf(level | b);
    neg_binomial_2_log_lpmf(k | u, b); dirichlet_lpdf(p | to_vector(x)); multi_normal_cholesky_lpdf(u | p, L);
    multi_student_t_lpdf(u | 3.5, p, S); multi_student_t_cholesky_lpdf(u | 3.5, p, L); lkj_corr_lpdf(R | b);
    lkj_corr_cholesky_lpdf(K | b); multi_gp_lpdf(A' | S, h); multi_gp_cholesky_lpdf(A' | L, h);
    gaussian_dlm_obs_lpdf(A' | T, T', h, crossprod(A), w, crossprod(T)); normal_id_glm_lpdf(u | A, a, w, b);
    bernoulli_logit_glm_lpmf({0, 1, 1} | A, a, w); poisson_log_glm_lpmf(k | A, p, w);
    neg_binomial_2_log_glm_lpmf(k | A, a, w, b); binomial_logit_glm_lpmf(k | 5, A, a, w);
    categorical_logit_glm_lpmf(level | A, p, A'); ordered_logistic_glm_lpmf(level | A, w, cuts)""".split(";"),
]
FORMULAS = [formula.strip() for formula in FORMULAS]

# `test_pystan.py` compares these with compiled Stan.
BEYOND_STANLI = """discrete_range_cdf discrete_range_lcdf discrete_range_lccdf int_step norm1 norm2 to_array_2d
    singular_values generalized_inverse qr_Q qr_R qr_thin_Q qr_thin_R trace determinant log_determinant_spd chol2inv
    symmetrize_from_lower_tri distance trace_quad_form matrix_exp_multiply matrix_power modulus hmm_marginal
    hmm_hidden_state_prob inc_beta inv_inc_beta hypergeometric_2F1 log_mix(p quantile sub_row trace_gen_quad_form
    scale_matrix_exp_multiply trace_dot abs(svd gp_periodic_cov gp_dot_prod_cov ordered_unconstrain get_ arg norm(
    multi_gp gaussian_dlm_obs""".split()


def interpreted(formulas):
    """For each formula: its type as Stan declares it, and its value."""
    text = CONSTANTS + "".join(f"print({formula});\n" for formula in formulas)
    program = check_types(parse(Source(text)), Names())
    interpreter = run((), [program.body[: -len(formulas)]], Given({}, {}, {}))
    for stmt in program.body[-len(formulas) :]:
        expr = stmt.parts[0]
        value = interpreter.value(expr)
        outer, own = (", ".join(map(str, part)) for part in np.split(np.array(np.shape(value), int), [expr.type.rank]))
        yield f"{f'array[{outer}] ' * bool(outer)}{stem(expr.type.kind)}{f'[{own}]' * bool(own)}", value


def value_of(formula):
    return next(interpreted([formula]))[1]


def as_stan(formulas, types):
    """A program whose output `f0` is the first formula, and so on."""
    lines = [f"{kind} f{at} = {formula};\n" for at, (formula, kind) in enumerate(zip(formulas, types, strict=True))]
    return f"transformed data {{{CONSTANTS}}}\ngenerated quantities {{\n{''.join(lines)}}}\n"
