"""A fit as ArviZ's groups, on ArviZ 0.x and 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin
from slicstan.syntax.names import first_free

_MOST_COPIED = 10**7
"""A larger array is shared with the fit, which lets nothing write to it."""
_STATISTICS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


class Derived(NamedTuple):
    groups: Mapping[str, Mapping[str, Array]]
    """Further groups of draws."""
    observed: Mapping[str, Array]
    """The values of the outcomes that those have, for the same elements."""
    masks: Mapping[str, Array]
    """For an outcome of which only some elements or rows are observations, which those are. They make up one axis."""


def to_arviz(fit: FitData, derived: Derived | None = None) -> Any:
    origin, (further, seen, masks) = fit._origin, derived or Derived({}, {}, {})
    statistics: dict[str, Array] = {
        name: fit._statistics[key].astype(kind) for key, (name, kind) in _STATISTICS.items() if key in fit._statistics
    }
    if origin.approximation:  # The others are those of HMC.
        statistics = {name: values for name, values in statistics.items() if name == "lp"}
    if "tree_depth" in statistics:
        statistics["reached_max_treedepth"] = statistics["tree_depth"] >= origin.max_depth
    observed = {name: values for name, values in origin.inputs.items() if name in origin.outcomes} | dict(seen)
    # A size is already there as a dimension.
    sizes = {axis for axes in origin.axes.values() for axis in axes}
    constant = {name: values for name, values in origin.inputs.items() if name not in observed and name not in sizes}
    outcomes = {name: values for name, values in fit._outputs.items() if name in origin.outcomes}
    others = {name: values for name, values in fit._outputs.items() if name not in outcomes}
    drawn = {
        "prior": {"prior": others, "prior_predictive": outcomes},
        "predictive": {"posterior": others, "posterior_predictive": outcomes},
        "terms": {"log_likelihood": others},
    }.get(origin.kind, {"posterior": fit._outputs})
    groups = {title: dataset(arrays, origin, is_drawn=True) for title, arrays in drawn.items()} | {
        **{title: dataset(arrays, origin, is_drawn=True, masks=masks) for title, arrays in further.items()},
        "sample_stats": dataset(statistics, Origin(versions=origin.versions), is_drawn=True),
        "observed_data": dataset(observed, origin, is_drawn=False, masks=masks),
        "constant_data": dataset(constant, origin, is_drawn=False),
    }
    tree = as_tree({name: group for name, group in groups.items() if group.data_vars})
    for part in [tree, *[tree[name] for name in groups if name in tree]] if origin.mark else ():
        part.attrs["approximation"] = origin.mark
    return tree


def arviz_module() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.x announces 1.x.
        import arviz
    return arviz


def as_tree(groups: dict[str, Any]) -> Any:
    import xarray

    arviz = arviz_module()
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def dataset(
    arrays: Mapping[str, Array], origin: Origin, *, is_drawn: bool, masks: Mapping[str, Array] | None = None
) -> Any:
    """An axis is named for its size, and runs over its labels or else from 1. `masks` are those of `Derived`."""
    import xarray

    variables, coordinates = {}, dict[str, Any]()
    for name, values in arrays.items():
        leading = ["chain", "draw"] if is_drawn else []
        shape = values.shape[len(leading) :]
        coordinates |= {axis: np.arange(size) for axis, size in zip(leading, values.shape, strict=False)}
        dimensions, mask = list(leading), (masks or {}).get(name)
        if mask is not None and not mask.any():
            continue
        if mask is not None:
            shape = *mask.shape, *shape[1:]
        # The terms of joint rows have only the outcome's leading axes.
        whole = origin.inputs[name].shape if masks is not None and name in origin.inputs else shape
        sizes, all_labels = origin.axes.get(name, []), origin.axis_labels(name, whole)[: len(shape)]
        if mask is not None:
            dimensions.append(f"{name}_dim_0")
            coordinates[dimensions[-1]] = _places(mask, all_labels)
        for at, labels in list(enumerate(all_labels))[0 if mask is None else mask.ndim :]:
            size = sizes[at] if len(sizes) == len(whole) else None
            axis = first_free(size or f"{name}_dim_{at}", {*dimensions, *arrays})
            given = int(origin.inputs[axis]) if origin.inputs.get(axis, np.empty(0)).ndim == 0 else shape[at]
            if given != shape[at] or len(coordinates.get(axis, range(shape[at]))) != shape[at]:
                axis = f"{name}_dim_{at}"
            coordinates[axis] = labels or np.arange(1, shape[at] + 1)
            dimensions.append(axis)
        variables[name + "_" * (name in leading)] = (
            dimensions,
            values.copy() if values.size <= _MOST_COPIED and isinstance(values, np.ndarray) else values,
        )
    version = origin.versions.get("slicstan", "")
    return xarray.Dataset(
        variables, coordinates, {"inference_library": "slicstan", "inference_library_version": version}
    )


def _places(mask: Array, labels: list[list[str] | None]) -> Array:
    """What each element would be called on the whole axes, as in `3` or `Bern,2`."""
    axes = [np.array(own)[index] if own else index + 1 for own, index in zip(labels, np.nonzero(mask), strict=False)]
    return axes[0] if len(axes) == 1 else np.array([",".join(map(str, index)) for index in zip(*axes, strict=True)])
