"""An output has the labels of an axis only if its elements stay in their places."""

import numpy as np
import pytest
from support.chosen_fits import fit_at

HEAD = """vector flipped(vector v) { vector[size(v)] r; for (i in 1:size(v)) r[i] = v[size(v) + 1 - i]; return r; }
vector centred(vector v) { vector[size(v)] r; for (i in 1:size(v)) r[i] = v[i] - mean(v); return r; }
data int N, J; data factor<J>[N] g; data vector[N] y; data int[J] swap; vector[J] a ~ normal(0, 1);
vector[J - 1] raw ~ normal(0, 1); int[J] order = sort_indices_asc(a); y ~ normal(a[g], 1);"""
DATA = {
    "g": ["Bern", "Chur", "Sion", "Bern"],
    "y": [1.0, 2, 3, 4],
    "swap": {"Bern": "Chur", "Chur": "Sion", "Sion": "Bern"},
}
MOVED = [
    "s = sort_asc(a);",
    "s = exp(reverse(a));",
    "s = a[order];",
    "s = a[swap];",
    "s = a[{3, 1, 2}];",
    "s = [a[3], a[2], a[1]]';",
    "s = flipped(a);",
    "s = centred(sort_desc(a));",
    "s = append_row(tail(a, J - 1), a[1]);",
    "s[1] = 0; s[2:J] = a[1:(J - 1)];",
    "s[1] = 0; for (j in 2:J) s[j] = a[j - 1];",
    "for (j in 1:J) { int k = J + 1 - j; real t = a[k]; s[j] = t; }",
    "for (j in 1:J) s[order[j]] = a[j];",
    "for (j in 1:J) for (k in 1:J) if (rank(a, k) == j - 1) s[j] = a[k];",
    "s = a; for (j in 2:J) s[j - 1] = s[j];",
    "s = eigenvalues_sym(diag_matrix(a));",
]
IN_PLACE = [
    "s = softmax(a - a[order[1]]) + mean(sort_asc(a));",
    "s = centred(a);",
    "s = reverse(cumulative_sum(reverse(a)));",
    "s = append_row(0, raw);",
    "s = append_row(raw, -sum(raw));",
    "s = diag_matrix(a) * a;",
    "s = to_vector(normal_rng(a, 1));",
    "s[1] = 0; for (j in 2:J) s[j] = s[j - 1] + raw[j - 1];",
    "s[1] = 0; for (j in 2:J) s[j] = a[j] - a[j - 1];",
    "for (j in 1:J) s[order[j]] = j;",
    "int[J, 2] back = rep_array(1 + (a[1] > 0), J, 2); int[J] t; t[J] = 1;"
    "for (j in 1:(J - 1)) t[J - j] = back[J - j + 1, t[J - j + 1]];"
    "s = to_vector(t);",
    "for (j in 1:J) s[j] = rank(a, j);",
    "s = rep_vector(0, J); for (n in 1:N) s[g[n]] += y[n] - a[g[n]];",
    "s = sort_asc(a); data vector[N] z ~ normal(s[g], 1);",
]


@pytest.mark.parametrize("statements", MOVED + IN_PLACE)
def test_labels_stay_only_with_elements_that_stay(statements):
    fit = fit_at(f"{HEAD} vector[J] s; {statements}", DATA | {"z": DATA["y"]}, s=np.zeros(3))
    assert list(fit.table("s").index) == ([0, 1, 2] if statements in MOVED else ["Bern", "Chur", "Sion"])


def test_a_matrix_keeps_the_labels_of_its_other_axis():
    source = f"{HEAD} matrix[J, J] m; for (j in 1:J) m[j] = sort_asc(a * a[j])';"
    fit = fit_at(source, DATA, 8, m=np.zeros((3, 3)))
    assert list(fit.summary("m").index[:2]) == ["m[Bern,1]", "m[Bern,2]"]


def test_further_statements_give_no_labels_to_what_the_model_sorted():
    fit = fit_at(f"{HEAD} vector[J] s = sort_asc(a);", DATA, 8, s=np.zeros(3), a=np.zeros(3))
    found = fit.compute("vector[J] sorted = exp(s); vector[J] own = exp(a);")
    assert [found.summary(name).index[0] for name in ("sorted", "own")] == ["sorted[1]", "own[Bern]"]
