"""The posteriors in a copy of posteriordb, and what their draws should look like."""

import json
import re
import zipfile
from functools import cached_property
from pathlib import Path

import numpy as np
import stanli

STATISTICS = ("mean", "mcse_mean", "sd", "mcse_sd", "ess_bulk", "r_hat")
LONG_RUN = {"chains": 4, "warmup": 1000, "samples": 10_000, "delta": 0.95, "seed": 2718}
# A difference counts when it passes this share of a standard deviation, and this many standard errors besides.
SLACK, STANDARD_ERRORS = 0.05, 4
LARGEST_R_HAT = 1.01


def _unzipped(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def with_reference_draws(folder):
    names = sorted(path.stem for path in (folder / "posteriors").glob("*.json"))
    return [name for name in names if Posterior(folder, name).reference_draws]


class Posterior:
    def __init__(self, folder, name):
        self.folder, self.name = Path(folder), name
        self.entry = json.loads((self.folder / "posteriors" / f"{name}.json").read_text())

    @cached_property
    def stan(self):
        return (self.folder / "models" / "stan" / f"{self.entry['model_name']}.stan").read_text()

    @cached_property
    def data(self):
        return _unzipped(self.folder / "data" / "data" / f"{self.entry['data_name']}.json.zip")

    @cached_property
    def parameters(self):
        """The variables of the original's `parameters` block."""
        columns = stanli.Model(stan_code=self.stan, data=self.data).constrained_names
        return list(dict.fromkeys(re.match(r"\w+", column)[0] for column in columns))

    @property
    def reference_draws(self):
        name = self.entry.get("reference_posterior_name")
        path = self.folder / "reference_posteriors" / "draws" / "draws" / f"{name}.json.zip"
        return path if path.exists() else None

    def reference(self, cache):
        """Statistics of the reference draws or, without those, of a long run of the original. `cache` keeps them."""
        path = cache / f"{self.name}.json"
        if not path.exists():
            cache.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(statistics(self._reference_variables())))
        return json.loads(path.read_text())

    def _reference_variables(self):
        if self.reference_draws:
            chains = _unzipped(self.reference_draws)
            return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
        fit = stanli.Model(stan_code=self.stan, data=self.data, fast_math=True).sample(refresh=0, **LONG_RUN)
        return {name: fit.draws(name) for name in self.parameters}


def statistics(variables):
    """Stan's statistics of each scalar, from arrays of shape (chains, draws, ...)."""
    names, columns = [], []
    for name, values in variables.items():
        for index in np.ndindex(values.shape[2:]):
            names.append(f"{name}[{','.join(str(at + 1) for at in index)}]" if index else name)
            columns.append(values[(..., *index)])
    summary = stanli.Fit(names, np.stack(columns, axis=-1), None, 10, 0).summary()
    return {name: {key: float(getattr(summary, key)[at]) for key in STATISTICS} for at, name in enumerate(names)}


def has_mixed(reference):
    """A long run of a centred hierarchy may never enter the funnel, and is then no judge."""
    return all(values["r_hat"] < LARGEST_R_HAT for values in reference.values() if values["sd"] > 0)


def disagreement(found, reference):
    """The worst difference in a mean or a standard deviation, as a share of what is allowed, and where it is."""
    shares = []
    for name in found.keys() & reference.keys():
        ours, theirs = found[name], reference[name]
        for key in ("mean", "sd") if theirs["sd"] > 0 else ():
            allowed = SLACK * theirs["sd"] + STANDARD_ERRORS * np.hypot(ours[f"mcse_{key}"], theirs[f"mcse_{key}"])
            share = abs(ours[key] - theirs[key]) / allowed
            shares.append((float(np.nan_to_num(share, nan=1e9)), f"{key} of {name}"))
    return max(shares)
