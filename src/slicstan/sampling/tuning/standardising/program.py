"""The compiled program with a transform in front: HMC moves one vector, from which the parameters are computed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.pipeline import Compiled, with_stan
from slicstan.sampling.tuning.standardising.layout import Block
from slicstan.sampling.tuning.standardising.marginals import SOFTNESS
from slicstan.sampling.tuning.standardising.transform import Transform
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Decl, Role
from slicstan.types.build import ONE, ZERO, between, binary, call, indexed, integer
from slicstan.types.writer import Writer

_BOUNDS = {("lower",): "lower_bound", ("upper",): "upper_bound", ("lower", "upper"): "lower_upper_bound"}
_SQUARE = ("cholesky_factor_corr", "corr_matrix", "cov_matrix")


@with_deep_stack
def transformed(program: Compiled, blocks: list[Block], transform: Transform) -> tuple[Compiled, dict[str, Array]]:
    """And the inputs that hold the transform's numbers. It has no generated quantities."""
    program = replace(program, context=program.context.copy())
    code, size = _Code(program), integer(len(transform.coordinates))
    moved = Decl(code.names.fresh("sampler.standard"), TypeSpec("vector", (size,)), role=Role.PARAMETER)
    point, log_jacobian = code.declare("point", moved.spec), code.declare("log_jacobian", TypeSpec("real"))
    declared, code.statements = code.statements, []
    _assign_point(code, transform, moved.var, point, log_jacobian)
    code.statements = [*declared, st.Block(body=code.body)]
    for block in blocks:
        _assign_parameter(code, block, point)
    stan = program.stan._replace(
        data=(*program.stan.data, *code.inputs),
        parameters=(moved,),
        transformed_parameters=(*code.body, *program.stan.transformed_parameters),
        model=(*program.stan.model, st.AddTarget(log_jacobian)),
        generated_quantities=(),
    )
    return with_stan(program, stan), code.values


class _Code(Writer):
    def __init__(self, program: Compiled) -> None:
        super().__init__(program.context.names)
        self.inputs: list[Decl] = []
        self.values: dict[str, Array] = {}

    def given(self, values: Array) -> Var:
        """A new input: a vector, a matrix, or indices that count from 0 here."""
        name, shape = f"sampler.numbers_{len(self.inputs)}", tuple(map(integer, values.shape))
        are_indices = values.dtype.kind == "i"
        spec = TypeSpec("int", (), shape) if are_indices else TypeSpec(("vector", "matrix")[values.ndim - 1], shape)
        self.inputs.append(Decl(self.names.fresh(name), spec, role=Role.INPUT, is_constant=True))
        self.values[name] = values + 1 if are_indices else values
        return self.inputs[-1].var

    def vector(self, size: int, value: Expr | None = None) -> Var:
        return self.declare("part", TypeSpec("vector", (integer(size),)), value)

    def applied(self, matrix: Array, vector: Expr) -> Expr:
        return binary("*", self.given(matrix), vector)


def _assign_point(code: _Code, transform: Transform, moved: Expr, point: Expr, log_jacobian: Expr) -> None:
    count, size, values = len(transform.splines.centre), transform.cholesky.size, transform.coefficients
    code.assign(log_jacobian, ZERO)
    given = _hyperparameters(code, transform, _part(moved, 0, count), log_jacobian) if count else None
    basis = _basis(code, transform, given)
    log_diagonal = call("dot_product", code.given(values.log_diagonal.sum(axis=1)), basis)
    code.assign(log_jacobian, binary("-", log_jacobian, log_diagonal))
    standard: Expr = code.vector(size, _part(moved, count, count + size))
    if len(transform.stretches):
        along = code.applied(transform.directions, standard)
        standard = binary("+", standard, code.applied(transform.directions.T * (transform.stretches - 1), along))
    latents = _latents(code, transform, standard, basis)
    whole = call("append_row", given, latents) if given else latents
    places, origin = np.argsort(transform.coordinates), np.concatenate([np.zeros(count), transform.origin])
    placed = indexed(code.vector(count + size, whole), code.given(places))
    code.assign(point, binary("+", placed, code.given(origin[places])))


def _hyperparameters(code: _Code, transform: Transform, standard: Expr, log_jacobian: Expr) -> Expr:
    marginals, count = transform.marginals, len(transform.splines.centre)
    mixed = code.vector(count, code.applied(marginals.mixing, standard))
    roots = code.vector(count, code.expression(f"sqrt({SOFTNESS} + square(u))", u=mixed))
    centres, scales, bends = map(code.given, marginals[:3])
    code.assign(log_jacobian, code.expression("sum(log1p(b .* u ./ r))", b=bends, u=mixed, r=roots))
    return code.vector(count, code.expression("c + s .* (u + b .* r)", c=centres, s=scales, u=mixed, b=bends, r=roots))


def _basis(code: _Code, transform: Transform, given: Expr | None) -> Expr:
    centre, slopes, offsets, _, widths, pairs = transform.splines
    if given is None:
        return code.given(np.ones(1))
    moved = code.vector(len(centre), binary("-", given, code.given(centre)))
    basis = call("append_row", code.given(np.ones(1)), moved)
    if len(offsets):
        hinges = call("log1p_exp", binary("+", code.applied(slopes, moved), code.given(offsets)))
        basis = call("append_row", basis, hinges)
    if pairs.size:
        bounded = code.vector(len(centre), call("tanh", binary("./", moved, code.given(widths))))
        basis = call("append_row", basis, binary(".*", *[indexed(bounded, code.given(row)) for row in pairs]))
    return code.vector(1 + len(centre) + len(offsets) + pairs.shape[1], basis)


