"""What `explain` says, against programs whose translation is known."""

import json
import os
import random
import re
import sys

import pytest
from support.commands import run
from support.generator import random_program

from slicstan import Model, SamplingWarning
from slicstan.explain.as_json import as_json
from slicstan.explain.graph import as_dot, graph_of

SOURCE = """\
import hierarchy;
real doubled(real x) {
  real twice = 2 * x;
  return twice;
}
data int N, J, unused;
data int<lower=1, upper=J>[N] group;
data vector[N] x;
real centre = doubled(mean(x));
real slope ~ normal(0, 1), tau ~ exponential(1);
vector[J] effect = varying(J, tau);
vector[N] eta = effect[group] + slope * (x - centre);
data int[N] y ~ poisson_log(eta);
real fresh ~ normal(slope, tau);
real ratio = exp(slope);
"""


def account(source, **options):
    return json.loads(as_json(Model(source, **options)._compiled))


def by_name(source, **options):
    return {variable["name"]: variable for variable in account(source, **options)["variables"]}


def test_roles_levels_and_blocks():
    found = by_name(SOURCE, optimize=False)
    assert {name: (v["line"], v["role"], v["level"], *v["blocks"]) for name, v in found.items() if v["line"] != 6} == {
        "twice": (3, "assigned", "data", "transformed data"),
        "group": (7, "input", "data", "data"),
        "x": (8, "input", "data", "data"),
        "centre": (9, "assigned", "data", "transformed data"),
        "slope": (10, "parameter", "model", "parameters"),
        "tau": (10, "parameter", "model", "parameters"),
        "effect": (11, "assigned", "model", "transformed parameters"),
        "effect_raw": (11, "parameter", "model", "parameters"),
        "eta": (12, "assigned", "model", "transformed parameters"),
        "y": (13, "observed", "data", "data"),
        "fresh": (14, "parameter", "model", "parameters"),
        "ratio": (15, "assigned", "genquant", "generated quantities"),
    }


def test_a_line_has_the_blocks_of_the_library_code_that_it_calls():
    lines = {each["line"]: each["blocks"] for each in account(SOURCE, optimize=False)["lines"]}
    assert lines[11] == ["parameters", "transformed parameters", "model"]
    assert 1 not in lines


def test_the_chain_leads_to_a_term_that_stays_in_the_model():
    source = """real a ~ normal(0, 1); real b = exp(a);
        real later ~ normal(b, 1);
        real c = b + 1; real d = 2 * c;
        data real y ~ cauchy(d, 1);"""
    why = by_name(source)["b"]["why"]
    assert (why["chain"], why["statement"]["line"]) == (["a", "b", "c", "d"], 4)
    assert "a -> b -> c -> d -> y ~ cauchy(d, 1) (line 4)" in Model(source).explain()


def test_other_reasons_to_run_for_every_gradient():
    found = by_name('real a ~ normal(0, 1); real model p = a + 1; real b = a * a; if (b > 9) reject("far");')
    assert found["p"]["why"]["text"] == "It is pinned to `model`."
    assert "rejected" in found["b"]["why"]["text"]


def test_bounds_and_rewrites_made_and_declined():
    found = account(SOURCE + "real twofold ~ normal(0, 1); twofold ~ cauchy(1, 1);")
    assert [(each["line"], "`lower=0`" in each["text"]) for each in found["bounds"]] == [(10, True)]
    forward = {each["line"]: each["made"] for each in found["rewrites"] if each["name"] == "forward-sampling"}
    assert forward == {14: True, 16: False}
    assert {v["name"]: v["level"] for v in found["variables"] if v["line"] >= 14} == {
        "fresh": "genquant",
        "ratio": "genquant",
        "twofold": "model",
    }
    assert [(each["kind"], each["line"]) for each in found["warnings"]] == [("unused-input", 6)]


