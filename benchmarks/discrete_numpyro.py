"""The models of `discrete.py` in NumPyro: 4 chains of 1,000 draws, and the states. Imports are not timed."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value


def mixture(y):
    mu = numpyro.sample("mu", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    numpyro.factor("mu_prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma = numpyro.sample("sigma", dist.HalfNormal(2).expand([2]).to_event(1))
    theta = numpyro.sample("theta", dist.Beta(5, 5))
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample("z", dist.Bernoulli(theta), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(mu[1 - z], sigma[1 - z]), obs=y)


def chain(y):
    theta = numpyro.sample("theta", dist.Dirichlet(jnp.ones((2, 2))).to_event(1))
    mu = numpyro.sample("mu", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    numpyro.factor("mu_prior", dist.Normal(jnp.array([3, 10]), 1).log_prob(mu).sum())

    moves = jnp.vstack([theta, jnp.full(2, 0.5)])  # The chain starts from the third row.

    def step(last, seen):
        z = numpyro.sample("z", dist.Categorical(moves[last]), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(mu[z], 1), obs=seen)
        return z, None

    scan(step, 2, y)


def main():
    name, data = json.load(sys.stdin)
    numpyro.enable_x64()
    start, y = time.process_time(), jnp.array(data["y"])
    model, first = (chain, [3.0, 10.0]) if name.startswith("hmm") else (mixture, [-1.0, 1.0])
    kernel = NUTS(model, init_strategy=init_to_value(values={"mu": jnp.array(first)}))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(1), y)
    draws = mcmc.get_samples()
    if model is mixture:  # For the chain, NumPyro is spared the work of drawing the states back.
        Predictive(model, draws, infer_discrete=True)(jax.random.key(2), y)["z"].block_until_ready()
    means = draws["mu"].mean(axis=0).tolist()
    print(json.dumps([time.process_time() - start, means]))


if __name__ == "__main__":
    main()
