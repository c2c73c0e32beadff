"""Two other samplers for `panel.py`. They need `pip install nutpie stanio numpyro`.

nutpie runs the original Stan on stanli, through its BridgeStan interface, with the low-rank metric.
NumPyro runs the same model as the original, with the same parameters, written again below.
"""

import numpy as np
import stanli

CHAINS, DRAWS = 4, 1000


def run_nutpie(posterior, seed, clock):
    import nutpie
    from nutpie.compile_stan import CompiledStanModel

    start = clock()
    program = {"build_id": stanli.build_id(), "mir": stanli.stan_to_mir(posterior.stan), "name": "model"}
    library = nutpie._lib.StanLibrary(str(stanli._runtime_lib_path()))
    model = CompiledStanModel(
        code=posterior.stan, library=library, dims=None, _coords=None, model_name="model", model=None, data=None
    ).with_data(**posterior.data, __stanli=program)
    trace = nutpie.sample(
        model, chains=CHAINS, draws=DRAWS, seed=seed, low_rank_modified_mass_matrix=True, progress_bar=False
    )
    return clock() - start, int(trace.sample_stats.diverging.sum()), lambda name: trace.posterior[name].values


def run_numpyro(posterior, seed, clock):
    """The time has JAX's compiling in it, as the others have theirs."""
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax

    model = _NUMPYRO_MODELS.get(posterior.entry["model_name"])
    if model is None:
        raise RuntimeError("not written")
    data = {name: np.asarray(value) for name, value in posterior.data.items()}
    jax.clear_caches()
    start = clock()
    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=DRAWS, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.key(seed), numpyro.sample, numpyro.distributions, **data)
    draws = {name: np.asarray(values) for name, values in sampler.get_samples(group_by_chain=True).items()}
    return clock() - start, int(sampler.get_extra_fields()["diverging"].sum()), draws.__getitem__


def _flat(law, *shape):
    return law.ImproperUniform(law.constraints.real, (), shape)


def _schools(sample, law, J, y, sigma):
    mu, tau = sample("mu", law.Normal(0, 5)), sample("tau", law.HalfCauchy(5))
    sample("y", law.Normal(sample("theta", law.Normal(mu, tau).expand([int(J)])), sigma), obs=y)


def _scores(sample, law, kid_score, mom_hs, mom_iq, **_):
    design = np.column_stack([np.ones(len(mom_hs)), mom_hs, mom_iq, mom_hs * mom_iq])
    mean = design @ sample("beta", _flat(law, 4))
    sample("y", law.Normal(mean, sample("sigma", law.HalfCauchy(2.5))), obs=kid_score)


def _radon(sample, law, J, county_idx, log_uppm, floor_measure, log_radon, **_):
    county = law.Normal(sample("mu_alpha", law.Normal(0, 10)), sample("sigma_alpha", law.HalfNormal(1)))
    alpha, beta = sample("alpha", county.expand([int(J)])), sample("beta", law.Normal(0, 10).expand([2]))
    mean = alpha[county_idx - 1] + beta[0] * log_uppm + beta[1] * floor_measure
    sample("y", law.Normal(mean, sample("sigma_y", law.HalfNormal(1))), obs=log_radon)


def _wells(sample, law, switched, dist, arsenic, educ, **_):
    design = np.column_stack([dist / 100, arsenic, educ / 4])
    logits = sample("alpha", _flat(law)) + design @ sample("beta", _flat(law, 3))
    sample("y", law.Bernoulli(logits=logits), obs=switched)


_NUMPYRO_MODELS = {
    "eight_schools_centered": _schools,
    "kidscore_interaction": _scores,
    "radon_hierarchical_intercept_centered": _radon,
    "wells_dae_model": _wells,
}
RIVALS = {"nutpie": run_nutpie, "numpyro": run_numpyro}
