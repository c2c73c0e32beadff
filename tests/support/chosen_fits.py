"""Fits whose draws are chosen, so that what follows from them is known exactly and nothing is sampled."""

import numpy as np

from slicstan import Fit, Model
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import STATISTICS, Settings
from slicstan.sampling.fitting import origin_of


def fit_with_draws(source, data, draws):
    """`draws` has an array for each parameter, with a row for each draw."""
    compiled = Model(source)._draft
    origin = origin_of(compiled, compiled, read_inputs(compiled, data), Settings(1))
    outputs = {name: np.array(values)[None] for name, values in draws.items()}
    (count,) = {values.shape[1] for values in outputs.values()}
    return Fit(outputs, {name: np.zeros((1, count), int) for name in STATISTICS}, 1, origin)


def fit_at(source, data, count=2, /, **values):
    """All its draws are the same."""
    return fit_with_draws(source, data, {name: np.stack([np.asarray(value)] * count) for name, value in values.items()})
