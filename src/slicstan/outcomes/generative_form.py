"""The program with one plain `~` for each element of each outcome, which forward sampling can draw from.

Weights, censoring, Jacobians and normalisers say how an outcome was observed or how its density is computed. They go,
and the distribution that they belong to stays.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from slicstan.analysis.coverage import reaches_each_once
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.linear import linear
from slicstan.analysis.places import place_of
from slicstan.analysis.sums import summands_of
from slicstan.analysis.terms import Density
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.outcomes.account import Account, account_of
from slicstan.outcomes.companions import branches_of
from slicstan.outcomes.definitions import replaced, variable_of
from slicstan.outcomes.distributions import NOTHING, OVER, Element, NotUnderstood, drawing_statements
from slicstan.outcomes.lags import Reach
from slicstan.outcomes.probabilities import probabilities_in, probability_call, weighted
from slicstan.outcomes.reads import aligned, conditions
from slicstan.outcomes.rows import Kind, Part, Row
from slicstan.passes.forward.generators import drawable_form, generator_for, user_generator
from slicstan.passes.forward.truncated import can_truncate
from slicstan.pipeline import Compiled
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Call, Conditional, Expr, Var, converted, unconverted, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import INT, REAL, Level
from slicstan.types.build import ONE, ZERO, call, constant, indexed, integer, joined

OWN_GENERATOR = "Give each element one `~`. A pair of functions `name_lpdf` and `name_rng` can hold any other law."
_MOST_LISTED = 6
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass
class GenerativeForm:
    body: Body
    context: Context
    refusals: dict[str, SlicStanError] = field(default_factory=dict)
    """For each outcome whose distribution is not understood. Its terms stay as they were."""
    unread: list[str] = field(default_factory=list)
    """The arrays of inputs, such as weights, that only say how the outcomes were observed."""


def generative_form(compiled: Compiled, *, opens_densities: bool = False) -> GenerativeForm:
    """With `opens_densities`, the body of a user's density is preferred to its `_rng` wherever it is understood."""
    account = account_of(compiled)
    context = account.context.copy()
    body = _switched_on(compiled.elaborated, account)

    def lacks_generator(density: Call) -> bool:
        is_scalar = density.is_user and density.args[0].type.is_scalar and stem(density.name).endswith(("pdf", "pmf"))
        return is_scalar and (opens_densities or not user_generator(drawable_form(density, context), context))

    calls = [each for row in account.rows if row.outcome for each in probabilities_in(row.value)]
    if any(map(lacks_generator, calls)):
        # The body of a user's density may be one that is understood, as that of a zero-inflated count is.
        opened = Account(body, context.copy(), lacks_generator)
        if opened.outcomes == account.outcomes and len(opened.opaque) == len(account.opaque):
            form = _Rewriter(opened, opened.context).form()
            if not form.refusals:
                return form
    if body is not compiled.elaborated:
        context = (account := Account(body, context)).context
    direct = with_direct_terms(body, context, of_inputs=True)
    return (
        GenerativeForm(direct, context) if _is_plain(account, direct, context) else _Rewriter(account, context).form()
    )


def _switched_on(body: Body, account: Account) -> Body:
    """Without the test in `if (!prior_only)`: one on an int that does nothing but turn the whole likelihood off."""
    flow, likelihood = account.flow, [row.node for row in account.rows if row.outcome]
    for branch, arm in branches_of(likelihood[0]) if likelihood else ():
        assert isinstance(branch.stmt, st.If)
        test, names = branch.stmt.test, set(branch.values)
        decl = flow.decls.get(next(iter(names))) if len(names) == 1 else None
        if arm or decl is None or decl.role != Role.INPUT or decl.spec.type != INT:
            continue
        readers = flow.readers[decl.name]
        if not all(
            isinstance(each.stmt, st.If) and each.stmt.test == test and not each.stmt.otherwise for each in readers
        ):
            continue
        inside = {node for node in flow.statements if any(reader.contains(node) for reader in readers)}
        declares = any(isinstance(node.stmt, Decl) and node.stmt.role != Role.ASSIGNED for node in inside)
        has_prior = any(row.kind == Kind.PRIOR and row.node in inside for row in account.rows)
        if inside.issuperset(likelihood) and not (declares or has_prior):

            def lifted(stmt: Stmt, test: Expr = test) -> Body:
                return stmt.then if isinstance(stmt, st.If) and stmt.test == test else (stmt,)

            return st.rewrite_statements(body, lifted)
    return body


