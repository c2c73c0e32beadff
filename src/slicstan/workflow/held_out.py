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
    terms = pointwise_terms(drawing.with_values(values), scored)
    return setting.for_given_rows({name: terms[name] for name in scored})
