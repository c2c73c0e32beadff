"""Short fits, and the layers of their pictures."""

import warnings

from slicstan import Model


def fitted(source, data, draws=100):
    with warnings.catch_warnings(action="ignore"):
        return Model(source, optimize=False).sample(data, seed=1, chains=1, draws=draws, warmup=100)


def layer(picture, label, panel=0, series=None):
    layers = picture.panels[panel][1]
    (found,) = [each for each in layers if each.label.startswith(label) and each.series == series]
    return found
