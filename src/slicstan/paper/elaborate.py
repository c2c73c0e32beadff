"""Elaboration: inlines the functions that Stan cannot express, and flattens scopes.

Afterwards, calls have no effect on the density and declare nothing, sizes mention only variables
that never change, and each constraint on an assigned variable or an argument is a `Check`. Parameters
are still declared in place: `hoist` moves them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from slicstan.analysis.effects import CallGraph, Effect, call_effect, is_repeatable
from slicstan.analysis.expansion import check_expansion
from slicstan.analysis.shapes import LARGEST_SIZE, Shape, ShapeFinder, either
from slicstan.analysis.vector_densities import as_element_sum
from slicstan.errors import SlicStanError
from slicstan.imports.call_sites import as_called
from slicstan.lowering.argument_checks import at_call, own_checks, with_sizes
from slicstan.lowering.context import Context, call_of
from slicstan.lowering.returns import exact_shape, returns_early, shape_check, size_check, with_one_exit
from slicstan.paper.functions import KeptFunctions, is_inlined
from slicstan.paper.public_names import PublicNames
from slicstan.source import NOWHERE, Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Program, Role, Scope, Stmt
from slicstan.syntax.types import INT, VOID, Level
from slicstan.types.build import ONE, ZERO, binary, indexed, int_var, is_alias, negation
from slicstan.types.signatures import DENSITY_SUFFIXES
from slicstan.types.solvers import arguments_passed_on


def elaborate(program: Program, context: Context) -> Body:
    check_expansion(program)
    graph = CallGraph(program.functions)
    for density in program.split_densities:
        _require_element_sum(density, graph)
    kept = KeptFunctions(graph, context)
    public = PublicNames(program, context)
    body = _Elaborator(graph, context, kept, public).main(program.body)
    kept.define(lambda function: _Elaborator(graph, context, kept, None).function(function))
    return body


def _require_element_sum(density: ex.Call, graph: CallGraph) -> None:
    found = as_element_sum(graph.functions[density.name], graph.functions, graph.effects)
    if not (found and found.overload):
        cause = f"This `~` goes element by element, but `{stem(density.name)}` of all elements together is not shown"
        hint = "Write a loop with a `~` for each element."
        raise SlicStanError(f"{cause} to be the sum of its overload for one.", density.span, hint=hint)


@dataclass
class _Frame:
    """One expansion of a function, or the main program."""

    values: dict[str, Expr] = field(default_factory=dict)
    """What stands for each of the source's variables, where that is not the variable itself."""
    path: tuple[Span, ...] = ()
    function: str = ""
    checks: list[list[Stmt] | None] = field(default_factory=list)
    """For each open scope, what to check at its end. None marks where a loop's body starts."""
    assumed: Expr | None = None
    """The variable for the function's result, if its size is that of one `return` among several."""