def _latents(code: _Code, transform: Transform, standard: Expr, basis: Expr) -> Expr:
    """Less their origin. Each row of the factor is divided by its diagonal."""
    cholesky, values = transform.cholesky, transform.coefficients
    size, core, below = cholesky.size, cholesky.core, np.tril_indices(cholesky.core, -1)

    def positive(logs: Array) -> Expr:
        return call("exp", code.applied(logs.T, basis))

    def entries(first: int, end: int) -> Expr:
        signs = code.applied(values.signs[:, first:end].T, basis)
        return binary(".*", positive(values.log_sizes[:, first:end]), signs) if values.log_sizes.any() else signs

    shifted = binary("+", standard, code.applied(values.shift.T, basis))
    result, count = code.vector(size, binary(".*", shifted, positive(-values.log_diagonal))), len(below[0])
    if count:
        places = np.eye(core, dtype=int)
        places[below] = 2 + np.arange(count)
        known = code.vector(2 + count, call("append_row", code.given(np.array([0.0, 1.0])), entries(0, count)))
        root = call("to_matrix", indexed(known, code.given(places.ravel(order="F"))), integer(core), integer(core))
        code.assign(
            _part(result, 0, core), code.vector(core, call("mdivide_left_tri_low", root, _part(result, 0, core)))
        )
    if transform.border.any():
        bordering = code.applied(transform.border, binary(".*", positive(values.log_columns), _part(result, 0, core)))
        terms = binary(".*", positive(values.log_rows - values.log_diagonal[:, core:]), bordering)
        result = code.vector(
            size, call("append_row", _part(result, 0, core), binary("-", _part(result, core, size), terms))
        )
    for span, own in cholesky.levels:
        if own.stop > own.start:
            line, length = _part(result, span.start, span.stop), span.stop - span.start
            parents = indexed(result, code.given(cholesky.columns[own]))
            terms = binary(".*", entries(count + own.start, count + own.stop), parents)
            totals = _by_row(code, terms, cholesky.rows[own] - span.start, length)
            code.assign(line, code.vector(length, binary("-", line, totals)))
    return result


def _by_row(code: _Code, terms: Expr, rows: Array, count: int) -> Expr:
    """The sum of the terms of each row. They are sorted by row."""
    if np.array_equal(rows, np.arange(count)):
        return terms
    totals = code.vector(len(rows) + 1, call("append_row", code.given(np.zeros(1)), call("cumulative_sum", terms)))
    ends = code.vector(count + 1, indexed(totals, code.given(np.searchsorted(rows, np.arange(count + 1)))))
    return binary("-", _part(ends, 1, count + 1), _part(ends, 0, count))


def _assign_parameter(code: _Code, block: Block, point: Expr) -> None:
    spec = block.decl.spec
    decl = replace(block.decl, spec=spec.unconstrained(), role=Role.ASSIGNED, is_constant=False)
    code.add([decl])
    if not block.size and not spec.is_structured:
        return
    free = code.declare("free", decl.spec) if spec.modifiers else decl.var
    is_line = spec.keyword == "real" and bool(spec.array_sizes)
    with code.each_element(spec.array_sizes[: len(spec.array_sizes) - is_line]) as at:
        size, number = spec.array_sizes[-1] if is_line else integer(block.each), ZERO
        for index, length in zip(at, spec.array_sizes, strict=False):
            number = binary("+", binary("*", number, length), binary("-", index, ONE))
        first = binary("+", integer(block.first + 1), binary("*", number, size))
        coordinates = call("segment", point, first, size)
        value = call("to_array_1d", coordinates) if is_line else _element(spec, coordinates)
        code.assign(indexed(free, *at), indexed(point, first) if decl.spec.type.is_scalar else value)
    if spec.modifiers:
        sides = tuple(side for side in ("lower", "upper") if spec.modifier(side))
        limits = [spec.modifier(side) for side in sides] or [spec.modifier("offset"), spec.modifier("multiplier")]
        arguments = [limit or default for limit, default in zip(limits, (ZERO, ONE), strict=False)]
        name = f"{_BOUNDS.get(sides, 'offset_multiplier')}_jacobian"
        code.assign(decl.var, Call(name, (free, *arguments), type=decl.spec.type))


def _element(spec: TypeSpec, coordinates: Expr) -> Expr:
    """One element of a parameter's array, with Stan's own transform if its type has one."""
    if spec.is_structured:
        sizes = spec.shape[-2:] if spec.keyword == "cholesky_factor_cov" else spec.sizes * (spec.keyword in _SQUARE)
        name = spec.keyword.replace("sum_to_zero_vector", "sum_to_zero")
        return Call(f"{name}_jacobian", (coordinates, *sizes), type=replace(spec, array_sizes=()).type)
    if spec.keyword == "matrix":
        return call("to_matrix", coordinates, *spec.sizes)
    return call("to_row_vector", coordinates) if spec.keyword == "row_vector" else coordinates


def _part(vector: Expr, first: int, end: int) -> Expr:
    return indexed(vector, between(integer(first + 1), integer(end)))
