"""What a variable or one of its elements holds at a statement, as a formula that is valid there."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

from slicstan.analysis.coverage import resolved, unclamped
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import Effect, is_repeatable
from slicstan.analysis.elements import is_written_from, sees_final_value, writes_between
from slicstan.analysis.elementwise import element_indices, elementwise_operands, on_scalars
from slicstan.analysis.linear import difference, distance, total
from slicstan.analysis.places import written_place
from slicstan.analysis.terms import as_formula
from slicstan.lowering.context import Context
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Conditional, Expr, Index, Var, index_expressions, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.types import INT, MATRIX, VECTOR
from slicstan.types.build import ONE, binary, constant, indexed, int_var, integer, is_promoted_in_place
from slicstan.types.signatures import CONDITIONED_SUFFIXES, FLATTENINGS

Loops = Mapping[str, Expr]
"""Values for the variables of some loops."""

_MOST_STEPS = 300
_LARGEST_FORMULA = 600


_position = attrgetter("position")


class _Untraceable(Exception):
    pass


def variable_of(read: Expr) -> str | None:
    """The name in `x` or `x[...]`."""
    base = read.base if isinstance(read, Index) else read
    return base.name if isinstance(base, Var) else None


def defined_name(expr: Expr) -> str | None:
    """That of the variable which an expression reads, or of the helper which it calls."""
    is_helper = isinstance(expr, Call) and expr.is_user and not stem(expr.name).endswith(CONDITIONED_SUFFIXES)
    return expr.name if isinstance(expr, Call) and is_helper else variable_of(expr)


def replaced(expr: Expr, old: Expr, new: Expr) -> Expr:
    return new if expr == old else expr.map(lambda child: replaced(child, old, new))


def without_promotions(expr: Expr) -> Expr:
    """For comparing formulas: `2`, `2.0` and a promoted `2` become the same."""

    def plain(part: Expr) -> Expr:
        value = constant(part) if isinstance(part, ex.Literal) else None
        return unconverted(part) if value is None else ex.Literal(repr(float(value)), type=part.type)

    return ex.bottom_up(expr, plain)


class Definitions:
    """With `by_cases`, an element that a loop may or may not assign has a formula too, with a test of its index."""

    def __init__(self, flow: Flow, context: Context, *, by_cases: bool = False) -> None:
        self.by_cases = by_cases
        self.flow, self.shapes, self._functions = flow, context.shapes(flow), context.functions
        self.loops = {node.stmt.index: node for node in flow.statements if isinstance(node.stmt, st.For)}

    def of(self, read: Expr, node: Node) -> Expr | None:
        """What was assigned to a variable or an element, or what a helper returns. None if that is not clear."""
        if isinstance(read, Call):
            return self._returned(read)
        if not self.flow.writes.get(variable_of(read) or "") or any(i.type.axes for i in index_expressions(read)):
            return None
        try:
            return ex.converted(_Trace(self, node).before(read, node, {}), read.type)
        except _Untraceable:
            return None

    def _returned(self, helper: Call) -> Expr | None:
        is_plain = defined_name(helper) and is_repeatable(helper, self.flow.effects)
        return (
            as_formula(helper, self._functions)
            if is_plain and not any(map(is_promoted_in_place, helper.args))
            else None
        )

    def moved(self, expr: Expr, source: Node, target: Node, loops: Loops | None = None) -> Expr | None:
        """A formula that has, just before `target`, the value that `expr` has at `source`."""
        try:
            return _Trace(self, target).moved(expr, source, loops or {})
        except _Untraceable:
            return None

    def spelt_out(self, expr: Expr, node: Node, is_wanted: Callable[[Expr], bool] = lambda read: True) -> Expr:
        """With definitions in place of the wanted reads. A recursion is followed for one step."""
        steps = _MOST_STEPS

        def visit(part: Expr, followed: frozenset[str]) -> Expr:
            nonlocal steps
            name = defined_name(part)
            if name and name not in followed and steps > 0 and is_wanted(part) and (formula := self.of(part, node)):
                steps -= 1
                return visit(formula, followed | {name})
            if name and isinstance(part, Index):
                return part.rebuilt([part.base, *[visit(index, followed) for index in part.indices]])
            return part.map(lambda child: visit(child, followed))

        return visit(expr, frozenset())

    def are_same(self, first: Expr, second: Expr, node: Node) -> bool:
        """Whether two formulas that are valid at a statement are sure to have one value."""
        if without_promotions(first) == without_promotions(second):
            return True
        first, second = (self.spelt_out(each, node) for each in (first, second))
        if first.type == second.type == INT:
            return self.distance(first, second) == 0
        return without_promotions(first) == without_promotions(second)

    def distance(self, first: Expr, second: Expr) -> int | None:
        """`first - second`, for two sizes or indices."""
        sizes = [ex.bottom_up(resolved(self.flow, unclamped(each)), self.shapes.answered) for each in (first, second)]
        return distance(*[resolved(self.flow, unclamped(size)) for size in sizes])

    def extent(self, index: Expr) -> tuple[Expr, Expr]:
        """The first and the last value of a loop's variable. Any other index has just its own."""
        loop = self.loops[index.name].stmt if isinstance(index, Var) and index.name in self.loops else None
        return (loop.first, loop.last) if isinstance(loop, st.For) else (index, index)

    def is_in_scope(self, name: str, node: Node) -> bool:
        declared, around = self.flow.declared_at[name], {(up.parent, up.arm) for up in (node, *node.ancestors())}
        return declared.position < node.position and (declared.parent, declared.arm) in around

    def holds_same_value(self, name: str, source: Node, target: Node) -> bool:
        flow = self.flow
        if name in self.loops:
            return self.loops[name] in target.loops
        if (declared := flow.declared_at.get(name)) is None:
            return True
        if not self.is_in_scope(name, target):
            return False
        first, last = sorted((source.position, target.position))
        apart = set(source.loops) ^ set(target.loops)
        spans = [(first, last - 1), *[(loop.position, loop.end) for loop in apart]]
        if not any(writes_between(flow, name, *span) for span in spans):
            return True
        is_final = not is_written_from(flow, name, (*target.loops, target)[0].position)
        return is_final and not declared.loops and name in source.values and sees_final_value(flow, source, name)

    def element(self, whole: Expr, indices: Sequence[Expr]) -> Expr:
        """`whole[indices]`, with the indices moved inwards as far as they go. Each index is a single int."""
        if not indices:
            return whole
        is_scalar = len(indices) == whole.type.axes
        if is_scalar and not whole.type.is_complex and (operands := elementwise_operands(whole)):
            return on_scalars(whole, [self.element(each, indices) if each.type.axes else each for each in operands])
        if isinstance(whole, Call) and (formula := self._returned(whole)):
            return self.element(formula, indices)
        at, *rest = indices
        match whole:
            case ex.Convert(inner) | Call("to_matrix" | "to_array_2d", (inner,)) if (
                is_scalar and inner.type.axes == whole.type.axes
            ):
                return self.element(inner, indices)
            case ex.Unary("'", inner) if is_scalar:
                return self.element(inner, indices[::-1])
            case Call(name, (inner,)) if name in FLATTENINGS and inner.type.axes == 2:
                by_rows = bool(inner.type.rank)
                is_retyped = (
                    isinstance(inner, Call) and inner.name in ("to_matrix", "to_array_2d") and len(inner.args) == 1
                )
                stored = inner.children()[0] if is_retyped and inner.children()[0].type.axes == 2 else inner
                size, before = self.shapes.shape(stored)[by_rows], total(at, integer(-1))
                cell = [binary("+", binary(op, before, size), ONE) for op in ("%", "%/%")]
                return self.element(inner, cell[::-1] if by_rows else cell)
            case Call("rep_vector" | "rep_row_vector" | "rep_array" | "rep_matrix", (value, *_)) if (
                is_scalar and value.type.is_scalar
            ):
                return ex.converted(value, whole.type.element if whole.type.rank else indexed(whole, *indices).type)
            case Call("tail", (inner, count)):
                skipped = binary("-", self.shapes.shape(inner)[0], count)
                return self.element(inner, [total(at, skipped), *rest])
            case Call("reverse", (inner,)):
                return self.element(inner, [total(binary("-", self.shapes.shape(inner)[0], at), ONE), *rest])
            case Call("append_row" | "append_col" | "append_array", (first, second)) if whole.type.axes == 1:
                size = self.shapes.shape(first)[0] if first.type.axes else ONE
                parts = zip((first, second), (at, total(binary("-", at, size))), strict=True)
                kind = indexed(whole, at).type
                arms = [ex.converted(self.element(p, [i]) if p.type.axes else p, kind) for p, i in parts]
                return Conditional(binary("<=", at, size), arms[0], arms[1], type=kind)
            case ex.Binary("*", left, right) if (left.type, right.type) == (MATRIX, VECTOR):
                return binary("*", indexed(left, at), right)
            case ex.ArrayLiteral(items) | ex.RowLiteral(items) if 0 < (constant(at) or 0) <= len(items):
                return self.element(items[int(constant(at) or 0) - 1], rest)
        if isinstance(place := written_place(whole), Index) and place.type.axes == whole.type.axes:
            picked = list(place.indices)
            for index in indices:
                picked = element_indices(picked, index)
            return indexed(place.base, *picked)
        return indexed(whole, *indices)


