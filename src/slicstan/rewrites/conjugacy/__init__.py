"""Rewrites that use the linear or conjugate structure of a model."""

from slicstan.rewrites.base import Rewrite
from slicstan.rewrites.conjugacy import gaussian

INTEGRATING: tuple[Rewrite, ...] = (Rewrite(gaussian.LATENTS, gaussian.integrate_gaussian_latents, True),)
PRECONDITIONING: tuple[Rewrite, ...] = (Rewrite(gaussian.STATISTICS, gaussian.use_sufficient_statistics, True),)
