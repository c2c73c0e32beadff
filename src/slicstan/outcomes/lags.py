"""Whether a formula reads only the elements of an outcome that come before a given one, as a residual's mean must."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

from slicstan.analysis.dataflow import Node
from slicstan.analysis.linear import difference
from slicstan.outcomes.definitions import Definitions, variable_of
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Range, Var, index_expressions, substituted, unconverted
from slicstan.syntax.types import INT, Level
from slicstan.types.build import constant

_SUMMARIES = ("mean", "sd", "variance", "min", "max", "quantile", "size", "rows", "cols", "num_elements")
_MOST_STEPS = 2000


class Reach(IntEnum):
    """How far into the outcome a formula reads."""

    EARLIER = -1
    """Earlier elements, summaries of the data such as `mean(y)`, or nothing."""
    CURRENT = 0
    ANYWHERE = 1


class Lags:
    def __init__(self, definitions: Definitions, outcome: str) -> None:
        self._definitions, self._flow, self._outcome = definitions, definitions.flow, outcome
        self.dependent = self._flow.dependent_on([self._flow.declared_at[outcome]])
        self.variables = {node.variable for node in self.dependent if not isinstance(node.stmt, st.For)}
        """Those that are computed from the outcome, and the outcome itself."""
        self._open: set[str | Node] = set()
        self._steps = 0

    def reach(self, expr: Expr, node: Node, at: Sequence[Expr]) -> Reach:
        """For a formula that is valid at `node`, against the element with the indices `at`."""
        self._steps = _MOST_STEPS
        return self._reach(expr, node, at)

    def _reach(self, expr: Expr, node: Node, at: Sequence[Expr]) -> Reach:
        self._steps -= 1
        name = variable_of(expr)
        if self._steps < 0:
            return Reach.ANYWHERE
        if self._is_summary(expr):
            return Reach.EARLIER
        found = [self._reach(part, node, at) for part in (index_expressions(expr) if name else expr.children())]
        if name is not None and name in self.variables:
            found.append(self._of_read(expr, name, node, at))
        return max(found, default=Reach.EARLIER)

    def _is_summary(self, expr: Expr) -> bool:
        if not (isinstance(expr, Call) and expr.name in _SUMMARIES and expr.args):
            return False
        whole = expr.args[0]
        while len(parts := unconverted(whole).children()) == 1:
            whole = parts[0]
        whole = unconverted(whole)
        writes = self._flow.writes.get(whole.name, ()) if isinstance(whole, Var) else None
        return writes is not None and whole.type.axes > 0 and all(write.level == Level.DATA for write in writes)

    def _of_read(self, read: Expr, name: str, node: Node, at: Sequence[Expr]) -> Reach:
        if name == self._outcome:
            return self._order(index_expressions(read), at)
        if not self._flow.shapes[name]:
            values = [node.values[name]] if name in node.values else self._flow.writes[name]
            return max((self._of_value(value, at) for value in values), default=Reach.EARLIER)
        if formula := self._definitions.of(read, node) if self._flow.declared_at[name].loops else None:
            return self._reach(formula, node, at)
        order, own = self._order(index_expressions(read), at), self._of_array(name)
        return Reach.ANYWHERE if Reach.ANYWHERE in (order, own) else min(order, own)

    def _of_value(self, value: Node, at: Sequence[Expr]) -> Reach:
        """One value of a scalar. It is taken not to reach further on a later pass through a loop than on this one."""
        if value not in self.dependent:
            return Reach.EARLIER
        if value in self._open:
            return Reach.EARLIER
        self._open.add(value)
        loop = self._flow.statements[value.position].stmt if value.stmt is None else None
        if isinstance(value.stmt, st.Assign):
            tests = [(e, up) for up in value.ancestors() if up.stmt for e in up.stmt.expressions()]
            found = max(self._reach(expr, up, at) for expr, up in [(value.stmt.value, value), *tests])
        elif isinstance(loop, st.For) and at and at[-1] == Var(loop.index):
            start, *carried = value.inherits
            found = self._of_value(start, [substituted(index, {loop.index: loop.first}) for index in at])
            if any(self._of_value(each, at) == Reach.ANYWHERE for each in carried):
                found = Reach.ANYWHERE
        else:
            found = max((self._of_value(each, at) for each in value.inherits), default=Reach.ANYWHERE)
        self._open.remove(value)
        return found

    def _of_array(self, name: str) -> Reach:
        """How far each element reads, against the outcome's element with the same indices."""
        if name in self._open:
            return Reach.CURRENT
        self._open.add(name)
        found = Reach.EARLIER
        for write in [write for write in self._flow.writes[name] if write in self.dependent]:
            assert isinstance(write.stmt, st.Assign)
            place, value = write.stmt.place, write.stmt.value
            free = [Var(f"#axis{axis}", type=INT) for axis in range(place.type.axes)]
            at = index_expressions(self._definitions.element(place, free))
            tests = [(e, up) for up in write.ancestors() if up.stmt for e in up.stmt.expressions()]
            formulas = [(self._definitions.element(value, free), write), *tests]
            found = max(found, *[self._reach(self._without_update(e, place), node, at) for e, node in formulas])
        self._open.remove(name)
        return found

    def _without_update(self, expr: Expr, place: Expr) -> Expr:
        """In `mu[t] += ...`, what the element held comes from an assignment that is looked at in its turn."""
        return Var("#earlier", type=place.type) if expr == place else expr.map(lambda e: self._without_update(e, place))

    def _order(self, indices: Sequence[Expr], at: Sequence[Expr]) -> Reach:
        for index, own in zip(indices, at, strict=False):
            last = index.last if isinstance(index, Range) else index
            lead = self._largest(last, own) if last and last.type == INT else None
            if lead is None or lead > 0:
                return Reach.ANYWHERE
            if lead < 0:
                return Reach.EARLIER
        return Reach.CURRENT if len(indices) >= len(at) else Reach.ANYWHERE

    def _largest(self, index: Expr, own: Expr) -> int | None:
        """The most that `index - own` can be, as for `t - k` with `k` in a loop from 1."""
        form = difference(index, own)
        firsts = {term: constant(self._definitions.extent(term)[0]) for term in form.terms}
        if any(form.terms[term] > 0 or first is None for term, first in firsts.items()):
            return None
        return form.constant + sum(form.terms[term] * int(first or 0) for term, first in firsts.items())
