"""What the code assumes of stanli, and the faults of stanli that it steers round."""

import inspect
import random

import numpy as np
import pytest
import stanli
from scipy import stats
from support.engine import Refusal, assert_engine_agrees, isolated, loaded, values_at
from support.guarded import assert_engine_computes, guarded_program
from support.running import compiled_plainly

from slicstan import pipeline

NORMAL = "parameters { real a; } model { a ~ normal(0, 1); }"


def sample(stan, data=None, **settings):
    return loaded(stan, data).sample(**{"chains": 1, "warmup": 20, "samples": 20, "refresh": 0, **settings})


def test_draws_have_the_declared_shape_and_empty_variables_are_left_out():
    outputs = "array[2] matrix[1, 3] m = {[[1, 2, 3]], [[4, 5, 6]]}; vector[0] none;"
    fit = sample(f"{NORMAL} generated quantities {{ {outputs} }}", chains=2)
    assert list(fit.variables) == ["a", "m"]
    assert fit.draws("m").shape == (2, 20, 2, 1, 3)
    assert fit.draws("m")[0, 0].tolist() == [[[1, 2, 3]], [[4, 5, 6]]]
    assert fit.sampler_stats.shape == (2, 20, len(stanli.SAMPLER_COLUMNS))
    assert {"lp__", "divergent__", "treedepth__", "energy__"} <= set(stanli.SAMPLER_COLUMNS)


def test_threads_do_not_change_the_draws():
    apart, together = (sample(NORMAL, chains=2, seed=5, parallel_chains=count).draws("a") for count in (1, 2))
    np.testing.assert_array_equal(apart, together)
    assert not np.array_equal(*together)


def test_transformed_data_are_drawn_once_for_all_chains():
    stan = "transformed data { real t = normal_rng(0, 1); } generated quantities { real shown = t; }"
    assert len(np.unique(sample(stan, chains=2).draws("shown"))) == 1


def test_the_density_has_the_jacobian_and_lacks_constants():
    model = loaded("parameters { real<lower=0> s; } model { s ~ exponential(2); }")
    value, gradient = model.log_prob_grad(np.array([0.5]))
    assert value == pytest.approx(-2 * np.exp(0.5) + 0.5)
    assert gradient == pytest.approx([-2 * np.exp(0.5) + 1])
    assert model.unconstrain({"s": 3.0}) == pytest.approx([np.log(3)])


def test_fast_mode_keeps_differences_of_the_density():
    stan = """data { vector[50] x; vector[50] y; } parameters { real a; real b; }
        model { for (i in 1:50) y[i] ~ normal(a + b * x[i], 2); }"""
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    model = loaded(stan, {"x": x, "y": y}, fast_math=True)
    change = model.log_prob_grad(np.array([1.0, 2.0]))[0] - model.log_prob_grad(np.zeros(2))[0]
    assert change == pytest.approx(np.sum(stats.norm.logpdf(y, 1 + 2 * x, 2) - stats.norm.logpdf(y, 0, 2)))


def test_a_radius_of_zero_starts_at_the_origin():
    fit = sample(NORMAL, warmup=0, init_radius=0, step_size=1e-200, max_depth=1, adapt_engaged=False)
    assert np.abs(fit["a"]).max() < 1e-100


def test_progress_goes_through_two_functions_of_the_module():
    assert len(inspect.signature(stanli._print_sample_progress).parameters) == 4
    assert callable(stanli._print_sample_reports)


def test_a_missing_function_in_generated_quantities_is_only_a_warning():
    with pytest.warns(RuntimeWarning, match="transformed parameters and generated quantities are unavailable"):
        stanli.Model(stan_code=NORMAL + " generated quantities { real r = skew_normal_rng(a, 1, 1); }")


def test_a_missing_function_in_the_model_is_named():
    with pytest.raises(Refusal, match="unsupported function qr_thin_R"):
        loaded("parameters { matrix[2, 2] m; } model { target += qr_thin_R(m)[1, 1]; }")


def test_a_domain_error_in_generated_quantities_fills_the_whole_row_with_nan():
    fit = values_at(loaded(NORMAL + " generated quantities { real r = normal_rng(0, a); }"), np.array([-1.0]))
    assert np.isnan(fit["a"]).all() and np.isnan(fit["r"]).all()


@pytest.mark.parametrize(
    ("model", "words"), [("a ~ normal(0, -1);", "initializ"), ("target += 0 * a;", "improper")], ids=["start", "flat"]
)
def test_failures_are_told_apart_by_their_words(model, words):
    with pytest.raises(RuntimeError, match=words):
        sample(f"parameters {{ real a; }} model {{ {model} }}")


