"""From values of a program's parameters to the unconstrained points that its gradient takes.

stanli's own interface reads one point at a time, as JSON. Its BridgeStan interface takes numbers.
"""

from __future__ import annotations

import ctypes
import json
from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from slicstan.analysis.dataflow import Flow, needed_by
from slicstan.engines.base import Array, EngineFailure, stan_data
from slicstan.engines.stanli_library import library, stanli
from slicstan.pipeline import Compiled, with_stan
from slicstan.semantics.values import Value
from slicstan.stan.program import StanProgram, without_constraint
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Decl, rewrite_statements

_ADDRESS = ctypes.c_void_p


class OutsideConstraint(Exception):
    """Some values break the constraint of their parameter."""


def unconstrained(program: Compiled, inputs: Mapping[str, Value], values: Sequence[Array], dimension: int) -> Array:
    """`values` has an array for each parameter, with a row for each point. A value on its bound gives an infinity."""
    bare, decls = _constrained_alone(program), [v.decl for v in program.interface.parameters]
    widths = [coordinates(d.spec, own.shape[1:]).size if own.size else 0 for d, own in zip(decls, values, strict=True)]
    assert sum(widths) == dimension
    kept = {v.decl.name for v in bare.interface.parameters}
    chosen = [at for at, decl in enumerate(decls) if decl.name in kept]
    parts = [free_coordinates(decl, own) for decl, own in zip(decls, values, strict=True)]
    if width := sum(widths[at] for at in chosen):
        found = _by_engine(bare, inputs, [values[at] for at in chosen], width)
        for at, part in zip(chosen, np.split(found, np.cumsum([widths[at] for at in chosen])[:-1], 1), strict=True):
            parts[at] = part
    return np.hstack([part[:, :width] for part, width in zip(parts, widths, strict=True)], dtype=float)


def coordinates(spec: TypeSpec, shape: tuple[int, ...]) -> Array:
    """Those of a parameter, from 0: a row for each scalar, or for each whole value of a structured type."""
    if not spec.is_structured:
        if spec.type.kind != "matrix":
            return np.arange(prod(shape))[:, None]
        return np.arange(prod(shape)).reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2).reshape(-1, 1)
    count, own = prod(shape[: spec.type.rank]), shape[spec.type.rank :]
    rows, columns = own[0], own[-1]
    free = {
        **dict.fromkeys(("simplex", "sum_to_zero_vector"), rows - 1),
        **dict.fromkeys(("corr_matrix", "cholesky_factor_corr"), rows * (rows - 1) // 2),
        **dict.fromkeys(("cov_matrix", "cholesky_factor_cov"), rows * columns - columns * (columns - 1) // 2),
        "column_stochastic_matrix": (rows - 1) * columns,
        "row_stochastic_matrix": rows * (columns - 1),
        "sum_to_zero_matrix": (rows - 1) * (columns - 1),
    }.get(spec.keyword, rows)
    return np.arange(count * free).reshape(count, free)


def free_coordinates(decl: Decl, values: Array) -> Array:
    """Of a parameter with no constraint. Stan lays out arrays by rows, and a matrix by columns."""
    ordered = np.swapaxes(values, -1, -2) if decl.spec.type.kind == "matrix" else values
    return ordered.reshape(len(values), int(np.prod(values.shape[1:])))


def _by_engine(bare: Compiled, inputs: Mapping[str, Value], values: Sequence[Array], dimension: int) -> Array:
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


def _constrained_alone(program: Compiled) -> Compiled:
    """Only the parameters that have a transform, with all that they read: stanli takes a microsecond for a number."""
    stan = program.stan
    flow = Flow((*stan.data, *stan.transformed_data, *stan.parameters), program.context.effects)
    ends = len(stan.data), len(stan.data) + len(stan.transformed_data)
    decls = flow.top[ends[1] :]
    needed = needed_by(
        n for n in decls if isinstance(n.stmt, Decl) and (n.stmt.spec.modifiers or n.stmt.spec.is_structured)
    )
    data, transformed = flow.sliced(needed, flow.top[: ends[0]]), flow.sliced(needed, flow.top[ends[0] : ends[1]])
    transformed = rewrite_statements(transformed, without_constraint)
    return with_stan(program, StanProgram(stan.functions, data, transformed, flow.sliced(needed, decls), (), (), ()))
