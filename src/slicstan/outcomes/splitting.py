"""Rewrites a program so that each statement adds one term, of one element. The density stays the same.

    target += dot_product(w, log_lik);    ->    for (n in 1:N) target += w[n] * normal_lpdf(y[n] | mu[n], s);
                                                for (n in 1:N) target += w[n] * -normal_lccdf(0 | mu[n], s);

The densities of parameters stay whole, and so do the user's densities of vectors. Each new statement has the span
of the one that it came from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from slicstan.analysis.dataflow import Flow, Node, closure, needed_by
from slicstan.analysis.effects import CallGraph, Effect, called_functions
from slicstan.analysis.elementwise import Elements, density_call, repeated_arguments, without_glm
from slicstan.analysis.linear import element_count
from slicstan.analysis.places import place_of
from slicstan.analysis.sums import Totals, summands_of
from slicstan.analysis.terms import always_evaluated
from slicstan.lowering.context import Context, call_of
from slicstan.lowering.element_densities import element_form
from slicstan.outcomes.definitions import Definitions, replaced, variable_of
from slicstan.outcomes.probabilities import (
    Weighted,
    outside_probabilities,
    probabilities_in,
    probability_call,
    weighted,
)
from slicstan.outcomes.transforms import solutions
from slicstan.passes.discrete.inlining import inline
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Conditional, Expr, Truncated, Var, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Role
from slicstan.syntax.types import INT, MATRIX, REAL, Level
from slicstan.types.build import ONE, binary, constant, indexed
from slicstan.types.distributions import DISTRIBUTIONS, distribution_of
from slicstan.types.writer import Writer

_MOST_ROUNDS = 12
_MOST_STRETCHES = 6

Opens = Callable[[Call], bool]
"""Whether to look inside one of the user's densities."""


def split_terms(body: Body, context: Context, opens: Opens = lambda density: False) -> Body:
    for _ in range(_MOST_ROUNDS):
        flow = context.flow(body)
        splitter = _Splitter(flow, context, opens)
        for node in flow.statements:
            if node.is_density and node.stmt and type(node.stmt) is not st.AddJacobian:
                splitter.split(node, node.stmt.expressions()[0])
        if not splitter.instead:
            break
        body = flow.rewritten(splitter.rewritten)
    return body


