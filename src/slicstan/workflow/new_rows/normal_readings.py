"""The closed form for a normal latent of each row whose readings have a normal likelihood, however precise they are."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Node
from slicstan.analysis.elementwise import observations
from slicstan.engines.base import Array
from slicstan.syntax.expressions import converted, index_expressions, unconverted
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Scope, Stmt
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ONE, ZERO, indexed, integer
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.generative import GenerativeModel

_ROUNDING = 1e-9


def normal_prior(drawing: Drawing, name: str, seed: int) -> tuple[Array, Array, dict[str, Array]] | None:
    """The mean and the standard deviation of each element in each draw, and one draw of everything."""
    compiled, context = drawing.model.compiled, drawing.model.context.copy()
    flow, decl = context.flow(compiled.elaborated), drawing.model.unknowns[name]
    own = context.terms(flow).statements(decl.name)
    is_normal = all(row.call.name in ("normal_lpdf", "std_normal_lpdf") and not row.truncated for row in own.values())
    is_plain = decl.spec.type.axes == 1 and not (decl.spec.is_constrained or flow.declared_at[decl.name].parent)
    if not (is_normal and is_plain and len(own) == len(drawing.model.densities[name])):
        return None
    if any(row.place.copies for row in own.values()):
        return None
    title, spec = (
        first_free("moments", {*map(stem, flow.decls)}),
        TypeSpec.of(REAL.array(2), (*decl.spec.shape, integer(2))),
    )
    moments = Decl(context.names.fresh(title), spec, scope=Scope.TOP, pin=Level.GENQUANT, is_output=True)

    def reporting(node: Node, stmt: Stmt) -> Body:
        if node not in own:
            return (stmt, moments) if node is flow.declared_at[decl.name] else (stmt,)
        code = context.writer(stmt.span)
        many = observations(own[node].call, code, context.shapes(flow), context.effects)
        with code.loop("i", many.size) if many else nullcontext(ZERO) as i:
            left, *given = (many.term(i) if many else own[node].call).children()
            mean, scale = (converted(each, REAL) for each in given or (ZERO, ONE))
            code(
                "x = {mean, scale};",
                x=indexed(moments.var, *index_expressions(unconverted(left))),
                mean=mean,
                scale=scale,
            )
        return stmt, *code.body

    model = GenerativeModel(replace(compiled, elaborated=flow.rewritten(reporting), core=(compiled.core[0], context)))
    values = replace(drawing, model=model).outputs(seed)
    return values[title][..., 0], values[title][..., 1], values


def normal_posterior(score: Callable[[Array], Array], shape: tuple[int, ...], rng: np.random.Generator) -> Array | None:
    """Draws of standard normals given their log likelihood, which takes several points at once.

    None unless that is a parabola, also at the draws and far out on each side of them.
    """
    below, middle, above = score(np.multiply.outer([-1.0, 0, 1], np.ones(shape)))
    with np.errstate(invalid="ignore"):
        slope, precision = (above - below) / 2, 1 + 2 * middle - above - below
    if not (np.isfinite(precision) & (precision > 0.5)).all():
        return None
    centre, spread = slope / precision, precision**-0.5
    points = centre + spread * np.stack([rng.standard_normal(shape), np.full(shape, -5), np.full(shape, 5)])
    parts = np.broadcast_arrays(middle, slope * points, (1 - precision) * points**2 / 2)
    allowed = _ROUNDING * (1 + abs(middle) + precision) * (1 + points**2)
    return np.asarray(points[0]) if (abs(sum(parts) - score(points)) <= allowed).all() else None