PRELUDE = "data int N; data vector[2] v; real p ~ normal(0, 1);\n"
FAULTS = {
    "a density repeated a negative number of times": "for (i in 4:N) 1 ~ normal(p, 1);",
    "a repeated density under a guard on parameters": "if (p > 0.01) for (i in 1:N) 0.3 ~ normal(p, 1);",
    "return inside while": """
        real f(real x) { int i = 0; while (i < 3) { i += 1; if (x + i > 1) return x * i; } return 0; }
        1 ~ normal(f(p), 1);""",
    "one early return from a void function": """
        void f(real x) { if (x > 0.01) return; reject("low"); }
        f(p);""",
    "a vector passed on by a recursive function": """
        real f(vector w, int n) { if (n == 0) return w[1]; return f(w, n - 1); }
        1 ~ normal(f(p * v, N), 1);""",
    "a stale real": "real x = 0; if (p > 0.55) x = 1; if (x > 0) target += 1;",
    "a stale copy": "{ real x = 0; if (p > 0.55) x = p; real y = x; target += v[1 + (y > 0)]; }",
    "a stale int array": "int[2] z = {1, 1}; for (i in 1:N) if (p > 0.55) z[i] = 2; target += v[z[1]];",
    "a stale value in a loop": "real x = 1; for (i in 1:N) { if (x > 0) target += p; if (p > 0.55) x = 0; }",
    "a stale value after break": "real x = 0; for (i in 1:N) { if (p < 0.55) break; x = 1; } if (x > 0) target += 1;",
    "a stale value in a function": """
        real f(real y) { real x = 0; if (y > 0.55) x = 1; real r = 0; if (x > 0) r = 1; return r; }
        target += f(p);""",
    "a stale element": "vector[2] w = [1, 0]'; if (p > 0.55) w[1] = p; target += w[1]; real r = w[1];",
    "a stale value inside a branch": "real x = 0; int n = 0; if (p > 0.01) { x = 1; if (x > 0.5) n = 1; }",
    "a stale value in the test of while": """
        real x = 0; int n = 0;
        if (p > 0.01) while (x < 3 && n < 50) { x += 1; n += 1; }""",
    "a stale report after a loop": "vector[2] w = [1, 0]'; for (i in 1:3) if (p > 0.55) w = w / 2 + 1; real r = w[1];",
    "break on a running total": "real t = 0; for (i in 1:N) { t += v[i] * p; if (t > 0.55) break; } target += t;",
    "break and continue": """
        real t = 0;
        for (i in 1:3) { t += p; if (t < 0.55) continue; t += 1; if (t > 2) break; target += t; }""",
    "return inside for": """
        real f(real x) { for (i in 1:3) for (j in 1:2) if (x * i > 0.55) return x * i * j; return 0; }
        1 ~ normal(f(p), 1);""",
    "continue, and a function in the test of while": """
        real f(real x) { real y = x; y += 1; return y; }
        real t = p; int i = 0;
        while (f(t) < 2.5) { i += 1; t += 1; if (i < 3) continue; t += 1; }
        1 ~ normal(t, 1);""",
}


def verdict(fault):
    compiled = compiled_plainly(PRELUDE + FAULTS[fault])
    return isolated(lambda: assert_engine_agrees(compiled, {"N": 2, "v": [1.0, 2.0]}), seconds=20)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_detour_gives_the_right_density(fault):
    assert verdict(fault) == ("returned", True)


@pytest.mark.parametrize(
    "loop", ["while (a < 0.9) a = uniform_rng(0, 1);", "while (1) { if (a >= 0.9) break; a = uniform_rng(0, 1); }"]
)
def test_a_rejection_loop_sees_its_own_draws(loop):
    stan = compiled_plainly(f"real a = 0; {loop}").listing.text
    assert isolated(lambda: sample(stan, warmup=0)["a"].min() >= 0.9, seconds=20) == ("returned", True)


def test_programs_that_are_dense_in_guards_are_never_silently_wrong():
    sources = [guarded_program(random.Random(seed)) for seed in (24, 35, 95, 148, 154, 204, 527, 647)]
    assert isolated(lambda: [assert_engine_computes(source) for source in sources]).kind == "returned"


def test_a_running_maximum_in_a_report_is_not_copied_in_each_turn():
    source = """1 ~ normal(p, 1); vector[N] best = rep_vector(0, N);
        for (i in 1:N) for (j in 1:2) if (p * v[j] > best[i]) best[i] = p * v[j];
        real<lower=0> first = best[1];"""
    compiled = compiled_plainly(PRELUDE + source)
    assert compiled.listing.text.count("best_now = best;") == compiled.listing.text.count("best = best[:];") == 1
    assert isolated(lambda: assert_engine_agrees(compiled, {"N": 2, "v": [1.0, 2.0]})) == ("returned", True)


@pytest.mark.skipif(stanli.__version__ != "0.24.0", reason="The faults are those of one release.")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_detour_is_still_needed(fault, monkeypatch):
    monkeypatch.setattr(pipeline, "avoid_engine_faults", lambda body, context: body)
    monkeypatch.setattr(pipeline, "with_safe_reports", lambda program, context: program)
    assert verdict(fault).kind != "returned"