def _shifted(index: Expr, shift: Expr | None) -> Expr:
    return total(index, shift) if shift else index


class _Trace:
    """Follows assignments backwards. Every formula that it makes or is given as a `read` is valid at `target`."""

    def __init__(self, definitions: Definitions, target: Node) -> None:
        self._definitions, self._flow, self._target = definitions, definitions.flow, target
        self._steps = _MOST_STEPS

    def moved(self, expr: Expr, source: Node, loops: Loops) -> Expr:
        name = variable_of(expr)
        if name is None:
            return expr.map(lambda child: self.moved(child, source, loops))
        if name in loops:
            return loops[name]
        indices = [self.moved(index, source, loops) for index in index_expressions(expr)]
        read = expr.rebuilt([expr.children()[0], *indices]) if indices else expr
        if self._definitions.holds_same_value(name, source, self._target):
            return read
        if indices and self._is_final(expr, source) and self._is_final(read, self._target):
            return read
        if any(index.type.axes for index in indices):
            raise _Untraceable
        return ex.converted(self.before(read, source, loops), expr.type)

    def _is_final(self, read: Expr, node: Node) -> bool:
        """Whether no later assignment can change an element, as none can `e[t - 1]` in a loop that assigns `e[t]`."""
        name = variable_of(read) or ""
        if name not in self._flow.declared_at or self._flow.declared_at[name].loops:
            return False
        reader = replace(node, stmt=st.Perform(read))
        return self._definitions.is_in_scope(name, node) and sees_final_value(self._flow, reader, name)

    def before(self, read: Expr, node: Node, loops: Loops) -> Expr:
        name, siblings = variable_of(read) or "", node.parent.children[node.arm] if node.parent else self._flow.top
        if name not in self._flow.declared_at or not self._flow.writes.get(name):
            raise _Untraceable
        start, stop = (bisect_left(siblings, at.position, key=_position) for at in (self._flow.declared_at[name], node))
        return self._after(read, siblings[start:stop], node.parent, loops)

    def _after(self, read: Expr, nodes: list[Node], parent: Node | None, loops: Loops) -> Expr:
        name = variable_of(read) or ""
        self._steps -= 1
        for node in reversed(nodes):
            if self._steps < 0 or node is self._flow.declared_at.get(name):
                raise _Untraceable
            if writes_between(self._flow, name, node.position, node.end) and (found := self._from(read, node, loops)):
                if ex.has_more_nodes(found, _LARGEST_FORMULA):
                    raise _Untraceable
                return found
        if parent is None:
            raise _Untraceable
        if isinstance(parent.stmt, st.LOOPS) and writes_between(self._flow, name, parent.position, parent.end):
            # Earlier iterations must have written other elements only.
            axis, shift = self._swept_axis(read, parent)
            current = self.moved(Var(parent.variable or "", type=INT), parent, loops)
            if distance(index_expressions(read)[axis], _shifted(current, shift)) != 0:
                raise _Untraceable
        return self.before(read, parent, loops)

    def _from(self, read: Expr, node: Node, loops: Loops) -> Expr | None:
        """The value after a statement that writes the variable. None if it leaves this element alone."""
        stmt, wanted = node.stmt, index_expressions(read)
        if node.effect & Effect.DRAWS:
            raise _Untraceable
        match stmt:
            case st.Assign(place, value):
                written = [self.moved(index, node, loops) for index in index_expressions(place)]
                pairs = [(a, b) for a, b in zip(wanted, written, strict=False) if b.type == INT]
                if any(self._lies_outside(a, b, b) for a, b in pairs):
                    return None
                if variable_of(place) is None or len(pairs) < len(written) or any(distance(*p) != 0 for p in pairs):
                    raise _Untraceable
                # The indices are valid at the target already, so they go in under names of their own.
                left = {f"#index{at}": index for at, index in enumerate(wanted[len(written) :])}
                element = self._definitions.element(value, [Var(each, type=INT) for each in left])
                return self.moved(element, node, {**loops, **left})
            case st.If(test):
                arms = [ex.converted(self._after(read, arm, node, loops), read.type) for arm in node.children]
                return Conditional(self.moved(test, node, loops), arms[0], arms[1], type=read.type)
            case st.Block():
                return self._after(read, node.children[0], node, loops)
            case st.For(index, first, last):
                axis, shift = self._swept_axis(read, node)
                ends = _shifted(self.moved(first, node, loops), shift), _shifted(self.moved(last, node, loops), shift)
                if self._lies_outside(wanted[axis], *ends):
                    return None
                size = self._flow.shapes[variable_of(read) or ""][axis]
                at = wanted[axis]
                inside = {**loops, index: difference(at, shift).expression() if shift else at}
                if self._are_within((ONE, size), ends) or self._are_within(self._definitions.extent(at), ends):
                    return self._after(read, node.children[0], node, inside)
                if self._definitions.by_cases:
                    arms = [self._after(read, node.children[0], node, inside), self.before(read, node, loops)]
                    test = binary("&&", binary("<=", ends[0], at), binary("<=", at, ends[1]))
                    return Conditional(test, *[ex.converted(arm, read.type) for arm in arms], type=read.type)
        raise _Untraceable

    def _swept_axis(self, read: Expr, loop: Node) -> tuple[int, Expr | None]:
        """An axis on which every assignment in the loop has the loop's variable for its index, and what they add."""
        writes = [each for each in self._flow.writes[variable_of(read) or ""] if loop.contains(each)]
        places = [index_expressions(each.stmt.place) for each in writes if isinstance(each.stmt, st.Assign)]
        for axis in range(len(index_expressions(read))) if loop.variable and not loop.jumps else ():
            if all(indices[axis : axis + 1] == (Var(loop.variable or ""),) for indices in places):
                return axis, None
        for axis in range(len(index_expressions(read))) if loop.variable and not loop.jumps else ():
            index, *others = {indices[axis] if axis < len(indices) else None for indices in places}
            if index and index.type == INT and not others:
                shift = difference(index, int_var(loop.variable or "")).expression()
                if all(self._is_unassigned_input(name) for name in ex.variables(shift)):
                    return axis, shift
        raise _Untraceable

    def _is_unassigned_input(self, name: str) -> bool:
        decl = self._flow.decls.get(name)
        return bool(decl and decl.role == st.Role.INPUT and not self._flow.writes.get(name))

    def _lies_outside(self, index: Expr, first: Expr, last: Expr) -> bool:
        low, high = self._definitions.extent(index)
        gaps = distance(first, index), distance(index, last), distance(first, high), distance(low, last)
        return any(gap is not None and gap > 0 for gap in gaps)

    def _are_within(self, inner: tuple[Expr, Expr], outer: tuple[Expr, Expr]) -> bool:
        gaps = self._definitions.distance(inner[0], outer[0]), self._definitions.distance(outer[1], inner[1])
        return all(gap is not None and gap >= 0 for gap in gaps)
