"""Which dimensions share an axis, and which axis an int points into."""

import pytest
from support.paths import ROOT

from slicstan import Model
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st

ROWS = "data int N, J; data int[N] g; data vector[N] y; data vector[J] u; real b ~ normal(0, 1);"


def axes_of(source):
    return Model(source, optimize=False)._draft.axes


@pytest.mark.parametrize(
    "text",
    [
        "y ~ normal(b * u[g], 1);",
        "for (n in 1:N) { int j = g[n]; y[n] ~ normal(b * u[j], 1); }",
        "for (j in g) target += b * u[j];",
        "int[N] h; for (n in 1:N) h[n] = g[n]; y ~ normal(b * exp(u)[h], 1);",
        "y[2:N] ~ normal(b * u[tail(g, N - 1)], 1);",
        "real at(vector v, int k) { return v[k]; } for (n in 1:N) y[n] ~ normal(at(b * u, g[n]), 1);",
        "int pick(int[] v, int k) { return v[k]; } for (n in 1:N) y[n] ~ normal(b * u[pick(g, n)], 1);",
        "for (j in 1:J) for (n in 1:N) if (g[n] == j) y[n] ~ normal(b * u[j], 1);",
        "g ~ categorical_logit(b * u);",
        "y ~ normal(b * to_vector(to_matrix(u)[g]), 1);",
        "for (n in 1:N) y[n] ~ normal(b * dot_product(u, one_hot_vector(J, g[n])), 1);",
        "int j = 1; for (n in 1:N) { y[n] ~ normal(b * u[j], 1); j = g[n]; }",
    ],
)
def test_an_index_points_into_the_axis_that_it_reaches(text):
    axes = axes_of(ROWS + text)
    assert axes.values_in("g") is axes.of_variable("u")[0]
    assert (axes.values_in("g").name, axes.of_variable("y")[0].name) == ("J", "N")
    assert axes.values_in("g").indices == ["g"]


def test_literal_sizes_are_joined_only_by_use():
    axes = axes_of("data matrix[3, 3] X; data vector[3] y; vector[3] beta, idle; y ~ normal(X * beta, 1);")
    rows, columns = axes.of_variable("X")
    assert (axes.of_variable("y"), axes.of_variable("beta")) == ((rows,), (columns,))
    assert len({rows, columns, *axes.of_variable("idle")}) == 3
    assert (str(columns), columns.name, columns.is_named) == ("3", "X_dim_1", False)


def test_a_variable_that_is_used_again_joins_nothing():
    axes = axes_of(
        "data int[2] g, h; vector[4] a, c; int k; k = g[1]; target += a[k]; k = h[1]; target += c[k];"
        "real at(vector v, int i) { return v[i]; } target += at(a, g[2]) + at(c, h[2]);"
    )
    assert (axes.values_in("g"),) == axes.of_variable("a") != axes.of_variable("c") == (axes.values_in("h"),)


def test_a_loop_over_the_start_of_an_axis_and_a_loose_bound_join_nothing():
    axes = axes_of(
        "data int T, P, J; data vector[T] y; vector[P] phi; for (t in 1:P) y[t] ~ normal(phi[t], 1);"
        "data int<lower=1, upper=T>[T] g; vector[J] a; y ~ normal(a[g], 1); target += y[T];"
    )
    assert [axes.of_variable(name)[0].size_names for name in ("y", "phi", "a")] == [["T"], ["P"], ["J"]]
    assert axes.values_in("T") is None


def test_a_loop_of_a_literal_length_joins_only_statements_that_share_a_value():
    axes = axes_of(
        "data vector[2] u; vector[2] a, c; for (k in 1:2) { real m = u[k]; c[k] ~ std_normal(); a[k] ~ normal(m, 1); }"
    )
    assert axes.of_variable("u") == axes.of_variable("a") != axes.of_variable("c")


def test_parts_of_an_axis():
    axes = axes_of(ROWS + "vector[J - 1] raw; vector[J] a = append_row(0, raw); y ~ normal(a[g], 1);")
    assert axes.of_variable("raw")[0].part_of == (axes.values_in("g"), 1)
    assert str(axes.of_variable("raw")[0]) == "J - 1" and not axes.values_in("g").order_matters_at
    for walk in ("a[2:J] ~ normal(a[1:J - 1], 1);", "for (j in 2:J) a[j] ~ normal(a[j - 1], 1);"):
        assert axes_of(ROWS + "vector[J] a;" + walk).of_variable("a")[0].order_matters_at


def test_a_pair_of_indices_into_a_flattened_matrix():
    axes = axes_of("data int[5] g, h; matrix[2, 3] m; for (n in 1:5) target += to_vector(m)[g[n] + (h[n] - 1) * 2];")
    assert axes.values_in("h") is axes.of_variable("m")[1]
    assert axes.values_in("g") is axes.of_variable("m")[0]


def test_loops_add_axes_to_a_parameter():
    axes = axes_of("data int J, K; for (j in 1:J) { vector[K] z ~ std_normal(); }")
    assert [axis.name for axis in axes.of_variable("z")] == ["J", "K"]


def test_what_is_not_understood_is_unknown():
    compiled = Model(ROWS + "target += b * sum(sort_asc(u)) + sum(b * u[g]);", optimize=False)._draft
    sums = [call for call in ex.calls_in(*st.all_expressions(compiled.elaborated)) if call.name == "sum"]
    assert [compiled.axes.of(call.args[0]) for call in sums] == [(None,), compiled.axes.of_variable("y")]


def test_every_expression_of_the_examples_has_an_entry_for_each_dimension():
    known = 0
    for path in sorted((ROOT / "examples").glob("*.slic"))[::3]:
        compiled = Model.from_file(path, optimize=False)._draft
        for expr in ex.subexpressions(*st.all_expressions(compiled.elaborated)):
            assert len(compiled.axes.of(expr)) == expr.type.axes
            known += any(compiled.axes.of(expr))
    assert known > 20
