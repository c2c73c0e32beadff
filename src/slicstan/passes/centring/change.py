"""Writes the change of variables from a raw parameter to a hierarchy's elements.

An element is `location + scale * standard`. Without a pilot run, `standard` is the raw parameter. With one, the
element's likelihood is approximated as normal, with a mean and an inverse standard deviation that the pilot estimates,
and `standard` is the raw parameter shifted and shrunk to the implied conditional posterior. An inverse deviation of 0
gives the non-centred form, and a large one the centred. The Jacobian is triangular for any estimates, so they affect
only the speed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.elements import is_written_from
from slicstan.analysis.elementwise import element_indices, observations
from slicstan.analysis.intervals import POSITIVE
from slicstan.analysis.linear import count_from
from slicstan.analysis.places import written_place
from slicstan.analysis.ranges import Ranges
from slicstan.analysis.validity import has_valid_arguments
from slicstan.lowering.context import Context
from slicstan.passes.centring.hierarchies import MULTIVARIATE, Link, Prior
from slicstan.passes.rewrite import Centring
from slicstan.passes.staging import as_assigned
from slicstan.source import commented
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, converted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import REAL, VECTOR
from slicstan.types.build import ONE, ZERO, binary, call, constant, indexed, product, summed
from slicstan.types.writer import Writer

_Indices = Sequence[Expr]


class Change:
    def __init__(self, flow: Flow, context: Context, decl: Decl, centring: Centring | None) -> None:
        self._flow, self._context, self._decl, self._centring = flow, context, decl, centring
        self._shapes = context.shapes(flow)
        shape = decl.spec.shape
        self._spec = TypeSpec("vector", shape[-1:], shape[:-1]) if shape else TypeSpec("real")
        raw = centring.raw if centring else f"{stem(decl.name)}_raw"
        self._raw = Decl(context.names.fresh(raw), self._spec, role=Role.PARAMETER, is_constant=True, span=decl.span)
        how = "partly centred by a pilot run" if centring else "non-centred"
        self._comment = f"`{decl.name}` is {how}: HMC moves `{self._raw.name}` in its place."
        self._preamble = context.writer(commented(decl.span, self._comment))
        self._preamble.add([replace(as_assigned(decl), pin=decl.pin, span=self._preamble.span)])
        self._inputs: list[Decl] = []
        self._shown: dict[str, Expr] = {}
        if centring:
            self._count = count = self._input(centring.count, TypeSpec("int"))
            self._inverse_sds = self._unpacked(centring.inverse_sds, count)
            self._means = self._unpacked(centring.centres, count)

    def in_place_of(self, priors: list[Prior]) -> Body:
        """Replaces each prior with the assignment of its elements."""
        (first, *others), ranges = priors, Ranges(self._flow, self._context.functions)
        is_lone = not others and first.family.name not in MULTIVARIATE
        self._declare_shown(*[is_lone and _is_fixed(arg, first.node, self._decl) for arg in first.density.args[-2:]])
        written: dict[Node, Body] = {}
        for prior in priors:
            code = self._context.writer(commented(prior.node.span, self._comment))
            if prior.family.name in MULTIVARIATE:
                self._multivariate(code, prior, is_valid=ranges.of(prior.density.args[1], prior.node) is not None)
            else:
                is_positive = ranges.is_within(prior.density.args[-1], prior.node, POSITIVE)
                is_valid = is_positive and has_valid_arguments(ranges, prior.density, prior.node)
                self._univariate(code, prior, is_valid=is_valid)
            code.add(st.AddTarget(term, span=code.span) for term in prior.others)
            written[prior.node] = code.body
        return self._assembled(first.node.outermost, written)

    def through_link(self, link: Link) -> Body:
        """For a parameter that was written non-centred: it keeps its density, and is computed from the raw one."""
        code, whole = self._preamble, self._decl.var
        self._declare_shown(True, True)
        with code.each_element(self._spec.array_sizes) as at:
            location, scale = self._named(code, at, link.location, link.scale)
            _assign(code, indexed(whole, *at), self._standard(code, at, location, scale))
        return self._assembled(link.anchor, {})

    def _assembled(self, anchor: Node, written: dict[Node, Body]) -> Body:
        def rewritten(node: Node, stmt: Stmt) -> Body:
            if isinstance(stmt, st.Header):
                return ()
            return *(self._preamble.body if node is anchor else ()), *written.get(node, (stmt,))

        given = [self._flow.decls[name] for name in self._flow.headers]
        if self._centring:
            is_raw = [decl.role == Role.PARAMETER and stem(decl.name).endswith(".raw") for decl in given]
            given.insert(sum(is_raw), self._raw)
        else:
            given.insert([decl.name for decl in given].index(self._decl.name), self._raw)
        headers = [st.Header(decl, span=decl.span) for decl in (*given, *self._inputs) if decl.name != self._decl.name]
        return *self._flow.rewritten(rewritten), *headers

    def _univariate(self, code: Writer, prior: Prior, *, is_valid: bool) -> None:
        density, place = prior.density, prior.place
        if self._ends(place):
            density = replace(density, args=tuple(self._definition(arg, prior.node) for arg in density.args))
        if place.type.axes > 1:
            with code.each_element(self._spec.array_sizes) as at:
                self._elements(code, density, indexed(place, *at), is_valid=is_valid)
        elif place.type.axes and self._decl.name in ex.variables(*density.args[1:]):
            each = observations(ex.bottom_up(density, _as_indexing), code, self._shapes, self._context.effects)
            assert each is not None
            first, last = self._ends(place) or (ONE, each.size)
            with code.loop("i", last, first) as index:
                term = each.term(count_from(first, index))
                assert isinstance(term, Call)
                self._elements(code, term, unconverted(term.args[0]), is_valid=is_valid)
        else:
            self._elements(code, density, place, is_valid=is_valid)

    def _definition(self, argument: Expr, node: Node) -> Expr:
        """The formula of a vector such as `mean = rho * x[1:N - 1]`, so that a series can be computed in order."""
        write = node.values.get(argument.name) if isinstance(argument, ex.Var) and argument.type.axes else None
        if not (write and write.whole_value and self._decl.name in write.values) or write.effect:
            return argument
        is_current = not any(is_written_from(self._flow, name, write.position) for name in write.values)
        return write.whole_value if is_current else argument

    def _ends(self, line: Expr) -> tuple[Expr, Expr] | None:
        """The first and last index of a slice."""
        for index, size in zip(ex.index_expressions(line), self._decl.spec.shape, strict=False):
            if isinstance(index, ex.Range):
                return index.first or ONE, index.last or size
        return None

    def _elements(self, code: Writer, density: Call, place: Expr, *, is_valid: bool) -> None:
        """`place` is one element, or a line of them."""
        at, (_, *shape_arguments, location, scale) = ex.index_expressions(place), density.args
        location, scale = self._named(code, at, _plain(location), _plain(scale))
        standard = self._standard(code, at, location, scale)
        value = product(scale, standard) if constant(location) == 0 else binary("+", location, product(scale, standard))
        is_logarithmic = density.name == "lognormal_lpdf"
        _assign(code, place, call("exp", value) if is_logarithmic else value)
        if not is_valid:
            # The density as written rejects an invalid location or scale, which the standard one would not.
            logs = call("log", scale)
            code.add([st.Tilde(replace(density, args=(_plain(place), *density.args[1:])), span=code.span)])
            count = self._size(place) if place.type.axes > scale.type.axes else ONE
            _add_jacobian(code, binary("*", count, summed(logs)))
            if is_logarithmic:
                _add_jacobian(code, summed(call("log", _plain(place))))
        elif is_logarithmic or density.name == "normal_lpdf":
            self._add_density(code, call("std_normal_lpdf", standard))
        else:
            self._add_density(code, call(density.name, standard, *shape_arguments, ZERO, ONE))

    def _multivariate(self, code: Writer, prior: Prior, *, is_valid: bool) -> None:
        _, locations, spread = prior.density.args
        is_factor = prior.family.position("factor")
        size = self._shapes.shape(prior.place)[-1]
        factor = spread if is_factor else call("cholesky_decompose", spread)
        factor = code.declare("factor", TypeSpec("matrix", (size, size)), factor)
        if locations.type.rank:
            locations = code.declare("means", TypeSpec.of(locations.type, self._decl.spec.shape), locations)
        with code.each_element(self._decl.spec.shape[: prior.place.type.axes - 1]) as rows:
            place = indexed(prior.place, *rows)
            at = ex.index_expressions(place)
            location = _plain(indexed(locations, *rows) if locations.type.rank else locations)
            location = code.declare("mean", TypeSpec("vector", (size,)), location)
            standard = (
                self._conditionally(code, at, location, factor) if self._centring else self._part(self._raw.var, at)
            )
            _assign(code, place, binary("+", location, binary("*", factor, standard)))
            code.add([st.Tilde(call("std_normal_lpdf", standard), span=code.span)])
            if not is_valid:
                code("target += normal_lpdf(m | m, 1);", m=location)  # A constant, unless the mean is not finite.

    def _conditionally(self, code: Writer, at: _Indices, means: Expr, factor: Expr) -> Expr:
        """Standardises a normal vector element by element, each with its location given the earlier ones."""
        size = self._size(self._part(self._raw.var, at))
        standard = code.declare("standard", TypeSpec("vector", (size,)), _repeated(ZERO, size))
        with code.loop("k", size) as k:
            location = code.expression("m[k] + f[k] * u", m=means, f=factor, u=standard)
            element = element_indices(at, k)
            location, scale = self._named(code, element, location, indexed(factor, k, k))
            code.assign(indexed(standard, k), self._standard(code, element, location, scale))
        return standard

    def _standard(self, code: Writer, at: _Indices, location: Expr, scale: Expr) -> Expr:
        raw = self._part(self._raw.var, at)
        if not self._centring:
            return raw
        inverse_sd, spec = self._part(self._inverse_sds, at), TypeSpec.of(raw.type, self._shape(raw))
        standard = code.declare("standard", spec, raw)
        with code.when(binary(">", self._count, ZERO)):
            ratio = code.declare("ratio", spec, product(scale, inverse_sd))
            shrink = code.declare("shrink", spec, code.expression("inv_sqrt(1 + square(r))", r=ratio))
            offset = product(inverse_sd, binary("-", self._part(self._means, at), location))
            code.assign(standard, product(shrink, binary("+", raw, product(product(shrink, ratio), offset))))
            self._add_density(code, summed(call("log", shrink)), kind=st.AddJacobian)
        return standard

    def _add_density(self, code: Writer, term: Expr, kind: type[st.Tilde | st.AddTarget] = st.Tilde) -> None:
        if self._centring and any(part.type.axes for part in term.children()):
            # Were the model block to read the vectors, each would take a column of every draw.
            total = Decl(self._context.names.fresh("term"), TypeSpec("real"), scope=Scope.LOCAL, span=code.span)
            code.add([total, st.Assign(total.var, term, span=code.span)])
            term, kind = total.var, st.AddTarget if kind is st.Tilde else kind
        code.add([kind(term, span=code.span)])

    def _input(self, name: str, spec: TypeSpec) -> Expr:
        self._inputs.append(Decl(self._context.names.fresh(name), spec, role=Role.INPUT, is_constant=True))
        return self._inputs[-1].var

    def _unpacked(self, name: str, count: Expr) -> Expr:
        """A flat input in the shape of the raw parameter, or zeros if it is empty."""
        code, flat = self._preamble, self._input(name, TypeSpec("vector", (count,)))
        whole = code.declare(f"{name}.shaped", self._spec)
        if not self._spec.sizes:
            code.assign(whole, call("sum", flat))
            return whole
        code("int used = 0;")
        with code.each_element(self._spec.array_sizes) as at:
            bound = {"line": indexed(whole, *at), "n": self._spec.sizes[0], "flat": flat}
            code("line = rep_vector(0, n); if (rows(flat) > 0) line = flat[used + 1 : used + n]; used += n;", **bound)
        return whole

    def _declare_shown(self, *is_scalar: bool) -> None:
        for name, is_one in zip(self._centring.shown, is_scalar, strict=True) if self._centring else ():
            spec = TypeSpec("real") if is_one else self._spec
            decl = Decl(self._context.names.fresh(name), spec, is_output=True, span=self._decl.span)
            self._preamble.add([decl])
            self._shown[name] = decl.var

    def _named(self, code: Writer, at: _Indices, *arguments: Expr) -> Sequence[Expr]:
        """Stores the location and the scale in outputs that the pilot run reads, and returns them as reals."""
        for shown, value in zip(self._shown.values(), arguments, strict=False):
            place = indexed(shown, *at) if shown.type.axes else shown
            if value.type.axes <= place.type.axes:
                is_spread = value.type.axes < place.type.axes
                _assign(code, place, _repeated(value, self._size(place)) if is_spread else value)
        return [converted(value, REAL) if value.type.is_scalar else value for value in arguments]

    def _part(self, whole: Expr, at: _Indices) -> Expr:
        return _plain(indexed(whole, *at))

    def _shape(self, part: Expr) -> tuple[Expr, ...]:
        """The shape of a part of the parameter, or of a variable that has its shape."""
        indices = ex.index_expressions(unconverted(part))
        return self._shapes.shape(indexed(self._decl.var, *indices))

    def _size(self, line: Expr) -> Expr:
        return self._shape(line)[0]


def _as_indexing(expr: Expr) -> Expr:
    """Writes a call such as `head(x, n)` with indices, which show the elements that each iteration reads."""
    place = written_place(expr) if isinstance(expr, Call) else None
    return place if place and place.type == expr.type else expr


def _is_fixed(argument: Expr, node: Node, decl: Decl) -> bool:
    """Whether it is one number for all the elements."""
    is_early = all(value.position < node.outermost.position for value in node.reads(argument))
    return argument.type.is_scalar and is_early and decl.name not in ex.variables(argument)


def _plain(expr: Expr) -> Expr:
    return converted(expr, VECTOR) if expr.type.axes else expr


def _repeated(value: Expr, size: Expr) -> Expr:
    return call("rep_vector", converted(value, REAL), size)


def _assign(code: Writer, place: Expr, value: Expr) -> None:
    code.assign(place, converted(value, place.type))


def _add_jacobian(code: Writer, term: Expr) -> None:
    code.add([st.AddJacobian(term, span=code.span)])