def _is_plain(account: Account, direct: Body, context: Context) -> bool:
    """Whether each outcome has its `~` statements, with itself on the left, and no other terms."""
    flow = context.flow(direct)
    names = [name for name, decl in flow.decls.items() if decl.role == Role.INPUT and stem(name) in account.outcomes]
    own = {node: term for name in names for node, term in context.terms(flow).statements(name).items()}
    for term in own.values():
        is_glm = term.family.endswith("_glm") and not term.call.is_user
        if term.place.copies or (is_glm and (without_glm(term.call) is term.call or term.place.expr.type.is_scalar)):
            return False
    spans, rows = {node.span for node in own}, [row for row in account.rows if row.outcome]
    rewriter = _Rewriter(account, context)
    if not all(row.node.span in spans and rewriter.is_plain(row) for row in rows):
        return False
    dependent = account.flow.dependent_on(account.flow.declared_at[row.variables[0]] for row in rows)
    return not any(row.kind == Kind.CONSTANT and row.node in dependent for row in account.rows)


def can_be_drawn(flow: Flow, context: Context, public_name: str) -> bool:
    """In generative form: whether each density of an input has a generator, and no size, loop or prior reads it."""
    decl = next(decl for name, decl in flow.decls.items() if decl.role == Role.INPUT and stem(name) == public_name)
    terms, start = context.terms(flow), flow.declared_at[decl.name]
    own = terms.statements(decl.name).values()

    def has_generator(term: Density) -> bool:
        density = drawable_form(without_glm(term.call), context)
        generator = user_generator(density, context) if density.is_user else generator_for(density)
        is_of_its_type = (decl.spec.type.kind == "int") == stem(density.name).endswith("_lpmf")
        return bool(generator) and is_of_its_type and not (term.truncated and not can_truncate(density))

    def is_in_the_way(node: Node) -> bool:
        if node.is_density:
            modelled = [flow.decls.get(row.variable or "") for row in terms.added_at(node)]
            return not all(each and each.role == Role.INPUT for each in modelled)
        return node is not start and isinstance(node.stmt, (Decl, st.For))

    is_once = reaches_each_once(flow, decl.name, [term.place for term in own])
    return is_once and all(map(has_generator, own)) and not any(map(is_in_the_way, flow.dependent_on([start])))