@pytest.mark.parametrize("seed", range(8))
def test_the_blocks_of_outputs_are_those_of_the_stan_text(seed):
    model = Model(random_program(random.Random(seed))[0], optimize=bool(seed % 2))
    blocks = dict(re.findall(r"(?ms)^([a-z ]+) \{\n(.*?)^\}", model.stan))
    outputs = {variable.name: variable.stan_name for variable in model._compiled.interface.outputs}
    variables = [each for each in json.loads(as_json(model._compiled))["variables"] if each["name"] in outputs]
    assert {each["name"] for each in variables} == set(outputs)
    for each in variables:
        assert any(re.search(rf"(?m)^  \S.* {outputs[each['name']]}( =|;)", blocks[b]) for b in each["blocks"]), each


def test_the_graph_has_plates_and_no_sizes():
    graph = graph_of(Model(SOURCE + "for (j in 1:J) target += -abs(effect[j] - slope);")._compiled)
    assert {name: (vertex.kind, *vertex.plates) for name, vertex in graph.vertices.items()} == {
        **dict.fromkeys(("group", "x"), ("input", "N")),
        **dict.fromkeys(("slope", "tau", "fresh"), ("parameter",)),
        **dict.fromkeys(("centre", "ratio"), ("assigned",)),
        "effect_raw": ("parameter", "J"),
        "effect": ("assigned", "J"),
        "eta": ("assigned", "N"),
        "y": ("observed", "N"),
        "line 16": ("factor", "J"),
    }
    parents = {end: {start for start, other in graph.edges if other == end} for _, end in graph.edges}
    assert parents == {
        "centre": {"x"},
        "effect": {"effect_raw", "tau"},
        "eta": {"effect", "group", "slope", "x", "centre"},
        "y": {"eta"},
        "fresh": {"slope", "tau"},
        "ratio": {"slope"},
        "line 16": {"effect", "slope"},
    }


def test_plates_nest():
    dot = as_dot(Model("data int J, K; for (j in 1:J) { vector[K] node ~ normal(0, 1); }")._compiled)
    assert re.search(r'label="J";\s*subgraph "cluster J; K" \{\s*label="K";\s*"node" \[label="node\\n~ normal"', dot)


def test_the_command(tmp_path):
    assert run("explain", "-", input=SOURCE).stdout == Model(SOURCE).explain()
    assert json.loads(run("explain", "-", "--json", input="").stdout)["variables"] == []
    assert run("explain", "-", "--graph", input=SOURCE).stdout.startswith("digraph")
    assert "\x1b" not in run("explain", "-", input="real x = 1; // \x1b[2J", color=True).stdout
    assert run("explain", "-", "--json", "--graph").exit_code == run("explain", "-", "-o", "a.svg").exit_code == 2
    path = tmp_path / "m.slic"
    path.write_text(SOURCE)
    assert run("explain", path, "-o", path).exit_code == 1
    assert path.read_text() == SOURCE


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for Graphviz is a script")
def test_a_picture_comes_from_graphviz(tmp_path):
    picture, dot = tmp_path / "model.svg", tmp_path / "dot"
    arguments = "explain", "-", "--graph", "-o", picture
    missing = run(*arguments, input=SOURCE, env={"PATH": str(tmp_path)})
    assert missing.exit_code == 1 and "Install Graphviz" in missing.stderr and not picture.exists()
    dot.write_text(f"#!{sys.executable}\nimport sys; print(sys.argv[1], input())")
    dot.chmod(0o755)
    assert run(*arguments, input=SOURCE, env={"PATH": str(tmp_path)}).exit_code == 0
    assert picture.read_text() == "-Tsvg digraph model {\n"


@pytest.mark.parametrize("command", ["check", "compile"])
def test_warnings_go_to_standard_error_and_are_no_failure(command):
    result = run(command, "-", input=SOURCE)
    assert result.exit_code == 0 and "warning" not in result.stdout
    assert result.stderr.startswith("<stdin>:6:1: warning: The input `unused`")


