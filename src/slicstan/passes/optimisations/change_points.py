"""Makes the table of a change point linear in the rows, where it is a loop over rows in a loop over states.

    for (s in first:last) for (t in 1:T) lp[s] += poisson_lpmf(y[t] | t < s ? early : late);

The term of a row reads the state only to compare it with one threshold. So it has two values: that in the first state,
and that in the last. Each is filed under the threshold, and running sums then give the total of every state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.domains import is_int_division
from slicstan.analysis.effects import Effect
from slicstan.analysis.elementwise import density_call, repeated_arguments
from slicstan.analysis.linear import Linear, are_equal, count_from, difference, linear, total
from slicstan.analysis.sums import Summand, summands_of
from slicstan.lowering.context import Context, Decision, call_of
from slicstan.passes.rewrite import DataFacts
from slicstan.source import commented
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Var, converted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, For, Function, Stmt
from slicstan.syntax.types import INT, REAL, Level
from slicstan.types.build import ONE, ZERO, binary, constant, indexed, int_var
from slicstan.types.distributions import distribution_of

NAME = "change-points"
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class _Threshold(NamedTuple):
    """A test changes between the last state that is below `value` and the next."""

    value: Expr
    is_strict: bool = False
    """For a real: a state that equals it counts as below."""


def accumulate(body: Body, context: Context, data_facts: DataFacts) -> Body:
    flow = context.flow(body)
    nests = dict.fromkeys(node.parent for node in flow.statements if node.loops and node.parent is node.loops[-1])
    search, written = cache(lambda: _search(context)), dict[Node, Body]()
    for loop in [loop for loop in nests if loop and any(isinstance(node.stmt, For) for node in loop.children[0])]:
        assert loop.stmt
        inside = flow.statements[loop.position : loop.end + 1]
        if not isinstance(loop.stmt, For) or loop.level != Level.DATA or any(outer in written for outer in loop.loops):
            continue
        if any(node.jumps or node.effect & (Effect.DRAWS | Effect.PRINTS) for node in inside):
            continue
        states = _States(flow, context, loop)
        moved = {node: found for node in loop.children[0] if (found := states.filed(node, search))}
        if moved:
            text = f"Each row has two values over the states of `{stem(loop.stmt.index)}`, so running sums add them up."
            context.decisions.append(Decision(NAME, loop.span, text))
            rest = tuple(moved[node][1] if node in moved else node.stmt for node in loop.children[0] if node.stmt)
            ahead = [stmt for statements, _ in moved.values() for stmt in statements]
            is_run = binary("<=", loop.stmt.first, loop.stmt.last)
            written[loop] = (st.If(is_run, (*ahead, replace(loop.stmt, body=rest)), span=commented(loop.span, text)),)
    return flow.rewritten(lambda node, stmt: written.get(node, (stmt,))) if written else body


class _States:
    """A loop that may be one over states."""

    def __init__(self, flow: Flow, context: Context, loop: Node) -> None:
        assert isinstance(loop.stmt, For)
        self._flow, self._context, self._node, self._loop = flow, context, loop, loop.stmt
        self._state = int_var(loop.stmt.index)
        self._changing = st.assigned_variables(loop.stmt.body).union(st.declared_variables(loop.stmt.body))

    def filed(self, node: Node, search: Callable[[], Function]) -> tuple[Body, Stmt] | None:
        """For a statement that adds up rows: what runs once before the loop, and what takes its place."""
        rows = self._over_rows(node)
        if rows is None or not (place := self._accumulator(rows)):
            return None
        rows = self._with_fixed_limits(replace(rows, body=self._with_formulas(rows, node)))
        if rows is None:
            return None
        # With the total renamed, what is left of it or of the state is a read.
        code = self._context.writer(node.span, first=self._loop.first, last=self._loop.last)
        code("int count = last - first + 1; vector[count] before = rep_vector(0, count); vector[count] after = before;")
        term = st.Decl(self._context.names.fresh("term"), TypeSpec("real"), span=node.span)
        body = st.rewrite_expressions(
            rows.body, lambda expr: ex.bottom_up(expr, lambda e: term.var if e == place else e)
        )
        own, roots = set(st.declared_variables(body)), st.all_expressions([replace(rows, body=body)])
        thresholds = set(self._thresholds(roots))
        if len(thresholds) != 1 or not (threshold := thresholds.pop()):
            return None
        read = set(ex.variables(*roots, self._loop.first, self._loop.last)) - own - {rows.index}
        if read & self._changing or not self._is_data(threshold.value, rows, own):
            return None
        with code.loop(stem(rows.index), rows.last, rows.first) as row:
            value = ex.substituted(threshold.value, {rows.index: row})
            if value.type != INT:
                value = call_of(search(), value, ONE if threshold.is_strict else ZERO, code["first"], code["last"])
            code("int below = max(min(value - first, count), 0);", value=value)
            for state, test, text in (
                (code["first"], "below > 0", "before[count + 1 - below] += term;"),
                (code["last"], "below < count", "after[below + 1] += term;"),
            ):
                with code.when(code.expression(test)):
                    copy = (term, st.Assign(term.var, converted(ZERO, REAL), span=node.span), *body)
                    fresh = {name: self._context.names.fresh(name) for name in st.declared_variables(copy)}
                    values = {rows.index: row, self._state.name: state}
                    code.add(st.renamed(st.rewrite_expressions(copy, partial(ex.substituted, values=values)), fresh))
                    code(text, term=Var(fresh[term.name], type=REAL))
        code("vector[count] totals = reverse(cumulative_sum(before)) + cumulative_sum(after);")
        added = indexed(code["totals"], count_from(self._loop.first, self._state))
        return code.body, st.Assign(place, binary("+", place, added), span=node.span)

    def _over_rows(self, node: Node) -> For | None:
        """A loop, or a density of whole vectors as one."""
        if isinstance(node.stmt, For) or not isinstance(node.stmt, st.Assign):
            return node.stmt if isinstance(node.stmt, For) else None
        match node.stmt.value:
            case ex.Binary("+", place, ex.Call() as density) if place == node.stmt.place and density_call(density):
                facts = None if density.is_user else distribution_of(density.name)
                repeated = repeated_arguments(density) if facts and facts.is_univariate else []
                vectors = [unconverted(density.args[at]) for at in repeated]
                if not vectors or not all(isinstance(each, Var) for each in vectors):
                    return None
                size, *others = [self._flow.shapes[_root(each)][0] for each in vectors]
                if all(are_equal(size, other) for other in others) and self._flow.are_constant(ex.variables(size)):
                    row = int_var(self._context.names.fresh("n"))
                    args = [indexed(unconverted(a), row) if at in repeated else a for at, a in enumerate(density.args)]
                    added = st.Assign(place, binary("+", place, replace(density, args=tuple(args))), span=node.span)
                    return For(row.name, ONE, size, body=(added,), span=node.span)
        return None

    def _accumulator(self, rows: For) -> Expr | None:
        """The one thing outside the loop that it changes, if that is a real to which it only adds."""
        own = {rows.index, *st.declared_variables(rows.body)}
        writes = [s for s in st.walk(rows.body) if isinstance(s, st.Assign) and s.variable not in own]
        if not writes or any(isinstance(stmt, (st.Tilde, st.AddTarget)) for stmt in st.walk(rows.body)):
            return None
        place = writes[0].place
        is_added = all(w.place == place and Summand(place) in summands_of(w.value) for w in writes)
        mentions = ex.variables(*st.all_expressions([rows])).count(writes[0].variable)
        is_fixed = own.isdisjoint(ex.variables(place))
        return place if place.type == REAL and is_added and is_fixed and mentions == 2 * len(writes) else None

    def _with_formulas(self, rows: For, reader: Node) -> Body:
        """Where an earlier loop in each state fills a vector with a formula, a row reads the formula."""
        formulas: dict[str, For] = {}
        for node in self._node.children[0]:
            match node.stmt:
                case For(index, first, last, body=(st.Assign(ex.Index(Var(name), (Var(at),))),)) if at == index:
                    is_same = are_equal(first, rows.first) and are_equal(last, rows.last)
                    is_only = len(self._flow.writes[name]) == 1 and node.end < reader.position
                    if is_same and is_only and self._changing.isdisjoint(ex.variables(first, last)):
                        formulas[name] = node.stmt

        def opened(expr: Expr) -> Expr:
            match expr:
                case ex.Index(Var(name), (Var(at),)) if name in formulas and at == rows.index:
                    (filling,) = formulas[name].body
                    value = ex.substituted(filling.expressions()[1], {formulas[name].index: int_var(at)})
                    return converted(value, expr.type)
            return expr

        return st.rewrite_expressions(rows.body, lambda expr: ex.bottom_up(expr, opened))

    def _with_fixed_limits(self, rows: For) -> For | None:
        """A loop that ends or starts at the state runs over the rows of all states, with a test."""
        state, row = self._state, int_var(rows.index)
        if state.name not in ex.variables(rows.first, rows.last):
            return rows
        first, last, body = rows.first, rows.last, rows.body
        if first == ONE and isinstance(last, ex.Call) and last.name == "max" and last.args[1:] == (ZERO,):
            last = last.args[0]
        if linear(last).terms.get(state) == -1:  # As in `y[state + n]`.
            first, last = total(first, state), total(last, state)
            body = st.rewrite_expressions(body, lambda expr: _shifted(expr, row, state))
        slopes = [linear(end).terms.get(state, 0) for end in (first, last)]
        terms = [term for end in (first, last) for term in linear(end).terms if term != state]
        if sorted(slopes) != [0, 1] or state.name in ex.variables(*terms):
            return None
        test = binary(">=", row, first) if slopes[0] else binary("<=", row, last)
        first, last = (
            ex.substituted(first, {state.name: self._loop.first}),
            ex.substituted(last, {state.name: self._loop.last}),
        )
        return For(rows.index, first, last, body=(st.If(test, body, span=rows.span),))

    def _thresholds(self, roots: list[Expr]) -> Iterator[_Threshold | None]:
        """One for each read of the state. None if that is no comparison with something else."""
        for part in ex.outermost(roots, lambda expr: expr == self._state or self._threshold(expr)):
            yield self._threshold(part)

    def _threshold(self, test: Expr) -> _Threshold | None:
        op: str
        match test:
            case ex.Binary("<" | "<=" | ">" | ">=" as op, left, right):
                pass
            case ex.Call("step" | "int_step" as name, (gap,), False) if gap.type.is_scalar:
                gap, op = unconverted(gap), ">=" if name == "step" else ">"
                left, right = gap.children() if isinstance(gap, ex.Binary) and gap.op == "-" else (gap, ZERO)
            case _:
                return None
        left, right = unconverted(left), unconverted(right)
        if self._state.name in ex.variables(right):
            left, right, op = right, left, _MIRRORED[op]
        form = difference(left, right)
        if left.type == right.type == INT and (slope := form.terms.get(self._state)) in (1, -1):
            is_strict = (op if slope == 1 else _MIRRORED[op]) in (">", "<=")
            found = _Threshold(total(form.solved_for(self._state, ZERO), ONE if is_strict else ZERO))
        elif left == self._state and right.type == REAL:
            found = _Threshold(right, op in (">", "<="))
        else:
            return None
        return None if self._state.name in ex.variables(found.value) else found

    def _is_data(self, value: Expr, rows: For, own: set[str]) -> bool:
        """Also whether it can be computed for every row, which the program may not do."""
        inside = self._flow.statements[self._node.position : self._node.end + 1]
        values = {name: read for node in inside for name, read in node.values.items()}
        names = set(ex.variables(value)) - {rows.index}
        parts = [
            part for part in ex.subexpressions(value) if isinstance(part, (ex.Index, ex.Call)) or is_int_division(part)
        ]
        if names & own or not all(self._is_safe(part, rows) for part in parts):
            return False
        return all(name in values and values[name].level == Level.DATA for name in names)

    def _is_safe(self, part: Expr, rows: For) -> bool:
        match part:
            case ex.Index(Var(name), (Var(at),)) if at == rows.index and name in self._flow.shapes:
                return (constant(rows.first) or 0) >= 1 and are_equal(rows.last, self._flow.shapes[name][0])
        return False


def _shifted(expr: Expr, row: Var, state: Var) -> Expr:
    """With `row - state` in the place of `row`, and simplified."""
    if expr.type != INT or row not in (form := linear(expr)).terms:
        return expr.map(lambda part: _shifted(part, row, state))
    found = Linear({}, form.constant).without(state, form.terms[row])
    for term, factor in form.terms.items():
        found = found.plus(linear(term if term == row else _shifted(term, row, state)), factor)
    return found.expression()


def _root(expr: Expr) -> str:
    root = ex.root_variable(expr)
    assert root
    return root.name


def _search(context: Context) -> Function:
    names = {"value": REAL, "is_strict": INT, "first": INT, "last": INT}
    arguments = {name: Var(context.names.fresh(name), type=kind) for name, kind in names.items()}
    code = context.writer(**arguments)
    code(
        """int low = first; int high = last + 1;
        for (halving in 1:32) if (low < high) {
          int middle = low + (high - low) %/% 2;
          if (is_strict ? middle <= value : middle < value) low = middle + 1; else high = middle;
        }"""
    )
    comment = "The first state that is not below a value, by bisection."
    return context.define("first_state_from", INT, [*arguments.values()], (*code.body, st.Return(code["low"])), comment)
