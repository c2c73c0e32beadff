"""Draws as a CSV table with Stan's column names."""

from __future__ import annotations

import numpy as np

from slicstan.files import PathLike, replacing
from slicstan.results.fit import Fit


def write_csv(fit: Fit, path: PathLike) -> None:
    chain = np.repeat(np.arange(1, fit.chains + 1), fit.draws)
    names, columns = ["chain__", *fit._statistics], [chain, *[values.ravel() for values in fit._statistics.values()]]
    for name, values in fit.items():
        # As in Stan's files, the first index moves fastest.
        for index in (index[::-1] for index in np.ndindex(values.shape[:0:-1])):
            names.append(".".join((name, *[str(i + 1) for i in index])))
            columns.append(values[:, *index])
    with replacing(path) as file:
        np.savetxt(file, np.column_stack(columns), fmt="%.17g", delimiter=",", header=",".join(names), comments="")