class _Rewriter:
    def __init__(self, account: Account, context: Context) -> None:
        self._account, self._flow, self._context = account, account.flow, context
        self._observations, self._definitions = account.observations, account.observations.definitions
        self._ahead: dict[Node, list[Stmt]] = defaultdict(list)
        self._gone = {row.node for row in account.rows if row.kind == Kind.CONSTANT}

    def is_plain(self, row: Row) -> bool:
        """Whether it is a density of the element itself, before any test of that element or any residual of it."""
        if row.part != Part.DENSITY or row.is_weighted:
            return False
        lags = self._observations.lags(row.variables[0])
        tests = [(test, at) for test, at in conditions(row.node) if at in lags.dependent]
        if any(lags.reach(test, at, row.indices or ()) != Reach.EARLIER for test, at in tests):
            return False
        arguments = row.node.reads(*unconverted(row.value).children()[1:])
        return lags.dependent.isdisjoint(arguments) or self._first_reader(row) not in needed_by(arguments)

    def form(self) -> GenerativeForm:
        refusals = {}
        for name in self._account.outcomes:
            rows = self._account.of_outcome(name)
            try:
                drawn = [(site, self._drawn(site)) for site in self._sites(rows) if not all(map(self._stays, site))]
            except SlicStanError as refusal:
                refusals[name] = refusal
                continue
            for site, (target, statements) in drawn:
                self._ahead[target] += statements
                self._gone.update(row.node for row in site)
        body = self._flow.rewritten(lambda node, stmt: (*self._ahead.get(node, ()), *[stmt] * (node not in self._gone)))
        body, unread = self._without_leftovers(body)
        return GenerativeForm(body, self._context, refusals, unread)

    def _stays(self, row: Row) -> bool:
        density = probability_call(row.value)
        place = place_of(self._flow, density.args[0], row.node) if density else None
        is_direct = place is not None and place.variable == row.outcome and not (place.copies or place.is_reordered)
        return is_direct and self.is_plain(row)

    def _without_leftovers(self, body: Body) -> tuple[Body, list[str]]:
        """Without what was computed or checked only for the terms that went. Also gives the inputs that this frees."""
        flow, outcomes = self._context.flow(body), {row.outcome for row in self._account.rows}
        given = [node for name, node in flow.declared_at.items() if flow.decls[name].role != Role.ASSIGNED]
        outputs = {name for name, decl in flow.decls.items() if decl.is_output}
        refusals = {id(stmt) for statements in self._ahead.values() for stmt in st.walk(statements)}
        roots = [node for node in flow.statements if node.is_density or node.variable in outputs]
        roots += [
            node
            for node in flow.statements
            if node.has_effect and (node.level > Level.DATA or id(node.stmt) in refusals)
        ]
        needed = needed_by([*roots, *[value for node in given for value in node.needs]])
        observing = {node.variable for node in needed_by(row.node for row in self._account.rows if row.outcome)}
        unread = [node for node in given if node not in needed and node.variable in observing - outcomes]
        unread = [
            node
            for node in unread
            if self._observations.role(node.variable) == Role.INPUT and flow.shapes[node.variable or ""]
        ]
        freed = flow.dependent_on(unread)
        idle = freed | flow.dependent_on(node for node in given if node.variable in outcomes)
        checks = [node for node in flow.statements if node.has_effect and node not in freed]
        kept = needed_by([*roots, *given, *checks, *[node for node in flow.statements if node not in idle]])
        return flow.sliced(kept), [stem(node.variable or "") for node in unread]

    def _sites(self, rows: list[Row]) -> list[list[Row]]:
        """The terms that go together for one element. Each group starts with a density, if it has one."""
        sites: list[list[Row]] = []
        for row in sorted(rows, key=lambda row: row.part in (Part.NORMALISER, Part.JACOBIAN, Part.OTHER)):
            if site := next((site for site in sites if self._are_together(site[0], row)), None):
                site.append(row)
            else:
                sites.append([row])
        return sites

    def _are_together(self, first: Row, row: Row) -> bool:
        loops = aligned(self._definitions, row.node, first.node)
        if loops is None or first.indices is None or row.indices is None or len(first.indices) != len(row.indices):
            return False
        moved = [self._definitions.moved(index, first.node, row.node, loops) for index in first.indices]
        is_same = all(a and self._definitions.are_same(a, b, row.node) for a, b in zip(moved, row.indices, strict=True))
        return is_same and _outer_branches(first.node) == _outer_branches(row.node)

    def _drawn(self, site: list[Row]) -> tuple[Node, Body]:
        """The statements that draw the element, and the one that they go before."""
        first, name = site[0], site[0].variables[0]
        try:
            if first.indices is None and first.part not in (Part.TRANSFORMED, Part.MIXTURE):
                return first.node, self._joint(first)
            for target in self._targets(site):
                if not self._is_skipped(site, target) and (parts := self._formula(site, target)):
                    same = partial(self._definitions.are_same, node=target)
                    element = Element(
                        parts[0],
                        self._flow.decls[name].spec,
                        self._definitions.shapes,
                        same,
                        self._observations.is_data,
                    )
                    return target, drawing_statements(parts[1], element, self._context, first.node.span)
            if self._is_skipped(site, _outside_branches(first.node)):
                raise NotUnderstood("`break` or `continue` decides which of its terms count")
            raise NotUnderstood("its terms read values that do not all exist at one place")
        except NotUnderstood as reason:
            span = next((row for row in site if row.part == Part.OTHER), first).node.span
            raise SlicStanError(f"`{stem(name)}` cannot be drawn: {reason}.", span, hint=OWN_GENERATOR) from None

    def _is_skipped(self, site: list[Row], target: Node) -> bool:
        """Whether a jump may come between a statement and the terms, or depends on the outcome."""
        positions = [target.position, *[row.node.position for row in site]]
        dependent = self._observations.lags(site[0].variables[0]).dependent
        jumps = [jump for row in site for loop in row.node.loops for jump in loop.jumps]
        return any(min(positions) < jump.position < max(positions) or jump in dependent for jump in jumps)

    def _joint(self, row: Row) -> Body:
        term = weighted(row.value)
        if row.part != Part.DENSITY or term.is_negated or not all(map(self._observations.is_data, term.factors)):
            raise NotUnderstood("this term depends on it too, and on no one element")
        return (st.Tilde(term.core, span=row.node.span),)

    def _targets(self, site: list[Row]) -> Iterator[Node]:
        """Before the first statement that reads the element, or else before one of the terms."""
        if reader := self._first_reader(site[0]):
            yield _outside_branches(reader)
        yield from sorted({_outside_branches(row.node) for row in site}, key=lambda node: node.position)

    def _first_reader(self, row: Row) -> Node | None:
        """A statement before a term that reads its element, in the same loop or in one over the same values."""
        lags = self._observations.lags(row.variables[0])
        for node in [node for node in self._flow.readers[row.variables[0]] if node.position < row.node.position]:
            loops = aligned(self._definitions, node, row.node)
            if loops is None or _outer_branches(node) != _outer_branches(row.node) or not node.stmt:
                continue
            moved = [self._definitions.moved(index, row.node, node, loops) for index in row.indices or ()]
            at = [index for index in moved if index]
            if all(moved) and any(lags.reach(expr, node, at) == Reach.CURRENT for expr in node.stmt.expressions()):
                return node
        return None

    def _formula(self, site: list[Row], target: Node) -> tuple[Expr, Expr] | None:
        """The element, and the sum of its terms under their tests, as read at `target`."""
        definitions, place, terms = self._definitions, None, []
        for row in [row for row in site if row.part != Part.JACOBIAN]:
            loops = aligned(definitions, target, row.node)
            own = definitions.moved(
                indexed(self._flow.decls[row.variables[0]].var, *row.indices or ()), row.node, target, loops
            )
            term = definitions.moved(self._spelt_out(row.value, row.node, row), row.node, target, loops)
            if loops is None or own is None or term is None:
                return None
            place = place or own
            term = converted(term, REAL)
            for branch, arm in branches_of(row.node)[len(_outer_branches(row.node)) :][::-1]:
                assert isinstance(branch.stmt, st.If)
                test = definitions.moved(self._spelt_out(branch.stmt.test, branch, row), branch, target, loops)
                if test is None:
                    return None
                term = Conditional(test, *((NOTHING, term) if arm else (term, NOTHING)), type=REAL)
            terms.append(term)
        assert place
        return place, _with_tests_outside(self._with_one_spelling(joined("+", terms), place, target), place)

    def _spelt_out(self, expr: Expr, node: Node, row: Row) -> Expr:
        """So that each density, and each read of the element, is in the formula itself."""
        lags, definitions = self._observations.lags(row.variables[0]), self._definitions

        def is_wanted(read: Expr) -> bool:
            if isinstance(read, Call):
                return not lags.variables.isdisjoint(variables(read))
            if variable_of(read) not in lags.variables:
                return False
            is_computed_in_advance = isinstance(read, ex.Index) and self._observations.is_data(read)
            return is_computed_in_advance or lags.reach(read, node, row.indices or ()) != Reach.EARLIER

        def components(part: Expr) -> Expr:
            match part:
                case Call("log_sum_exp", (whole,)) if whole.type.axes == 1:
                    vectors = [whole]
                case Call("log_mix", (shares, whole)) if whole.type.axes == 1:
                    vectors = [whole, call("log", shares)]
                case _:
                    return part if probability_call(part) else part.map(components)
            count = definitions.shapes.shape(vectors[0])[0]
            listed = int(constant(count) or 0)
            indices = (
                map(integer, range(1, listed + 1))
                if 0 < listed <= _MOST_LISTED
                else [Var(self._context.names.fresh("k"), type=INT)]
            )
            found = {at: joined("+", [definitions.element(each, [at]) for each in vectors]) for at in indices}
            parts = [self._spelt_out(each, node, row) for each in found.values()]
            if isinstance(index := next(iter(found)), Var):
                return Call(OVER, (index, count, parts[0]), type=REAL)
            for each in parts[1:]:
                parts[0] = call("log_sum_exp", parts[0], each)
            return parts[0]

        return components(definitions.spelt_out(components(expr), node, is_wanted))

    def _with_one_spelling(self, formula: Expr, place: Expr, node: Node) -> Expr:
        def visit(expr: Expr) -> Expr:
            if isinstance(expr, ex.Index) and isinstance(place, ex.Index) and expr.base == place.base:
                pairs = zip(expr.indices, place.indices, strict=False)
                if expr.type == place.type and all(
                    a.type == INT and self._definitions.are_same(a, b, node) for a, b in pairs
                ):
                    return place
            return expr

        return ex.bottom_up(formula, visit)