class _Splitter:
    """One round. It takes each statement one step further."""

    def __init__(self, flow: Flow, context: Context, opens: Opens) -> None:
        self._flow, self._context, self._opens = flow, context, opens
        self._shapes = context.shapes(flow)
        self._definitions, self._totals = Definitions(flow, context), Totals(flow)
        self._recursive = CallGraph(context.functions.values()).recursive
        holders = [
            node
            for node in flow.statements
            if isinstance(node.stmt, st.Assign) and self._shows_probability(node.stmt.value)
        ]
        self._holders = {node.variable for node in flow.dependent_on(holders) if isinstance(node.stmt, st.Assign)}
        """The variables that are computed from log probabilities."""
        self.instead: dict[Node, Body] = {}
        self._code = context.writer()

    def rewritten(self, node: Node, stmt: st.Stmt) -> Body:
        return self.instead.get(node, (stmt,))

    def split(self, node: Node, value: Expr) -> None:
        self._code = self._context.writer(node.span)
        term = weighted(value, self._holds_probability if self._holds_probability(value) else self._is_compound)
        steps = (
            self._in_one_slice,
            self._sum,
            self._elements,
            self._variable,
            self._helper,
            self._left_side,
            self._count,
        )
        if any(step(node, term) for step in steps):
            self.instead[node] = self._code.body

    def _add(self, value: Expr) -> None:
        self._code.add([st.AddTarget(value, span=self._code.span)])

    def _shows_probability(self, expr: Expr) -> bool:
        calls = [part for part in outside_probabilities(expr) if isinstance(part, Call) and part.is_user]
        return bool(probabilities_in(expr)) or any(map(self._calls_probability, calls))

    def _calls_probability(self, helper: Call) -> bool:
        functions = self._context.functions
        called = closure([helper.name], lambda name: called_functions(functions[name].body))
        return any(probabilities_in(expr) for name in called for expr in st.all_expressions(functions[name].body))

    def _holds_probability(self, expr: Expr) -> bool:
        return self._shows_probability(expr) or any(
            isinstance(part, Var) and part.name in self._holders for part in outside_probabilities(expr)
        )

    @staticmethod
    def _is_compound(expr: Expr) -> bool:
        """For a term with no density in it, such as a Jacobian: where a sum or a logarithm is."""
        return any(isinstance(part, Call) and part.name.startswith(("sum", "log")) for part in ex.subexpressions(expr))

    def _in_one_slice(self, node: Node, term: Weighted) -> bool:
        """`reduce_sum` has the value of its function on all the items at once."""
        match term.core:
            case Call("reduce_sum" | "reduce_sum_static", (ex.FunctionName(name), items, _, *shared), False):
                function = self._context.functions[name]
                args = items, ONE, self._shapes.shape(items)[0], *shared
                pairs = zip(args, function.arguments, strict=True)
                whole = call_of(function, *[ex.converted(arg, argument.type) for arg, argument in pairs])
                return self._inlined(node, term._replace(core=whole), whole)
        return False

    def _sum(self, node: Node, term: Weighted) -> bool:
        core = term.core
        if isinstance(core, Conditional) and core.type.is_scalar and self._holds_probability(core):
            arms = [(st.AddTarget(term.times(arm), span=node.span),) for arm in (core.then, core.otherwise)]
            self._code.add([st.If(core.test, arms[0], arms[1], span=node.span)])
            return True
        summands = list(summands_of(core, is_negated=term.is_negated)) if core.type.is_scalar else []
        for expr, is_negated in summands if len(summands) > 1 else ():
            if constant(expr) != 0:
                self._add(term._replace(is_negated=is_negated).times(expr))
        return len(summands) > 1

    def _elements(self, node: Node, term: Weighted) -> bool:
        match core := term.core:
            case _ if core.type.axes:
                factors = [core]
            case Call("sum", (whole,)):
                factors = [whole]
            case Call("dot_product", (a, b)) | ex.Binary("*", a, b) if a.type.axes and b.type.axes:
                factors = [a, b]
            case _:
                return self._observations(node, term)
        if any(each.type.is_complex for each in factors):
            return False
        if factors[0].type.axes > 1:
            whole = Elements(self._code, self._shapes, self._context.effects, factors[0]).shared(factors[0])(ONE)
            with self._code.each_element(self._shapes.shape(whole)) as indices:
                self._add(term.times(indexed(whole, *indices)))
            return True
        elements = Elements(self._code, self._shapes, self._context.effects, factors[0])
        picks = [elements.of(each) for each in factors]
        with self._code.loop("n", elements.size) as n:
            *weights, value = [pick(n) for pick in picks]
            self._add(term._replace(factors=(*term.factors, *weights)).times(value))
        return True

    def _observations(self, node: Node, term: Weighted) -> bool:
        """A density or a tail of many elements."""
        whole = probability_call(term.core)
        if whole is None or self._is_of_parameter(whole, node):
            return False
        # A plain `~` on an input stays whole, since the user's function may have an `_rng` for all the elements.
        is_plain = not term.factors and place_of(self._flow, whole.args[0], node) is not None
        is_sum = whole.is_user and not is_plain and density_call(whole) and self._reads_data(whole.args[0], node)
        one = element_form(whole, self._context) if is_sum else _without_glm(whole, self._code)
        if one.name == "categorical_logit_glm_lpmf":
            return self._categories(term, one)
        functions = self._context.functions
        repeated = repeated_arguments(one, functions if one.is_user else None)
        core = replace(term.core, density=one) if isinstance(term.core, Truncated) else one
        if not repeated:
            if one is not whole:
                self._add(term.times(core))
            return one is not whole
        elements = Elements(self._code, self._shapes, self._context.effects, one.args[repeated[0]])
        is_many = [at in repeated or (at >= len(one.args) and e.type.axes > 0) for at, e in enumerate(core.children())]
        picks = [
            (elements.of if many else elements.shared)(e) for e, many in zip(core.children(), is_many, strict=True)
        ]
        with self._code.loop("n", elements.size) as n:
            self._add(term.times(core.rebuilt([pick(n) for pick in picks])))
        return True

    def _reads_data(self, expr: Expr, node: Node) -> bool:
        return any(self._is_input(Var(value.variable or "")) for value in needed_by(node.reads(expr)))

    def _categories(self, term: Weighted, density: Call) -> bool:
        y, x, alpha, beta = density.args
        if not (y.type.axes or x.type == MATRIX):
            self._add(term.times(self._code.expression(_CATEGORY, y=y, x=x, alpha=alpha, beta=beta)))
            return True
        elements = Elements(self._code, self._shapes, self._context.effects, y if y.type.axes else x)
        many = y.type.axes > 0, x.type == MATRIX, False, False
        picks = [(elements.of if each else elements.shared)(arg) for arg, each in zip(density.args, many, strict=True)]
        with self._code.loop("n", elements.size) as n:
            self._add(term.times(density.rebuilt([pick(n) for pick in picks])))
        return True

    def _is_of_parameter(self, probability: Call, node: Node) -> bool:
        place = place_of(self._flow, probability.args[0], node)
        decl = self._flow.decls.get(place.variable) if place else None
        return decl is not None and decl.role == Role.PARAMETER

    def _variable(self, node: Node, term: Weighted) -> bool:
        """A variable that holds the term: its formula, or else the summands that were gathered in it."""
        if variable_of(term.core) not in self._holders:
            return False
        if formula := self._definitions.of(term.core, node):
            self._add(term.times(formula))
            return True
        gathered = self._totals.gathered(term.core, node) or {}
        weights = {write: [self._definitions.moved(each, node, write) for each in term.factors] for write in gathered}
        is_plain = not any(write.effect & (Effect.DRAWS | Effect.PRINTS) or write in self.instead for write in gathered)
        if not (gathered and is_plain and all(each for moved in weights.values() for each in moved)):
            return False
        for write, summands in gathered.items():
            assert write.stmt
            own = term._replace(factors=tuple(each for each in weights[write] if each))
            added = [own.times(each.signed) for each in summands if constant(each.expr) != 0]
            self.instead[write] = (*[st.AddTarget(value, span=write.span) for value in added], write.stmt)
        return True

    def _helper(self, node: Node, term: Weighted) -> bool:
        certain = {id(part) for part in always_evaluated(term.core)}
        for part in outside_probabilities(term.core):
            if not (isinstance(part, Call) and part.is_user and id(part) in certain):
                continue
            is_shown = not probability_call(part) or (self._opens(part) and not self._is_of_parameter(part, node))
            if is_shown and self._inlined(node, term, part):
                return True
        return False

    def _inlined(self, node: Node, term: Weighted, helper: Call) -> bool:
        if helper.type != REAL or helper.name in self._recursive or not self._calls_probability(helper):
            return False
        code = self._context.writer(node.span)
        value = inline(code, helper, self._context, self._shapes)
        self._code.add(st.rewrite_statements(code.body, lambda stmt: (replace(stmt, span=node.span),)))
        self._add(term.times(replaced(term.core, helper, value)))
        return True

    def _left_side(self, node: Node, term: Weighted) -> bool:
        """A left side that has different formulas for different elements gets a statement for each."""
        probability = probability_call(term.core)
        if probability is None or not probability.args[0].type.is_scalar:
            return False
        left = unconverted(probability.args[0])
        formula = left
        while variable_of(formula) and (inner := self._definitions.of(formula, node)):
            formula, last = unconverted(inner), formula
            if variable_of(formula) == variable_of(last):
                break
        if isinstance(formula, Conditional) and self._reads_input(formula):
            sides = [ex.converted(arm, probability.args[0].type) for arm in (formula.then, formula.otherwise)]
            values = [term.times(term.core.rebuilt([side, *term.core.children()[1:]])) for side in sides]
            arms = [(st.AddTarget(value, span=node.span),) for value in values]
            self._code.add([st.If(formula.test, arms[0], arms[1], span=node.span)])
            return True
        if isinstance(left, Var) and formula is left and self._before_assignment(node, term, node.values[left.name]):
            return True
        reads = [each.read for each in solutions(left, lambda read: self._definitions.of(read, node))]
        return not any(map(self._is_input, reads)) and any(self._stretches(node, read) for read in reads)

    def _before_assignment(self, node: Node, term: Weighted, write: Node) -> bool:
        """After `e = y[t] - theta * e`, the formula of `e` can no longer be computed. So the term goes before that."""
        is_beside = (write.parent, write.arm, write.controls) == (node.parent, node.arm, node.controls)
        if not (write.whole_value and is_beside) or write.effect or write in self.instead:
            return False
        if any(write.position < jump.position < node.position for loop in node.loops for jump in loop.jumps):
            return False
        moved = [self._definitions.moved(each, node, write) for each in (*term.factors, *term.core.children()[1:])]
        if not (all(moved) and write.stmt):
            return False
        parts, count = [each for each in moved if each], len(term.factors)
        density = term.core.rebuilt([ex.converted(write.whole_value, term.core.children()[0].type), *parts[count:]])
        value = term._replace(factors=tuple(parts[:count])).times(density)
        self.instead[write] = st.AddTarget(value, span=node.span), write.stmt
        return True

    def _is_input(self, read: Expr) -> bool:
        decl = self._flow.decls.get(variable_of(read) or "")
        return decl is not None and decl.role == Role.INPUT

    def _reads_input(self, formula: Conditional) -> bool:
        parts = [part for part in ex.subexpressions(formula.then, formula.otherwise) if isinstance(part, Var)]
        return any(self._is_input(part) and part.type != INT for part in parts)

    def _stretches(self, node: Node, read: Expr) -> bool:
        """Cuts the term's loop where the assignments to a residual do, as `err[1] = ...; for (t in 2:T) ...` does."""
        loop, indices = node.parent, ex.index_expressions(read)
        writes = self._flow.writes.get(variable_of(read) or "", [])
        if not (loop and isinstance(loop.stmt, st.For) and loop.children == [[node]]) or loop in self.instead:
            return False
        places = [ex.index_expressions(write.stmt.place) for write in writes if isinstance(write.stmt, st.Assign)]
        if indices[-1:] != (Var(loop.stmt.index),) or any(len(place) != len(indices) for place in places):
            return False
        ends = [
            [self._definitions.moved(end, write, loop) for end in self._definitions.extent(place[-1])]
            for write, place in zip(writes, places, strict=True)
        ]
        stretches = [(first, last) for first, last in ends if first and last and first.type == INT]
        if not 1 < len(stretches) == len(writes) <= _MOST_STRETCHES:
            return False
        # The stretches must follow one another from the loop's first element to its last.
        starts = [first for first, _ in stretches]
        begin = next(
            (at for at, first in enumerate(starts) if self._definitions.distance(first, loop.stmt.first) == 0), None
        )
        stretches = stretches[begin:]
        gaps = [self._definitions.distance(b[0], a[1]) for a, b in pairwise(stretches)]
        is_whole = all(gap == 1 for gap in gaps) and self._definitions.distance(stretches[-1][1], loop.stmt.last) == 0
        if begin is None or not gaps or not is_whole:
            return False
        code, value = self._context.writer(loop.span), loop.stmt.body[0].expressions()[0]
        for first, last in stretches:
            if first == last:
                code.add([st.AddTarget(ex.substituted(value, {loop.stmt.index: first}), span=node.span)])
                continue
            with code.loop(stem(loop.stmt.index), last, first) as index:
                code.add([st.AddTarget(ex.substituted(value, {loop.stmt.index: index}), span=node.span)])
        self.instead[loop] = code.body
        return True

    def _count(self, node: Node, term: Weighted) -> bool:
        """`N * normaliser`, where `N` is the size of an input, as one term for each element."""
        probability = probability_call(term.core)
        if probability and (not term.is_negated or node.level == Level.DATA):
            return False
        inputs = [decl for decl in self._flow.decls.values() if decl.role == Role.INPUT and decl.spec.shape]
        sizes = [size for decl in inputs for size in (element_count(decl.spec.shape), decl.spec.shape[-1])]
        for at, factor in enumerate(term.factors):
            if factor.type == INT and any(self._definitions.distance(factor, size) == 0 for size in sizes):
                with self._code.loop("n", factor):
                    self._add(term._replace(factors=term.factors[:at] + term.factors[at + 1 :]).times(term.core))
                return True
        return False


_CATEGORY = "categorical_logit_lpmf(y | alpha + (x * beta)')"


def _without_glm(density: Call, code: Writer) -> Call:
    """Also where the predictors are one row, and for ordered categories."""
    density = without_glm(density)
    facts = distribution_of(density.name)
    if not (facts and facts.glm) or facts.glm.plain == "categorical_logit":
        return density
    at, count = facts.glm.position, 2 + facts.glm.has_intercept
    x, *intercept, beta = density.args[at : at + count]
    predictor = code.expression("alpha + x * beta", x=x, alpha=intercept[0], beta=beta) if intercept else None
    args = *density.args[:at], predictor or binary("*", x, beta), *density.args[at + count :]
    return replace(density, name=DISTRIBUTIONS[facts.glm.plain].density, args=args)