def test_the_report_includes_it(tmp_path):
    with pytest.warns(SamplingWarning):
        fit = Model("real<lower=0> s ~ cauchy(0, 1); data real y ~ normal(0, s);").sample({"y": 1}, seed=1, draws=10)
    fit.save(tmp_path / "a.fit")
    page = run("report", tmp_path / "a.fit").stdout
    assert "Where each line runs" in page and "| real&lt;lower=0&gt; s" in page


def test_with_data_it_tells_of_the_program_that_is_sampled(tmp_path):
    source = """data int N; data vector[N] x; real a ~ normal(0, 5), b ~ normal(0, 5);
        data int[N] y ~ poisson_log(a + b * x);"""
    data = {"x": [10.1, 10.4, 10.2, 10.9, 10.5, 10.7], "y": [1, 2, 1, 4, 2, 3]}
    model = Model(source)
    told = model.explain(data)
    assert "padding" in told and "padding" not in model.explain()
    model.sample(data, seed=1).save(tmp_path / "fit.zip")
    assert run("report", str(tmp_path / "fit.zip"), "-o", str(tmp_path / "page.html")).exit_code == 0
    assert "the program that is sampled with these data" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("source", "declared", "reasons"),
    [
        ("real a ~ normal(0, 1) T[-1, ]; y ~ normal(0, a);", "real<lower=0>", ["lower=0` from being an argument"]),
        ("real a ~ normal(0, 1) T[1, ]; y ~ normal(0, a);", "real<lower=1>", ["lower=1` from the truncation of"]),
        (
            "real a ~ uniform(-1, 2); y ~ normal(0, a);",
            "real<lower=0, upper=2>",
            ["lower=0` from being an argument", "upper=2` from the support of `uniform`"],
        ),
        (
            "data real c; real a ~ pareto(c, 2); y ~ normal(0, a);",
            "real<lower=fmax(c, 0)>",
            ["lower=c` from the support of `pareto`", "lower=0` from being an argument"],
        ),
        ("vector[2] a ~ dirichlet([1, 1]); y ~ normal(0, a);", "simplex[2]", ["simplex` from the support"]),
    ],
)
def test_the_bounds_listed_are_those_applied(source, declared, reasons):
    model = Model("data real y; " + source, optimize=False)
    assert f"  {declared} a;" in model.stan
    listed = [each["text"] for each in json.loads(as_json(model._compiled))["bounds"]]
    assert len(listed) == len(reasons) and all(reason in text for reason, text in zip(reasons, listed, strict=True))


def test_each_variable_has_its_axes():
    source = """data int N; data int[N] g; data vector[N] x; real s ~ exponential(1);
        for (k in 1:2) { real z ~ normal(0, 1); }
        vector[4] a ~ normal(0, 1); data vector[N] y ~ logistic(a[g] + x, s) censored(1);"""
    found = by_name(source)
    assert [found[name]["axes"] for name in ("s", "g", "a", "z")] == [[], ["N"], ["4"], ["2"]]
    assert (found["g"]["values_in"], found["N"]["values_in"]) == ("4", None)
    assert re.search(r"Axes\n.*lies on +points into\n +1 +g +N +4\n", Model(source).explain())
    assert account(source)["terms"][-1]["reads"] == ["a", "g", "s", "x"]


def test_outcomes_are_shown_as_they_are_understood():
    source = """data int N; data int[N] side; data vector[N] t, y, z, w, x; real m ~ normal(0, 1);
        t ~ logistic(m, 1) censored(side);
        log(y) ~ normal(m, 1);
        for (n in 1:N) target += w[n] * normal_lpdf(z[n] | m, 1);
        target += -sum(square(x - m));"""
    found = account(source)
    assert [(each["line"], each["name"], each["parts"]) for each in found["outcomes"]] == [
        (2, "t", ["density", "censored"]),
        (3, "y", ["transformed density"]),
        (4, "z", ["weighted density"]),
    ]
    assert [each["line"] for each in found["opaque_likelihood"]] == [5]
    assert [each["name"] for each in found["variables"] if each["role"] == "observed"] == ["t", "y", "z"]
    assert re.search(r"t +density, censored\n[^|]*not understood\n  line 5: This term", Model(source).explain())
