"""The log likelihood of new rows.

What the fit has no draws of, such as a new group's effect, is drawn from its distribution in each draw. So the mean
over the draws of the exponential of any sum of terms estimates the predictive density of those observations together.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slicstan.data.sources import Data
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.results.fit_data import FitData
from slicstan.workflow.likelihood import pointwise_terms
from slicstan.workflow.new_data import new_inputs
from slicstan.workflow.new_rows.given import read_by_densities
from slicstan.workflow.new_rows.setting import Setting
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.recording import observations

_MOST_NAMED = 3


@with_deep_stack
def held_out_terms(fit: FitData, data: Data, seed: int) -> dict[str, Array]:
    """For each outcome that the data give. A missing element gets NaN."""
    posterior = Posterior(fit)
    given = new_inputs(posterior, data)
    scored = [
        name
        for name in posterior.model.account.outcomes
        if not np.isnan(given.arrays[name]).all() or not given.arrays[name].size
    ]
    if not scored:
        names = " or ".join(f"`{name}`" for name in posterior.model.outcomes)
        raise SlicStanError(f"The data have no values of {names}, so there is nothing to score.")
    for line in dict.fromkeys(row.node.span.line for row in posterior.model.account.opaque if not row.variables):
        warn(f"The term in line {line} belongs to no outcome, so it is not scored.")
    setting = Setting(posterior, given, is_scored=True)
    model, missing = setting.model, setting.inputs.missing
    whole = [name for name in model.outcomes if name not in missing]
    drawing = replace(setting.drawing(read_by_densities(model)), observed=whole)
    values = drawing.outputs(seed) if setting.drawn or missing else drawing.known
    knowns = drawing.with_values(values)
    terms = pointwise_terms(knowns, scored)
    for name in scored:
        _warn_of_unscored(setting, name, observations(knowns, name, terms[name]))
    return setting.for_given_rows({name: terms[name] for name in scored})


def _warn_of_unscored(setting: Setting, name: str, has_term: Array) -> None:
    """A term of 0 would pass for a sure prediction. Values that the fit had too are no news."""
    is_new = setting.unseen.get(name, ~np.isnan(setting.inputs.arrays[name]))
    lacking = is_new.any(axis=tuple(range(has_term.ndim, is_new.ndim))) & ~has_term
    places = np.argwhere(setting.for_given_rows({name: np.asarray(lacking)[None]})[name][0]) + 1
    if not len(places):
        return
    names = [f"`{name}[{','.join(map(str, at))}]`" if len(at) else f"`{name}`" for at in places[:_MOST_NAMED]]
    listed = ", ".join(names) + f" and {len(places) - len(names):,} more" * (len(places) > len(names))
    kept = [f"`{each}`" for each in sorted(setting.given.defaulted) if setting.given.arrays[each].dtype.kind == "i"]
    advice = f" These inputs kept the fit's values: {', '.join(kept)}." * bool(kept)
    warn(f"The model gives no term to {listed} of the new data, so the log likelihood there is 0.{advice}")