def _outer_branches(node: Node) -> list[tuple[Node, int]]:
    """The `if` statements around a statement's innermost loop."""
    return branches_of(node.loops[-1]) if node.loops else []


def _outside_branches(node: Node) -> Node:
    """The outermost `if` around a statement within its innermost loop, or the statement itself."""
    return next((branch for branch, _ in branches_of(node)[len(_outer_branches(node)) :]), node)


def _with_tests_outside(formula: Expr, place: Expr) -> Expr:
    """A comparison of the element within a term, as in `(y[n] > 0) ~ bernoulli(p)`, becomes a choice between terms."""

    def is_test(expr: Expr) -> bool:
        return isinstance(expr, Binary) and expr.op in _COMPARISONS and place in map(unconverted, expr.children())

    def visit(expr: Expr) -> Expr:
        if isinstance(choice := unconverted(expr), Conditional):
            return Conditional(choice.test, visit(choice.then), visit(choice.otherwise), type=REAL)
        if len(summands := list(summands_of(expr))) > 1:
            return joined("+", [visit(each.signed) for each in summands])
        if test := next(filter(is_test, ex.subexpressions(expr)), None):
            return Conditional(test, *[visit(replaced(expr, test, value)) for value in (ONE, ZERO)], type=REAL)
        term = weighted(expr)
        factors = tuple(each for each in term.factors if each.type != INT or linear(each) != linear(ONE))
        return NOTHING if _is_zero(expr) else converted(term._replace(factors=factors).times(term.core), REAL)

    return visit(formula)


def _is_zero(product: Expr) -> bool:
    match product := unconverted(product):
        case Binary("*", left, right):
            return _is_zero(left) or _is_zero(right)
        case ex.Unary("-", operand):
            return _is_zero(operand)
    return product.type == INT and linear(product) == linear(ZERO)