class _Elaborator:
    def __init__(self, graph: CallGraph, context: Context, kept: KeptFunctions, public: PublicNames | None) -> None:
        """`public` is None for the body of a function that is not inlined. No call in it is inlined either."""
        self._graph = graph
        self._names = context.names
        self._kept = kept
        self._public = public
        self._out: list[Stmt] = []
        self._frame = _Frame()
        self._shapes: dict[str, Shape] = {}
        self._finder = ShapeFinder(self._shapes, graph.functions)
        self._constants: set[str] = set()
        self._inputs: set[str] = set()
        self._data_pinned: set[str] = set()
        self._statement_parts: set[str] = set()
        """The checker's own variables. stanli does not check the size of every assignment."""
        self._owner = ""
        self._is_per_run = False

    def main(self, body: Body) -> Body:
        self._scope(body)
        return tuple(self._out)

    def function(self, function: Function) -> Body:
        assigned = st.assigned_variables(function.body)
        for argument in function.arguments:
            given = ex.Var(argument.name, type=argument.type, span=argument.span)
            self._constants.add(argument.name)
            if argument.name in assigned:
                self._frame.values[argument.name] = self._temporary(argument.name, given, is_constant=False)
        return self.main(function.body)

    def _scope(self, body: Body, result: Expr | None = None) -> Expr | None:
        checks: list[Stmt] = []
        self._frame.checks.append(checks)
        for stmt in body:
            self._statement(stmt)
        result = result and self._expression(result)
        self._frame.checks.pop()
        self._out += checks
        return result

    @contextmanager
    def _nested(self) -> Iterator[list[Stmt]]:
        outer, self._out = self._out, []
        yield self._out
        self._out = outer

    def _body(self, body: Body) -> Body:
        with self._nested() as inner:
            self._scope(body)
        return tuple(inner)

    def _loop_body(self, body: Body) -> Body:
        self._frame.checks.append(None)
        inner = self._body(body)
        self._frame.checks.pop()
        return inner

    def _statement(self, stmt: Stmt) -> None:
        if not self._frame.path:
            first = stmt.assignments[0] if isinstance(stmt, st.Unpack) else stmt
            self._owner = stem(first.variable) if isinstance(first, st.Assign) else ""
        match stmt:
            case Decl():
                self._declaration(stmt)
            case st.Assign():
                root = ex.root_variable(self._frame.values.get(stmt.variable, stmt.place))
                with self._drawing_per_run(root is not None and root.name in self._data_pinned):
                    value = self._expression(stmt.value)
                    place = self._expression(stmt.place)
                assignment = st.Assign(place, value, span=stmt.span)
                if stmt.place == self._frame.assumed:
                    self._out += size_check(assignment, self._finder, self._frame.function)
                elif stmt.variable in self._statement_parts:
                    self._out += shape_check(assignment, self._finder, "The sizes in this statement differ.")
                self._out.append(assignment)
            case st.Unpack(value, name, assignments):
                self._frame.values[name] = self._temporary("unpacked", self._expression(value))
                for assignment in assignments:
                    self._statement(assignment)
            case st.Tilde(density):
                value = self._expression(density)
                is_kept = not stmt.density.is_user or (isinstance(value, ex.Call) and value.name == stmt.density.name)
                self._out.append((st.Tilde if is_kept else st.AddTarget)(value, span=stmt.span))
            case st.Perform(performed):
                value = self._expression(performed)
                if isinstance(value, ex.Call):
                    self._out.append(st.Perform(value, span=stmt.span))
            case st.If(test, then, otherwise):
                test = self._expression(test)
                if not (_is_needless_size_check(stmt, test) and self._is_repeatable(test)):
                    self._out.append(st.If(test, self._body(then), self._body(otherwise), span=stmt.span))
            case st.Check():
                pass  # The caller has made it.
            case st.Block():
                self._scope(stmt.body)
            case st.For():
                self._for(stmt)
            case st.ForEach():
                self._for_each(stmt)
            case st.While():
                self._while(stmt)
            case st.Jump() | st.Return():
                leaving = stmt.map(self._expression)
                for checks in reversed(self._frame.checks):
                    if checks is None and isinstance(stmt, st.Jump):
                        break
                    self._out += checks or ()
                self._out.append(leaving)
            case _:
                self._out.append(stmt.map(self._expression))

    @contextmanager
    def _drawing_per_run(self, is_per_run: bool) -> Iterator[None]:
        outer, self._is_per_run = self._is_per_run, self._is_per_run or is_per_run
        yield
        self._is_per_run = outer

    def _declaration(self, decl: Decl) -> None:
        frame = self._frame
        if decl.scope == Scope.COMPILER:
            self._statement_parts.add(decl.name)
        spec = decl.spec.map(self._expression)
        spec = spec.map(self._fixed_size, lambda limit: limit)
        name = self._names.fresh(decl.name) if frame.path else decl.name
        if decl.role != Role.ASSIGNED:
            assert self._public is not None
            name = self._names.fresh(self._public.name(decl, frame.path, self._owner or frame.function))
            given = replace(decl, name=name, spec=spec, is_constant=True)
            frame.values[decl.name] = self._declare(given)
            if not decl.is_constant:
                frame.values[decl.name] = self._temporary(name, given.var, Level.DATA, decl.scope, is_constant=False)
            return
        var = self._declare(decl.changed(name, spec.unconstrained()))
        if frame.path:
            frame.values[decl.name] = var
        if spec.is_constrained:
            checks = frame.checks[-1]
            assert checks is not None
            checks.append(st.Check(var, spec, stem(name), span=decl.span))

    def _declare(self, decl: Decl) -> ex.Var:
        self._out.append(decl)
        self._shapes[decl.name] = decl.spec.shape
        if decl.is_constant:
            self._constants.add(decl.name)
        if decl.role == Role.INPUT:
            self._inputs.add(decl.name)
        if decl.pin == Level.DATA:
            self._data_pinned.add(decl.name)
        return decl.var

    def _temporary(
        self, name: str, value: Expr, pin: Level | None = None, scope: Scope = Scope.COMPILER, is_constant: bool = True
    ) -> ex.Var:
        spec = TypeSpec.of(value.type, tuple(map(self._fixed_size, self._finder.shape(value))))
        decl = Decl(self._names.fresh(name), spec, scope=scope, pin=pin, is_constant=is_constant, span=value.span)
        var = self._declare(decl)
        self._out.append(st.Assign(var, value, span=value.span))
        return var

    def _fixed_size(self, size: Expr) -> Expr:
        is_fixed = self._constants.issuperset(ex.variables(size)) and self._is_repeatable(size)
        return size if is_fixed and not ex.has_more_nodes(size, LARGEST_SIZE) else self._temporary("size", size)

    def _is_repeatable(self, expr: Expr) -> bool:
        return is_repeatable(expr, self._kept.effects)

    def _unchanging(self, name: str, value: Expr, body: Body) -> Expr:
        """An expression that keeps the current value of `value` while `body` runs."""
        places = [self._frame.values.get(assigned, ex.Var(assigned)) for assigned in st.assigned_variables(body)]
        if self._is_repeatable(value) and set(ex.variables(*places)).isdisjoint(ex.variables(value)):
            return value
        return self._temporary(name, value)

    def _loop_index(self, name: str) -> ex.Var:
        index = int_var(self._names.fresh(name))
        self._constants.add(index.name)
        return index

    def _for(self, loop: st.For) -> None:
        # Stan evaluates the upper bound again in every iteration.
        first = self._unchanging("first", self._expression(loop.first), loop.body)
        last = self._unchanging("last", self._expression(loop.last), loop.body)
        index = self._frame.values[loop.index] = self._loop_index(loop.index)
        self._out.append(st.For(index.name, first, last, body=self._loop_body(loop.body), span=loop.span))

    def _for_each(self, loop: st.ForEach) -> None:
        items = self._expression(loop.items)
        items = self._unchanging("items", items, loop.body) if is_alias(items) else self._temporary("items", items)
        index = self._loop_index("i")
        self._frame.values[loop.item] = indexed(items, index)
        last = self._finder.shape(items)[0]
        self._out.append(st.For(index.name, ONE, last, body=self._loop_body(loop.body), span=loop.span))

    def _while(self, loop: st.While) -> None:
        with self._nested() as testing:
            test = self._expression(loop.test)
        body = self._loop_body(loop.body)
        if testing:
            stop = st.If(negation(test), (st.Jump("break", span=loop.span),), span=loop.span)
            test, body = ONE, (*testing, stop, *body)
        self._out.append(st.While(test, body=body, span=loop.span))

    def _expression(self, expr: Expr) -> Expr:
        if type(expr) is ex.Literal:
            return expr
        match expr:
            case ex.Var(name):
                value = self._frame.values.get(name, expr)
                return ex.Var(value.name, type=value.type, span=expr.span) if type(value) is ex.Var else value
            case ex.Binary("&&" | "||"):
                return self._logical(expr)
            case ex.Conditional():
                return self._conditional(expr)
            case ex.FunctionName():
                self._kept.request_for_solver(expr)
            case ex.Target():
                # A later call in the same statement may add to it.
                return self._temporary("target_so_far", expr)
            case ex.Call() if expr.is_user:
                return self._call(expr)
            case ex.Call(_, (ex.FunctionName() as callback, *_)) if arguments_passed_on(expr):
                return self._solver_call(expr, callback)
        return self._answered(expr.map(self._expression))

    def _answered(self, expr: Expr) -> Expr:
        """The expression, or its value if it asks for a size that is known."""
        if type(expr) is ex.Call or type(expr) is ex.Index:
            answer = self._finder.answered(expr)
            return answer if answer is not expr and self._is_repeatable(expr) else self._marked(expr)
        return expr

    def _marked(self, expr: Expr) -> Expr:
        if self._is_per_run and isinstance(expr, ex.Call) and call_effect(expr, self._kept.effects) & Effect.DRAWS:
            return replace(expr, per_run=True)
        return expr

    def _logical(self, expr: ex.Binary) -> Expr:
        left = self._expression(expr.left)
        with self._nested() as needed:
            right = self._expression(expr.right)
        if not needed:
            return expr.rebuilt([left, right])
        truth = self._temporary("truth", binary("!=", left, ZERO), is_constant=False)
        needed.append(st.Assign(truth, binary("!=", right, ZERO), span=expr.span))
        self._out.append(st.If(truth if expr.op == "&&" else negation(truth), tuple(needed), span=expr.span))
        return truth

    def _conditional(self, expr: ex.Conditional) -> Expr:
        test = self._expression(expr.test)
        with self._nested() as before_then:
            then = self._expression(expr.then)
        with self._nested() as before_otherwise:
            otherwise = self._expression(expr.otherwise)
        if not before_then and not before_otherwise:
            is_one_size = expr.span == NOWHERE and then == otherwise
            return then if is_one_size else expr.rebuilt([test, then, otherwise])
        shape: Shape = ()
        if expr.type.size_count:
            test = self._temporary("test", test)
            shape = either(test, self._shape_before(then, before_then), self._shape_before(otherwise, before_otherwise))
        spec = TypeSpec.of(expr.type, tuple(map(self._fixed_size, shape)))
        chosen = self._declare(Decl(self._names.fresh("chosen"), spec, span=expr.span))
        before_then.append(st.Assign(chosen, then, span=expr.span))
        before_otherwise.append(st.Assign(chosen, otherwise, span=expr.span))
        self._out.append(st.If(test, tuple(before_then), tuple(before_otherwise), span=expr.span))
        return chosen

    def _shape_before(self, value: Expr, statements: list[Stmt]) -> Shape:
        """The shape of `value`, without the variables of the statements that compute it."""
        known: dict[str, Expr] = {}
        for stmt in statements:
            if isinstance(stmt, st.Assign) and stmt.place.type == INT and stmt.variable in self._constants:
                known[stmt.variable] = ex.substituted(stmt.value, known)
        shape = tuple(ex.substituted(size, known) for size in self._finder.shape(value))
        is_known = set(st.declared_variables(statements)).isdisjoint(ex.variables(*shape))
        if is_known and all(map(self._is_repeatable, shape)):
            return shape
        hint = "Declare a variable with its size, and assign it with `if` and `else`."
        raise SlicStanError("The size of this side of `?:` is not known until it has run.", value.span, hint=hint)

    def _call(self, call: ex.Call) -> Expr:
        function = self._graph.functions[call.name]
        inlined = self._public is not None and is_inlined(function, self._graph, call.span)
        assigned = st.assigned_variables(function.body) if inlined else set()
        is_read_twice = inlined or bool(self._graph.effects[call.name] & Effect.ADDS_TO_TARGET)
        checks = own_checks(function) if inlined else self._kept.entry_checks.of(call.name)
        checked = set(ex.variables(*st.all_expressions(checks)))
        # An outcome stays as it is written, since later passes look for what a density is of.
        outcome = function.arguments[0] if stem(call.name).endswith(DENSITY_SUFFIXES) else None
        args = []
        for argument, given in zip(function.arguments, call.args, strict=True):
            pin = argument.pin if self._public else None
            with self._drawing_per_run(pin == Level.DATA):
                value = self._expression(given)
            is_assigned = argument.name in assigned
            is_checked = argument.name in checked and not (argument is outcome and self._is_repeatable(value))
            if is_assigned or pin is not None or ((is_read_twice or is_checked) and not is_alias(value)):
                value = self._temporary(argument.name, value, pin, is_constant=not is_assigned)
            args.append(value)
        self._out += [with_sizes(check, self._finder) for check in at_call(checks, function, args, call.span)]
        with self._drawing_per_run(function.pin == Level.DATA):
            result = self._inline(function, args, call.span) if inlined else self._kept_call(call, args)
        if function.pin is not None and self._public and result.type != VOID:
            return self._temporary(stem(function.name), result, function.pin)
        return result

    def _solver_call(self, call: ex.Call, callback: ex.FunctionName) -> Expr:
        """Elaborates a solver's call. Arguments that it only passes on are checked once here, not at each step."""
        function, passed_on = self._graph.functions[callback.name], arguments_passed_on(call)
        names = [function.arguments[at].name for at in passed_on]
        checks = [c for c in self._kept.entry_checks.of(callback.name) if {*names} >= {*ex.variables(*c.expressions())}]
        self._kept.request_for_solver(callback, checks)
        checked = set(ex.variables(*st.all_expressions(checks)))
        own, passed = [self._expression(arg) for arg in call.args[1 : -len(names)]], {}
        for name, arg in zip(names, passed_on.values(), strict=True):
            value = self._expression(arg)
            passed[name] = self._temporary(name, value) if name in checked and not is_alias(value) else value
        args = [passed.get(argument.name, callback) for argument in function.arguments]
        self._out += [with_sizes(check, self._finder) for check in at_call(checks, function, args, call.span)]
        return call.rebuilt([callback, *own, *passed.values()])

    def _kept_call(self, call: ex.Call, args: list[Expr]) -> Expr:
        if terms := self._kept.request(call.name):
            self._out.append(st.AddTarget(call_of(terms, *args), span=call.span))
        return self._marked(call.rebuilt(args))

    def _inline(self, function: Function, args: list[Expr], span: Span) -> Expr:
        function, caller = as_called(function, span), self._frame
        values = {argument.name: value for argument, value in zip(function.arguments, args, strict=True)}
        data = {name for name, value in values.items() if self._inputs.issuperset(ex.variables(value))}
        needs_shape = function.result.size_count and returns_early(function)
        shape = exact_shape(function, self._graph.functions, data) if needs_shape else None
        body, result = with_one_exit(function, self._names, self._graph.functions, shape)
        assumed = result if needs_shape and not shape else None
        self._frame = _Frame(values, (*caller.path, span), stem(function.name), assumed=assumed)
        result = self._scope(body, result)
        self._frame = caller
        return result or Expr(type=VOID)


def _is_needless_size_check(stmt: st.If, test: Expr) -> bool:
    """Whether it only rejects two sizes that differ, and in `test` they have turned out to be spelt alike."""
    match stmt, test:
        case st.If(ex.Binary("!="), (st.Message(),), ()), ex.Binary(_, first, second):
            return first == second and first.type == INT
    return False
