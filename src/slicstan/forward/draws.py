"""Turns the statement that gives a parameter its distribution into one that draws it."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.dataflow import Flow
from slicstan.analysis.elementwise import density_call, observations
from slicstan.forward.claims import FLAT_STRUCTURES, SIDES, SORTED
from slicstan.forward.generators import draw, draw_uniformly, drawable_form, generator_for, user_generator
from slicstan.forward.truncated import draw_between
from slicstan.lowering.context import Context, call_of
from slicstan.source import Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Truncated, converted, index_expressions, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, TypeSpec
from slicstan.syntax.types import MATRIX, VECTOR
from slicstan.types.build import ZERO, binary, call, indexed
from slicstan.types.writer import Writer


class Drawing:
    """The code for one parameter. `cuts` names the declared bounds that its draws must keep."""

    def __init__(self, flow: Flow, context: Context, decl: Decl, cuts: frozenset[str]) -> None:
        self._context, self._decl, self._shapes = context, decl, context.shapes(flow)
        self._limits = {side: decl.spec.modifier(side) or ZERO for side in SIDES if side in cuts}

    def from_constraint(self) -> Body:
        """For a parameter with no density."""
        code, spec = self._context.writer(self._decl.span), self._decl.spec
        with code.each_element(spec.array_sizes if spec.is_structured else spec.shape) as indices:
            place = indexed(self._decl.var, *indices)
            if spec.keyword in FLAT_STRUCTURES:
                draw_uniformly(code, spec.keyword, place, spec.sizes[0])
            else:
                name = "discrete_range_lpmf" if spec.type.kind == "int" else "uniform_lpdf"
                limits = [self._limit(side, place) for side in SIDES]
                draw(code, generator_for(Call(name, ())) or "", place, limits)
        return code.body

    def from_density(self, term: Expr, place: Expr, span: Span) -> Body:
        code, context = self._context.writer(span), self._context
        term = drawable_form(term, context) if isinstance(term, Call) else term
        is_flattened = place.type == MATRIX and term.children()[0].type.axes == 1
        is_sorted = self._decl.spec.keyword in SORTED
        shape, left = self._shapes.shape(place), place
        if is_flattened or is_sorted:
            size = binary("*", *shape) if is_flattened else shape[0]
            left = code.declare(f"{stem(self._decl.name)}_drawn", TypeSpec("vector", (size,)))
        term = term.rebuilt([left, *term.children()[1:]])
        if many := observations(term, code, self._shapes, context.effects, context.functions):
            with code.loop("i", many.size) as i:
                self._one(code, many.term(i), indexed(place, *_cell(code, i, shape[0])) if is_flattened else None)
        else:
            self._one(code, term, None)
        if left is not place:
            code.assign(place, call("to_matrix", left, *shape) if is_flattened else call("sort_asc", left))
        return code.body

    def _one(self, code: Writer, term: Expr, element: Expr | None) -> None:
        density = density_call(term)
        assert density
        place = unconverted(density.args[0])
        if density.is_user:
            self._with_users_generator(code, density, place)
            return
        lowers, uppers = ([self._limit(side, element or place)] if side in self._limits else [] for side in SIDES)
        if isinstance(term, Truncated):
            lowers += [term.lower] if term.lower else []
            uppers += [term.upper] if term.upper else []
        if lowers or uppers:
            draw_between(code, self._context, replace(density, args=(place, *density.args[1:])), lowers, uppers)
            return
        size = self._shapes.shape(place)[0] if place.type.axes else None
        is_converted = size and place.type.axes == 1 and place.type != VECTOR
        result = code.declare("drawn", TypeSpec("vector", (size,))) if size and is_converted else place
        draw(code, generator_for(density) or "", result, density.args[1:], size)
        if is_converted:
            code.assign(place, converted(result, place.type))

    def _with_users_generator(self, code: Writer, density: Call, place: Expr) -> None:
        generator = user_generator(density, self._context)
        assert generator
        code.assign(place, converted(call_of(generator, *density.args[1:]), place.type))
        if self._limits:
            limits = tuple((side, self._limit(side, place)) for side in self._limits)
            spec = replace(TypeSpec.of(place.type, self._shapes.shape(place)), modifiers=limits)
            code.add([st.Check(place, spec, stem(self._decl.name), span=code.span)])

    def _limit(self, side: str, place: Expr) -> Expr:
        limit = self._limits[side]
        return indexed(limit, *index_expressions(place)) if limit.type.axes else limit


def _cell(code: Writer, position: Expr, rows: Expr) -> list[Expr]:
    """The row and the column of an element of `to_vector` of a matrix."""
    return [code.expression(f"(at - 1) {op} rows + 1", at=position, rows=rows) for op in ("%", "%/%")]
