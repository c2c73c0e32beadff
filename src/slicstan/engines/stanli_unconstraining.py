"""From values of a program's parameters to the unconstrained points that its gradient takes.

stanli's own interface reads one point at a time, as JSON. Its BridgeStan interface takes numbers.
"""

from __future__ import annotations

import ctypes
import json
from collections.abc import Mapping, Sequence

import numpy as np

from slicstan.engines.base import Array, EngineFailure, stan_data
from slicstan.engines.stanli_library import library, stanli
from slicstan.pipeline import Compiled, with_stan
from slicstan.semantics.values import Value

_ADDRESS = ctypes.c_void_p


class OutsideConstraint(Exception):
    """Some values break the constraint of their parameter."""


def unconstrained(program: Compiled, inputs: Mapping[str, Value], values: Sequence[Array], dimension: int) -> Array:
    """`values` has an array for each parameter, with a row for each point. A value on its bound gives an infinity."""
    bare = with_stan(program, program.stan._replace(transformed_parameters=(), model=(), generated_quantities=()))
    manifest = {"build_id": stanli.build_id(), "mir": stanli.stan_to_mir(bare.for_stanli), "name": "model"}
    functions, error = library().functions, ctypes.c_char_p()
    construct = ctypes.CFUNCTYPE(_ADDRESS, ctypes.c_char_p, ctypes.c_uint, _ADDRESS)(("bs_model_construct", functions))
    unconstrain = ctypes.CFUNCTYPE(ctypes.c_int, *[_ADDRESS] * 4)(("bs_param_unconstrain", functions))
    model = construct(json.dumps(stan_data(bare, inputs) | {"__stanli": manifest}).encode(), 1, ctypes.byref(error))
    if not model:
        raise EngineFailure("load", (error.value or b"").decode(errors="replace"))
    try:
        count = len(values[0])
        rows = np.ascontiguousarray(np.hstack([part.reshape(count, part[0].size, order="F") for part in values]), float)
        points = np.empty((count, dimension))
        for row, point in zip(rows, points, strict=True):
            if unconstrain(model, row.ctypes.data, point.ctypes.data, ctypes.byref(error)):
                raise OutsideConstraint((error.value or b"").decode(errors="replace"))
        return points
    finally:
        functions.bs_model_destruct(_ADDRESS(model))
        if error:
            functions.bs_free_error_msg(error)
