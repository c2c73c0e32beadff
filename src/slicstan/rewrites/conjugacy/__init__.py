"""Rewrites that use the linear or conjugate structure of a model."""

from slicstan.rewrites.base import Rewrite

INTEGRATING: tuple[Rewrite, ...] = ()
PRECONDITIONING: tuple[Rewrite, ...] = ()
