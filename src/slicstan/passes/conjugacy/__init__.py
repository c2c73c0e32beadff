"""Rewrites that use the linear or conjugate structure of a model.

Each rewrite (`gaussian`, `counts`, `preconditioning`, `hierarchical_centring`) takes the same steps:

1. Read. `plates` expands the table of terms into scalar formulas. `normals` and `predictors` make them affine.
2. Choose. `plan` finds the blocks of latents, `grouping` their structure, and `cost_model` whether it pays.
3. Write. `emitter` collects the code, `tables` and `columns` compute formulas for all rows, `design` lays them out as
   matrices, and `stan_functions` has the Stan functions. `marginal` integrates a block: first its sparse part, through
   `groups`, and then the latents that all rows share.

That code serves any data. Where `sample` has the data, `quadratic` and `sparse` integrate out any other normal block.
Another conjugate pair is a class in `counts` and a line below.
"""

from slicstan.passes.conjugacy import counts, gaussian, hierarchical_centring, preconditioning, quadratic
from slicstan.passes.rewrite import Rewrite

INTEGRATING: tuple[Rewrite, ...] = (
    Rewrite(quadratic.LATENTS, gaussian.integrate_gaussian_latents),
    Rewrite(counts.BETA_BINOMIAL, counts.integrate_probabilities),
    Rewrite(counts.GAMMA_POISSON, counts.integrate_rates),
)
PRECONDITIONING: tuple[Rewrite, ...] = (
    Rewrite(hierarchical_centring.HIERARCHICAL_CENTRING, hierarchical_centring.absorb_fixed_effects),
    Rewrite(preconditioning.PRECONDITIONING, preconditioning.precondition),
    Rewrite(quadratic.STATISTICS, gaussian.use_sufficient_statistics),
)
