"""The type `factor<J>`, and `factor` as a name."""

import pytest

import slicstan
from slicstan.pipeline import Options, compile_source
from slicstan.source import Source


def inputs_of(text):
    return {each.name: each.decl.spec for each in compile_source(Source(text, "m.slic"), Options()).interface.inputs}


@pytest.mark.parametrize(
    ("declaration", "stan"),
    [
        ("data factor<J>[N] g;", "array[N] int<lower=1, upper=J> g;"),
        ("data array[N] factor<J> g;", "array[N] int<lower=1, upper=J> g;"),
        ("data factor<J> g[N, 2];", "array[N, 2] int<lower=1, upper=J> g;"),
        ("factor<J + 1> data g;", "int<lower=1, upper=J + 1> g;"),
        ("data factor<3>[N] g ~ binomial(3, 0.5);", "array[N] int<lower=1, upper=3> g;"),
        ("for (n in 1:N) { data factor<J> g; }", "array[N] int<lower=1, upper=J> g;"),
        ("void f(int J) { data factor<J>[2] g; } f(J);", "array[2] int<lower=1, upper=J> f_g;"),
    ],
)
def test_a_factor_is_a_marked_int_from_one(declaration, stan):
    text = f"data int<lower=0> N; data int J; {declaration} real mu ~ normal(0, 1);"
    assert stan in slicstan.Model(text).stan
    assert [spec.is_factor for spec in inputs_of(text).values()] == [False, False, True]


def test_an_argument_is_an_int_that_is_checked():
    text = """real first(vector v, int J, factor<J>[] g, factor h) { return v[g[1]] + v[h]; }
        data int J; data int[2] g; vector[J] v ~ normal(0, 1); data real y ~ normal(first(v, J, g, 1), 1);"""
    stan = slicstan.Model(text).stan
    assert "reject" in stan or "upper=J" in stan
    assert not inputs_of(text)["g"].is_factor


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("factor<3> z;", "`z` is a parameter"),
        ("data factor<3> z = 2;", "`z` is assigned"),
        ("data factor[3] z;", "takes its number of levels"),
        ("data factor<lower=1, upper=3> z;", "takes its number of levels"),
        ("data factor<2.5> z;", "The number of values"),
        ("data int[2] k; data factor<k>[2] z;", "The number of values"),
        ("data tuple(int, factor<3>) z;", "part of a tuple"),
        ("factor<3> f(int a) { return a; }", "no constraints"),
    ],
)
def test_misuses_are_named(text, message):
    with pytest.raises(slicstan.SlicStanError, match=message):
        slicstan.Model(text)


@pytest.mark.parametrize(
    "text",
    [
        "data real factor; real x ~ normal(factor, 1);",
        "vector[2] factor ~ normal(0, 1); factor[1] ~ normal(0, 1);",
        "data int factor; data int b; int c = max(factor < 2, 3 > b); int d = max(factor < 2 > b, 1);",
        "data int factor; data int b; if (factor < 2 && 3 > b) print(factor < 2 > b);",
        "real factor(real x) { return x; } real x ~ normal(factor(1), 1);",
        "data int J; data factor<J>[2] factor; for (k in factor) print(k);",
        "data int factor; data factor<factor>[2] g;",
        "for (factor in 1:2) print(factor);",
    ],
)
def test_factor_is_still_a_name(text):
    assert "factor" in slicstan.Model(text).stan
