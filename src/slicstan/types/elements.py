"""Loops over the elements of a statement whose parts are containers of one shape, or scalars."""

from __future__ import annotations

from collections.abc import Sequence

from slicstan.errors import SlicStanError
from slicstan.source import Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import Names
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Stmt
from slicstan.syntax.types import MATRIX
from slicstan.types.build import ONE, binary, call, constant, indexed, int_var, integer, is_alias


class Elements:
    """`before` computes each part once, and checks that the parts that vary have one shape."""

    def __init__(self, names: Names, span: Span, varying: Sequence[Expr], axes: int) -> None:
        """The first `axes` of each of the `varying` parts run over the elements."""
        self._names, self._span = names, span
        self.before: list[Stmt] = []
        measurable = [part for part in varying if not _has_effects(part)]
        if varying and not measurable:
            hint = "Assign it to a variable first."
            raise SlicStanError("The size of this is not known until it has run.", varying[0].span, hint=hint)
        self._like = measurable[0] if varying else None
        self._shape = [_size(measurable[0], axis) for axis in range(axes)]
        self.indices = [int_var(names.fresh("n" if axes == 1 else "ijk"[min(axis, 2)])) for axis in range(axes)]

    def shared(self, part: Expr, name: str) -> Expr:
        """A value that all elements have in common."""
        if is_alias(part) or ((part.type.size_count or not self.indices) and not _has_effects(part)):
            return part
        return self._stored(part, name, self._own_shape(part, 0))

    def varying(self, part: Expr, name: str) -> Expr:
        """A container of the common shape, which `element` can index at no cost."""
        if not _is_selection(part):  # Elaboration checks its size.
            return self._stored(part, name, (*self._shape, *self._own_shape(part, len(self._shape))))
        for axis, size in enumerate(() if part is self._like else self._shape):
            own = _size(part, axis)
            words = ex.Text("The sizes in this statement differ: "), size, ex.Text(" and "), own
            differ = binary("!=", size, own)
            self.before.append(st.If(differ, (st.Message("reject", words, span=self._span),), span=self._span))
        return part

    def element(self, whole: Expr, depth: int | None = None) -> Expr:
        """In the loops over all axes, or over the first `depth`."""
        for index in self.indices[:depth]:
            whole = _item(whole, index)
        return whole

    def loops(self, body: Body, depth: int | None = None) -> Body:
        for index, size in list(zip(self.indices, self._shape, strict=True))[:depth][::-1]:
            body = (st.For(index.name, ONE, size, body=body, span=self._span),)
        return body

    def _own_shape(self, part: Expr, start: int) -> tuple[Expr, ...]:
        if part.type.members or (part.type.axes > start and _has_effects(part)):
            hint = "Assign it to a variable first."
            raise SlicStanError("The size of this is not known until it has run.", part.span, hint=hint)
        return tuple(_size(part, axis) for axis in range(start, part.type.axes))

    def _stored(self, part: Expr, name: str, shape: tuple[Expr, ...]) -> Expr:
        decl = Decl(self._names.fresh(name), TypeSpec.of(part.type, shape), is_constant=True, span=self._span)
        self.before += [decl, st.Assign(decl.var, part, span=self._span)]
        return ex.Var(decl.name, type=part.type, span=part.span)


def _has_effects(expr: Expr) -> bool:
    """Whether evaluating it twice may differ from evaluating it once."""
    return any(each.is_user or each.name.endswith("_rng") for each in ex.calls_in(expr))


def _size(whole: Expr, axis: int) -> Expr:
    if whole.type == MATRIX:
        return call(("rows", "cols")[axis], whole)
    is_row = whole.type.kind == "row_vector" and axis == whole.type.rank  # `dims` counts it as a matrix of one row.
    return indexed(call("dims", whole), integer(axis + 1 + is_row)) if axis else call("size", whole)


def _is_selection(expr: Expr) -> bool:
    """Whether it is a variable, or some of its elements."""
    if not isinstance(expr, ex.Index):
        return isinstance(expr, ex.Var) or (isinstance(expr, ex.Member) and is_alias(expr))
    picks = [index for index in expr.indices if index.type.axes and not isinstance(index, ex.Range)]
    return is_alias(expr.base) and all(map(_is_selection, picks)) and not _has_effects(expr)


def _item(whole: Expr, at: Expr) -> Expr:
    """`whole[at]`, without making the selection first."""
    indices = whole.indices if isinstance(whole, ex.Index) else ()
    axis = next((axis for axis, index in enumerate(indices) if index.type.axes), None)
    if axis is None:
        return indexed(whole, at)
    index = indices[axis]
    if not isinstance(index, ex.Range):
        at = _item(index, at)
    elif index.first and constant(index.first) != 1:
        at = binary("-", binary("+", index.first, at), ONE)
    item = indexed(whole.children()[0], *indices[:axis], at, *indices[axis + 1 :])
    return ex.Index(item.children()[0], item.children()[1:], type=item.type, span=whole.span)
