"""`inits` and `thin`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from slicstan import Model, SlicStanError
from slicstan.sampling import run

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
RNG = np.random.default_rng(0)
GROUPED = """data int N; data int J; data factor<J>[N] town; data vector[N] x; data vector[N] y;
real a ~ normal(0, 50); real b ~ normal(0, 5); real<lower=0> tau ~ normal(0, 1); real<lower=0> s ~ normal(0, 1);
vector[J] u ~ normal(0, tau); vector[J] level = a + u; y ~ FAMILYa + b * x + u[town], s);"""
ROBUST, NORMAL = (GROUPED.replace("FAMILY", family) for family in ("student_t(4, ", "normal("))
TOWNS = {"town": ["Bern", "Chur", "Sion"] * 10, "x": RNG.normal(2e6, 5, 30), "y": RNG.normal(size=30)}
MIXTURE = """data int N; data real[N] y; vector[2] mu ~ normal(0, 10); int<lower=1, upper=2>[N] z;
for (n in 1:N) { z[n] ~ categorical([0.05, 0.95]'); y[n] ~ normal(mu[z[n]], 0.5); }"""
CLUSTERS = {"y": np.r_[RNG.normal(-4, 0.5, 10), RNG.normal(4, 0.5, 40)]}


@pytest.fixture
def started(monkeypatch):
    """Samples, and gives the outputs at the points that the warm-up was given, with the program and the fit."""
    seen, tuned_draws = {}, run.tuned_draws

    def recorded(target, settings, progress):
        if target.starts is not None:
            names = {variable.stan_name: variable.name for variable in target.program.interface.outputs}
            seen.update({names[n]: v for n, v in target.model.values_at(target.starts, list(names)).items()})
            seen["moved"] = [variable.name for variable in target.program.interface.parameters]
        return tuned_draws(target, settings, progress)

    def sample(source, data, inits, **settings):
        seen["fit"] = Model(source).sample(data, inits=inits, **{"seed": 1, "draws": 2, "warmup": 0} | settings)
        return seen

    monkeypatch.setattr(run, "tuned_draws", recorded)
    return sample


def test_values_hold_through_the_changes_of_variables(started):
    inits = {"a": -20.0, "b": 1e-5, "tau": 0.01, "u": {"Sion": 3.0, "Bern": -1.0}}
    seen = started(ROBUST, TOWNS, inits, max_depth=1)
    assert "u" not in seen["moved"] and not seen["fit"]._origin.fallbacks
    for name in ("a", "b", "tau"):
        np.testing.assert_allclose(seen[name], inits[name], rtol=1e-6)
    np.testing.assert_allclose(seen["u"][:, [0, 2]], [[-1, 3]] * 4, rtol=1e-6)
    assert len({*seen["s"]}) == len({*seen["u"][:, 1]}) == 4


def test_values_hold_through_preconditioning(started):
    source = "data int N; data vector[N] x; data vector[N] y; real a; real b; y ~ student_t(4, a + b * x, 1);"
    seen = started(source, TOWNS, [{"a": -20.0, "b": 1e-5}, {"b": 3e-5}], chains=2, max_depth=1)
    assert not {"a", "b"} & {*seen["moved"]} and not seen["fit"]._origin.fallbacks
    np.testing.assert_allclose([seen["a"][0], *seen["b"]], [-20, 1e-5, 3e-5], rtol=1e-6)


def test_each_chain_has_its_own_and_a_computed_variable_may_be_given(started):
    inits = [{"level": pd.Series({"Chur": 7.0})}, {"level": [1, None, 3], "a": 2}]
    seen = started(ROBUST, TOWNS, inits, chains=2, max_depth=1, only="b")
    np.testing.assert_allclose([seen["level"][0, 1], *seen["u"][1, [0, 2]]], [7, -1, 1], rtol=1e-5)
    assert list(seen["fit"]) == ["b"]


def test_latents_with_values_are_not_integrated_out_unless_the_values_are_draws(started):
    data = TOWNS | {"x": RNG.normal(size=30)}
    earlier = Model(NORMAL).sample(data, seed=1, chains=2, draws=20)
    seen = started(NORMAL, data, earlier, chains=3)
    assert seen["moved"][:2] == ["tau", "s"] and not seen["fit"]._origin.fallbacks
    np.testing.assert_allclose(seen["tau"], earlier["tau"][[19, 39, 0]])
    seen = started(NORMAL, data, {"u": 0.5})
    np.testing.assert_allclose(seen["u"], np.full((4, 3), 0.5), rtol=1e-6)
    assert seen["fit"]._origin.fallbacks == ["To start at the values of `u`, nothing was integrated out."]


def test_a_fit_to_other_groups_is_matched_by_label(started):
    earlier = Model(ROBUST).sample(TOWNS, seed=1, chains=1, draws=2, warmup=0, max_depth=1)
    seen = started(ROBUST, TOWNS | {"town": ["Aarau", "Sion", "Bern"] * 10}, earlier, chains=1, max_depth=1)
    np.testing.assert_allclose(seen["u"][0, 1:], earlier["u"][-1, [0, 2]], rtol=1e-5)


def test_the_prior_gives_each_chain_a_draw_and_draws_no_outcome(started):
    source = "real m ~ normal(50, 2); real s ~ normal(0, 1); data int k ~ poisson_log(m); 1 ~ cauchy(m, s);"
    seen = started(source.replace("1 ~", "data real y ~"), {"k": 3, "y": 1}, "prior", chains=40, max_depth=1)
    assert stats.kstest(seen["m"], stats.norm(50, 2).cdf).pvalue > 0.01
    assert stats.kstest(seen["s"], stats.halfnorm.cdf).pvalue > 0.01
    with pytest.raises(SlicStanError, match=r"cannot start from the prior\. `m` has a flat prior"):
        started("real m; data real y ~ normal(m, 1);", {"y": 1}, "prior")


def test_parts_of_structured_values_bounds_that_move_and_missing_values(started):
    source = """simplex[3] p; {3, 1, 7} ~ multinomial(p); real a ~ normal(0, 1); real<lower=a> b; 1 ~ cauchy(b, 1);
    data vector[2] x ~ cauchy(0, 1); 1 ~ cauchy(sum(x), 1); real later ~ normal(a, 1);"""
    seen = started(source, {"x": [1, None]}, {"p": [0.9, None, None], "b": -6, "x": 4, "later": 0}, chains=1)
    np.testing.assert_allclose([seen["p"][0, 0], seen["b"][0], *seen["x"][0]], [0.9, -6, 1, 4], rtol=1e-6)
    assert "`later` have no effect" in seen["fit"]._origin.fallbacks[0]


@pytest.mark.parametrize("options", [{}, {"optimize": False}, {"disable": "tuning"}])
def test_a_chain_stays_in_its_mode_however_slight_that_is(options):
    inits = [{"mu": [-4, 4]}] * 3 + [{"mu": [4, -4]}]
    fit = Model(MIXTURE, **options).sample(CLUSTERS, seed=1, draws=100, warmup=150, inits=inits)
    np.testing.assert_allclose(fit["mu"][:, 0].reshape(4, -1).mean(axis=1), [-4, -4, -4, 4], atol=0.4)
    assert any("different modes: chains 1, 2, 3 have `mu[1]` near -" in problem for problem in fit._problems)


def test_integers_that_are_summed_out_still_choose_the_mode():
    fit = Model(MIXTURE).sample(CLUSTERS, seed=1, draws=20, inits={"z": np.where(CLUSTERS["y"] > 0, 1, 2)})
    assert np.all(fit["mu"][:, 0] > 3)


@pytest.mark.parametrize(
    ("inits", "words"),
    [
        ({"taus": 1}, "(?s)`taus`, which is not a parameter.*Did you mean `tau`"),
        ({"y": 1}, "`y`, which is an input"),
        ({"tau": 0}, "`tau` is 0, but must be above 0"),
        ({"u": {"Genf": 1}}, "no label 'Genf'"),
        ({"u": [1, 2]}, "is 2 values, but must be 3 values"),
        ({"a": "one"}, "not a number"),
        ({"a": np.inf}, "must be finite"),
        ([{}, {}], "for 2 chains, but `chains` is 4"),
        ("priors", "cannot be 'priors'"),
        ({"a": 1, "u": 1, "level": 5}, "No values of the parameters give"),
        ({"a": 1e200}, "The density is zero"),
    ],
)
def test_bad_values_are_refused(inits, words):
    with pytest.raises(SlicStanError, match=words):
        Model(ROBUST, optimize=False).sample(TOWNS, inits=inits)


def test_thinning_keeps_the_last_of_each_stretch_and_hides_no_divergence():
    model = Model("real v ~ normal(0, 3); real x ~ normal(0, exp(v));", optimize=False)
    whole, thinned = (model.sample(seed=1, chains=2, draws=300 // n, thin=n, warmup=100) for n in (1, 5))
    np.testing.assert_array_equal(thinned["v"], whole["v"][4::5])
    assert thinned.divergences == whole._statistics["divergent__"].reshape(-1, 5).any(axis=1).sum() > 0
    assert thinned._problems[0].startswith(f"{whole.divergences} of 600 transitions diverged")


def test_an_element_goes_by_its_name_in_the_summary(started):
    seen = started(ROBUST, TOWNS, {"u[Sion]": 3.0, "u": -1.0}, max_depth=1, chains=1)
    np.testing.assert_allclose(seen["u"][0], [-1, -1, 3], rtol=1e-5)
    with pytest.raises(SlicStanError, match=r"`u` has no element `u\[Sino\]`"):
        started(ROBUST, TOWNS, {"u[Sino]": 3.0})
