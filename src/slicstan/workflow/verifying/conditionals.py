"""Tests integers, and the reals that are drawn after them, against their conditional distributions.

A drawn element is compared with a few other values that it could have had, with all else as it was drawn. The joint
density gives each its probability, and so the mean and the variance of any statistic of the one that was drawn.
"""

from __future__ import annotations

from math import prod

import numpy as np

from slicstan.engines.base import Array, EngineFailure
from slicstan.errors import SlicStanError
from slicstan.results.verification import Tested
from slicstan.types.build import constant
from slicstan.workflow.verifying.joint import Joint
from slicstan.workflow.verifying.plain import PlainProgram, Unknown
from slicstan.workflow.verifying.scores import LEAST_DRAWS, score

_FEW_STATES, _WINDOW = 8, 4
_NUMBERS, _FEWEST_RUNS, _MOST_RUNS = 5_000_000, 1000, 10_000
"""Each comparison runs the whole program, so a large one gets fewer."""
_LEAST_IN_A_DRAW = 8


def conditional_tests(plain: PlainProgram, unknown: Unknown, rng: np.random.Generator) -> list[Tested]:
    decl = plain.model.unknowns.get(unknown.name)
    if decl and decl.spec.is_structured:
        return [Tested.untested([unknown.name], "it has a structured type, and is drawn after an integer")]
    states = _few_states(plain, unknown)
    width = _WINDOW if states is None else len(states)
    draws, elements = _chosen(plain, unknown, width, rng)
    drawn = unknown.draws[draws[:, None], elements][..., None]
    if states is None:
        # The drawn value is as likely to be at any place in the window, so the window tells nothing else of it.
        strides = np.subtract(*np.quantile(unknown.draws, [0.84, 0.16], axis=0))[elements, None] / 2
        strides = np.maximum(np.round(strides), 1) if drawn.dtype.kind == "i" else np.where(strides > 0, strides, 1)
        place = rng.integers(width, size=drawn.shape)
    else:
        strides, place = np.ones(1), drawn - states[0]
    offsets = (place + np.arange(width)) % width - place
    try:
        densities = _log_densities(plain, unknown, draws, elements, drawn + strides * offsets[..., 1:])
    except (EngineFailure, SlicStanError):
        return [Tested.untested([unknown.name], "stanli cannot compute the joint density")]
    if not np.isfinite(densities[..., 0]).all():
        return [Tested.impossible([unknown.name])]
    return _tests(plain.element_names(unknown), unknown.name, elements, offsets, densities)


def _few_states(plain: PlainProgram, unknown: Unknown) -> Array | None:
    """The integers that were drawn, and one more on each side where no known bound forbids it."""
    if unknown.draws.dtype.kind != "i":
        return None
    least, most = int(unknown.draws.min()), int(unknown.draws.max())
    decl = plain.model.unknowns.get(unknown.name)
    lower, upper = (constant(at) if decl and (at := decl.spec.modifier(side)) else None for side in ("lower", "upper"))
    first, last = least - (lower != least), most + (upper != most or least == most)
    return np.arange(first, last + 1) if last - first < _FEW_STATES else None


def _chosen(plain: PlainProgram, unknown: Unknown, width: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Some draws, and for each the elements to compare, which take turns."""
    size = len(unknown.places)
    numbers = sum(map(prod, plain.shapes.values())) + sum(values.size for values in plain.inputs.arrays.values())
    comparisons = np.clip(_NUMBERS // numbers, _FEWEST_RUNS, _MOST_RUNS) // (width - 1)
    in_a_draw = min(size, max(_LEAST_IN_A_DRAW, comparisons // plain.count))
    draws = np.linspace(0, plain.count - 1, min(plain.count, comparisons // in_a_draw)).astype(int)
    return draws, np.resize(rng.permutation(size), (len(draws), in_a_draw))


def _log_densities(plain: PlainProgram, unknown: Unknown, draws: Array, elements: Array, others: Array) -> Array:
    """For each draw and chosen element: as it was drawn, and then at each of its other values."""
    count, changes = len(draws), others[0].size
    rows, values = np.repeat(draws, 1 + changes), {}
    for name, shape in plain.shapes.items():
        kept = plain.fit._outputs[name].reshape(plain.count, -1) if prod(shape) else np.empty((plain.count, 0))
        values[name] = kept[rows].reshape(len(rows), *shape)
    changed = values[unknown.name].reshape(count, 1 + changes, -1)
    places = np.repeat(unknown.places[elements], others.shape[2], axis=1)
    changed[np.arange(count)[:, None], 1 + np.arange(changes), places] = others.reshape(count, -1)
    found = Joint(plain, unknown.name, values).log_densities().reshape(count, -1)
    as_drawn = np.broadcast_to(found[:, :1, None], (*elements.shape, 1))
    return np.concatenate([as_drawn, found[:, 1:].reshape(others.shape)], axis=2)


def _tests(names: list[str], variable: str, elements: Array, offsets: Array, densities: Array) -> list[Tested]:
    """The statistics are the drawn value's place in the window, and its probability.

    The unknown is drawn afresh in each draw, so they are not autocorrelated. Those of one draw may be correlated.
    """
    chances = np.exp(densities - densities.max(axis=2, keepdims=True))
    chances /= chances.sum(axis=2, keepdims=True)
    own, pooled = [], []
    for statistic in (offsets, chances):
        errors = statistic - (chances * statistic).sum(axis=2, keepdims=True)
        terms, variances = errors[..., 0], (chances * errors**2).sum(axis=2)
        largest = abs(errors[chances > 0]).max()
        totals, spreads = (np.bincount(elements.ravel(), part.ravel(), len(names)) for part in (terms, variances))
        own.append(score(totals, spreads, largest))
        variance = max(variances.sum(), terms.sum(axis=1).var() * len(terms))
        pooled.append(score(terms.sum(keepdims=True)[0], variance, largest))
    has_own = elements.size >= LEAST_DRAWS * len(names)
    tests = [Tested(names, own[0], own[1], [""] * len(names), 2)] * has_own
    return tests + [Tested([variable], pooled[0], pooled[1], [""], 2, has_own)] * (len(names) > 1 or not has_own)
