"""Checks base types and scopes.

In the result every variable and function has a unique name, every expression a type, and every
declaration a role. Conversions are explicit, and compound assignments are spelt out.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from slicstan.errors import Note, SlicStanError, raise_all
from slicstan.source import NOWHERE, Source, Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.names import Names, stem
from slicstan.syntax.specs import MODIFIERS, TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Program, Role, Scope, Stmt
from slicstan.syntax.types import INT, MATRIX, REAL, VOID, Level, Type
from slicstan.types.build import ONE, ZERO, binary, call, constant, indexed_type, integer
from slicstan.types.conversions import as_array, is_bracketed
from slicstan.types.distributions import distribution_of
from slicstan.types.expression_checker import ExpressionChecker, expected
from slicstan.types.overloads import Signature, type_binary, type_unary
from slicstan.types.scopes import Scopes
from slicstan.types.signatures import CONDITIONED_SUFFIXES, DENSITY_SUFFIXES
from slicstan.types.tilde import Tilde

_Functions = dict[str, dict[Signature, Function]]
_MOST_ERRORS = 50


def check_types(program: Program, names: Names) -> Program:
    errors: list[SlicStanError] = []
    functions: _Functions = {}
    for function in program.functions:
        try:
            _register(function, functions.setdefault(function.name, {}), names)
        except SlicStanError as error:
            errors.append(error)
    declared = {stmt.name: stmt.span for stmt in list(st.walk(program.body))[::-1] if isinstance(stmt, Decl)}
    main = _Checker(names, functions, declared, errors)
    body, split = main.statements(program.body), main.split_densities
    checked: dict[str, Function] = {}
    in_sight = {source: _defined_in(seen, functions) for source, seen in program.sight.items()}

    def check(function: Function) -> Function:
        visible = in_sight.get(function.span.source)
        checker = _Checker(names, functions, {} if visible else declared, errors, visible=visible)
        function = checker.function(function)
        split.extend(checker.split_densities)
        return function

    # Checking can define more functions: see `_defined_call`.
    while waiting := [f for overloads in functions.values() for f in overloads.values() if f.name not in checked]:
        checked |= {f.name: check(f) for f in waiting}
    raise_all(sorted(errors, key=lambda error: (error.span.source.name, error.span.start)))
    return replace(program, functions=tuple(checked.values()), body=body, split_densities=tuple(split))


def _defined_in(sources: frozenset[Source], functions: _Functions) -> _Functions:
    return {name: each for name, each in functions.items() if any(f.span.source in sources for f in each.values())}


def check_fragment(body: Body, names: Names, given: Mapping[str, Type]) -> tuple[Body, dict[str, str]]:
    """Checks code that the compiler wrote. Also gives the unique name of each given or top-level variable."""
    errors: list[SlicStanError] = []
    checker = _Checker(names, {}, {}, errors, is_generated=True)
    for name, base in given.items():
        checker.scopes.declare(name, base, NOWHERE)
    checked = checker.statements(body)
    assert not errors, str(errors[0])
    return checked, {name: symbol.unique_name for name, symbol in checker.scopes.visible.items()}


def _register(function: Function, overloads: dict[Signature, Function], names: Names) -> None:
    name, signature = function.name, tuple(argument.type for argument in function.arguments)
    if signature in overloads:
        notes = [Note(overloads[signature].span, "it was defined here:")]
        raise SlicStanError(f"`{name}` is already defined for these arguments.", function.span, notes=notes)
    overloads[signature] = replace(function, name=names.fresh(name))
    if VOID in signature:
        raise SlicStanError("An argument cannot be `void`.", function.span)
    if name.endswith(("_lupdf", "_lupmf")):
        raise SlicStanError(f"Define `{name[:-5]}l{name[-3:]}`: `{name}` comes with it.", function.span)
    if name.endswith(CONDITIONED_SUFFIXES) and (function.result != REAL or not signature):
        cause = f"`{name}` is named as a probability function, so it takes the outcome first and returns `real`."
        raise SlicStanError(cause, function.span)
    if name.endswith(DENSITY_SUFFIXES) and _is_discrete(signature[0]) != name.endswith("_lpmf"):
        better = name[:-2] + ("df" if name.endswith("_lpmf") else "mf")
        cause = "An `_lpmf` function is for an int outcome, and an `_lpdf` function for a real one."
        raise SlicStanError(cause, function.span, hint=f"Call it `{better}`.")


def _is_discrete(base: Type) -> bool:
    return all(map(_is_discrete, base.members)) if base.members else base.kind == "int"


class _Checker:
    """Checks the main program or one function."""

    def __init__(
        self,
        names: Names,
        functions: _Functions,
        declared: dict[str, Span],
        errors: list[SlicStanError],
        *,
        is_generated: bool = False,
        visible: _Functions | None = None,
    ) -> None:
        """An imported function can call only the `visible` functions."""
        self._names = names
        self._is_generated = is_generated
        self.scopes = Scopes(names)
        self._expressions = ExpressionChecker(self.scopes, visible or functions, declared, self._defined_call)
        self._functions = functions
        self._errors = errors
        self._function: Function | None = None
        self._loop_depth = 0
        self.split_densities: list[ex.Call] = []

    def function(self, function: Function) -> Function:
        self._function, self._expressions.in_function = function, True
        arguments, checks = [], []
        try:
            for argument in function.arguments:
                spec = argument.constraint and self._argument_constraint(argument, argument.constraint)
                symbol = self.scopes.declare(argument.name, argument.type, argument.span)
                arguments.append(replace(argument, name=symbol.unique_name, constraint=None))
                if spec:
                    value = ex.Var(symbol.unique_name, type=argument.type, span=argument.span)
                    checks.append(st.Check(value, spec, argument.name, function=stem(function.name), span=value.span))
            if function.result != VOID and not st.always_exits(function.body):
                cause = f"`{stem(function.name)}` can reach its end without returning a value."
                raise SlicStanError(cause, function.span, hint="End it with `return`, or declare it `void`.")
        except SlicStanError as error:
            self._errors.append(error)
        return replace(function, arguments=tuple(arguments), body=(*checks, *self.statements(function.body)))

    def _argument_constraint(self, argument: st.Argument, written: TypeSpec) -> TypeSpec:
        try:
            modifiers = self._modifiers(written, argument.type, argument.span)
            for part in ex.subexpressions(*[limit for _, limit in modifiers]):
                is_own = isinstance(part, ex.FunctionName) or (isinstance(part, ex.Call) and part.is_user)
                if is_own or isinstance(part, ex.Target) or (isinstance(part, ex.Call) and part.name.endswith("_rng")):
                    cause = "An argument's bound is made of earlier arguments and of Stan's functions that do not draw."
                    raise SlicStanError(cause, part.span, hint="Pass this value as an earlier argument.")
        except SlicStanError as error:
            # Declare the argument all the same, or each use would be another error.
            self._errors.append(error)
            modifiers = ()
        return replace(written, modifiers=modifiers)

    def statements(self, body: Body) -> Body:
        checked: list[Stmt] = []
        for stmt in body:
            if len(self._errors) >= _MOST_ERRORS:
                break
            try:
                checked.extend(self._statement(stmt))
            except SlicStanError as error:
                self._report(error)
        # Only now are all the uses of this scope's variables known.
        return tuple([self._with_role(stmt) if isinstance(stmt, Decl) else stmt for stmt in checked])

    def _report(self, error: SlicStanError) -> None:
        hint = self._expressions.crossing_hint(error.span)
        is_plain = type(error) is SlicStanError
        self._errors.append(SlicStanError(error.cause, error.span, hint=hint) if hint and is_plain else error)

    def _scope(self, body: Body) -> Body:
        self.scopes.open()
        checked = self.statements(body)
        self.scopes.close()
        return checked

    def _statement(self, stmt: Stmt) -> list[Stmt]:
        expressions, span = self._expressions, stmt.span
        match stmt:
            case Decl():
                return self._declaration(stmt)
            case st.Assign(ex.Target(), value, op):
                return [self._target(expressions.check(value), op, span)]
            case st.Assign(ex.Var("jacobian"), value, "+") if "jacobian" not in self.scopes.visible:
                return [st.AddJacobian(_summable(expressions.check(value)), span=span)]
            case st.Assign(ex.TupleLiteral()):
                return [self._unpack(stmt)]
            case st.Assign():
                return self._assignment(stmt)
            case st.Tilde():
                return self._tilde(stmt)
            case st.If(test, then, otherwise):
                return [st.If(expressions.condition(test), self._scope(then), self._scope(otherwise), span=span)]
            case st.For() | st.ForEach() | st.While():
                return [self._loop(stmt)]
            case st.Block():
                return [replace(stmt, body=self._scope(stmt.body))]
            case st.Jump(keyword) if not self._loop_depth:
                raise SlicStanError(f"`{keyword}` can stand only inside a loop.", span)
            case st.Return():
                return [self._return(stmt)]
            case st.Perform(value):
                performed = expressions.call(value) if isinstance(value, ex.Call) else expressions.check(value)
                if performed.type != VOID:
                    hint = "Assign it to a variable, or add it to the density with `target +=`."
                    raise SlicStanError("This value is computed and then lost.", value.span, hint=hint)
                return [st.Perform(performed, span=span)]
        return [stmt.map(expressions.check)]

    def _tilde(self, stmt: st.Tilde) -> list[Stmt]:
        tilde = Tilde(stmt, self._expressions, self._names, self._defined_call)
        body = tilde.checked()
        self.split_densities += tilde.split
        if modelled := ex.root_variable(tilde.density.args[0]):
            symbol = self.scopes.symbols.get(modelled.name)
            if symbol and not symbol.first_distribution:
                symbol.first_distribution = tilde.density.name
        return [*body]

    def _defined_call(self, function: Function, args: tuple[ex.Expr, ...], span: Span) -> ex.Call:
        signature = tuple(argument.type for argument in function.arguments)
        # Programs cannot call a tail that only censoring supplies, and a function of theirs cannot stand in for it.
        key = "#" * function.name.endswith(("_lcdf", "_lccdf")) + function.name
        if signature not in self._functions.get(key, {}):
            _register(function, self._functions.setdefault(key, {}), self._names)
        name, args = self._functions[key][signature].name, tuple(map(ex.converted, args, signature))
        return ex.Call(name, args, True, type=function.result, span=span)

    def _unpack(self, stmt: st.Assign) -> Stmt:
        value = self._expressions.check(stmt.value)
        self.scopes.open()
        whole = self.scopes.declare("the tuple", value.type, stmt.span)
        assignments: list[st.Assign] = []

        def assign(place: ex.Expr, part: ex.Expr) -> None:
            if not isinstance(place, ex.TupleLiteral):
                *_, assignment = self._assignment(st.Assign(place, part, span=stmt.span))
                assert isinstance(assignment, st.Assign)
                assignments.append(assignment)
                return
            given = self._expressions.check(part).type
            if stmt.op or given.rank or len(given.members) != len(place.items):
                raise SlicStanError(f"`{given}` cannot be unpacked into these {len(place.items)} places.", place.span)
            for number, item in enumerate(place.items, 1):
                assign(item, ex.Member(part, number, span=value.span))

        try:
            assign(stmt.place, ex.Var("the tuple", span=value.span))
        finally:
            self.scopes.close()
        return st.Unpack(value, whole.unique_name, tuple(assignments), span=stmt.span)

    def _declaration(self, decl: Decl) -> list[Stmt]:
        try:
            spec = self._spec(decl.spec, decl.span)
            value = decl.value and self._expressions.expect(decl.value, spec.type, f"The value of `{decl.name}`")
        except SlicStanError as error:
            # Declare it all the same, or each later use would be another error.
            self._report(error)
            spec, value = decl.spec, None
        symbol = self.scopes.declare(decl.name, spec.type, decl.span)
        scope = Scope.FUNCTION if self._function else Scope.TOP if self.scopes.is_outermost else Scope.LOCAL
        checked = Decl(symbol.unique_name, spec, None, decl.role, scope, decl.pin, bool(value), span=decl.span)
        if self._is_generated:
            checked = Decl(symbol.unique_name, spec, span=decl.span)
        if value is None:
            return [checked]
        symbol.assignments, symbol.is_used, symbol.is_first_assigned_whole = 1, True, True
        return [checked, st.Assign(checked.var, value, span=decl.span)]

    def _spec(self, spec: TypeSpec, span: Span) -> TypeSpec:
        expect = self._expressions.expect
        array_sizes = tuple([expect(size, INT, "A size") for size in spec.array_sizes])
        sizes = tuple([expect(size, INT, "A size") for size in spec.sizes])
        modifiers = self._modifiers(spec, spec.type, span)
        members = tuple(self._spec(member, span) for member in spec.members)
        if any(member.keyword == "bool" or member.modifier("states") for member in members):
            raise SlicStanError("In a tuple, write `int` with `lower` and `upper`.", span)
        return TypeSpec(spec.keyword, sizes, array_sizes, modifiers, members, spec.is_factor)

    def _modifiers(self, spec: TypeSpec, base: Type, span: Span) -> tuple[tuple[str, ex.Expr], ...]:
        modifiers = []
        for name, value in spec.modifiers:
            allowed = ("lower", "upper", "states") if base.kind == "int" else MODIFIERS
            if spec.is_structured or spec.keyword == "bool" or base.is_complex or name not in allowed:
                what = "a number of values; write `lower=` or `upper=`" if name == "states" else f"`{name}`"
                raise SlicStanError(f"A `{spec.keyword}` does not take {what}.", span)
            checked = self._expressions.check(value)
            if base.kind == "int" or checked.type.axes:
                is_count = name == "states" or spec.is_factor
                wanted = base if checked.type.axes and not is_count else INT
                checked = expected(checked, wanted, "The number of values" if is_count else f"`{name}`")
            elif checked.type != INT:
                checked = expected(checked, REAL, f"`{name}`")
            modifiers.append((name, checked))
        return tuple(modifiers)

    def _with_role(self, decl: Decl) -> Decl:
        if decl.scope == Scope.COMPILER:
            return decl
        symbol, spec = self.scopes.symbols[decl.name], decl.spec
        if decl.role == Role.INPUT:
            role = Role.ASSIGNED if symbol.is_first_assigned_whole else Role.INPUT
        else:
            role = Role.ASSIGNED if symbol.assignments else Role.INPUT if decl.pin == Level.DATA else Role.PARAMETER
        if spec.is_factor and role != Role.INPUT:
            self._errors.append(_factor_that_is_no_input(decl, role))
        if spec.keyword == "bool":
            limits = () if role == Role.ASSIGNED else (("lower", ZERO), ("upper", ONE))
            spec = replace(spec, keyword="int", modifiers=limits)
        if count := spec.modifier("states"):
            spec = replace(spec, modifiers=_state_limits(count, symbol.first_distribution))
        is_constant = symbol.assignments == (1 if decl.is_constant else 0)
        return Decl(decl.name, spec, None, role, decl.scope, decl.pin, is_constant, span=decl.span)

    def _assignment(self, stmt: st.Assign) -> list[Stmt]:
        root = ex.root_variable(stmt.place)
        if root is None or root.name in ("true", "false"):
            hint = "To give it a distribution, write `~`."
            raise SlicStanError("Only a variable, or a part of one, can be assigned.", stmt.place.span, hint=hint)
        value = self._expressions.check(stmt.value)
        symbol = self.scopes.visible.get(root.name)
        is_first_use = symbol is not None and not symbol.is_used
        place = self._expressions.check(stmt.place)
        assert symbol is not None
        if symbol.is_loop_index:
            cause = f"`{root.name}` is the loop's variable, which cannot be assigned."
            raise SlicStanError(cause, root.span, hint="Copy it into a new variable, and change that.")
        if isinstance(place, ex.Index) and isinstance(place.base, ex.Index):
            raise SlicStanError("A slice cannot be indexed again on the left of `=`.", place.span)
        symbol.assignments += 1
        symbol.is_first_assigned_whole |= is_first_use and stmt.is_whole and not stmt.op
        before: list[Stmt] = []
        if stmt.op:
            place = ex.with_indices(place, lambda index: self._evaluated_once(index, before))
            value = type_binary(stmt.op, place, value, stmt.span)
        value = expected(value, place.type, f"The value of `{stmt.place.span.text}`")
        return [*before, st.Assign(place, value, span=stmt.span)]

    def _evaluated_once(self, index: ex.Expr, before: list[Stmt]) -> ex.Expr:
        """`x[i] += 1` mentions `i` twice once it is spelt out."""
        calls = [node for node in ex.subexpressions(index) if isinstance(node, ex.Call)]
        if not any(node.is_user or node.name.endswith("_rng") for node in calls):
            return index
        if isinstance(index, ex.Range):
            return index.map(lambda end: self._evaluated_once(end, before))
        if index.type != INT:
            hint = "Give the indices a variable of their own first."
            raise SlicStanError("These indices would have to be computed twice.", index.span, hint=hint)
        decl = Decl(self._names.fresh("index"), TypeSpec("int"), is_constant=True, span=index.span)
        before += [decl, st.Assign(decl.var, index, span=index.span)]
        return decl.var

    def _target(self, value: ex.Expr, op: str, span: Span) -> Stmt:
        if op in ("+", "-"):
            return st.AddTarget(_summable(value) if op == "+" else type_unary("-", value, span), span=span)
        if op:
            value = type_binary(op, ex.Target(type=REAL, span=span), value, span)
        value = expected(value, REAL, "`target`")
        added = _added_to_target(value)
        return st.AddTarget(added, span=span) if added else st.SetTarget(value, span=span)

    def _loop(self, loop: st.For | st.ForEach | st.While) -> Stmt:
        expressions = self._expressions
        self.scopes.open()
        self._loop_depth += 1
        try:
            if isinstance(loop, st.While):
                return st.While(expressions.condition(loop.test), body=self.statements(loop.body), span=loop.span)
            if isinstance(loop, st.For):
                first, last = (expressions.expect(end, INT, "A loop's bound") for end in (loop.first, loop.last))
                index = self.scopes.declare(loop.index, INT, loop.span, is_loop_index=True).unique_name
                return st.For(index, first, last, body=self.statements(loop.body), span=loop.span)
            items = expressions.check(loop.items)
            if not items.type.axes:
                raise SlicStanError("A loop runs over a range such as `1:N`, or over an array or vector.", items.span)
            items = call("to_vector", items) if items.type.as_real == MATRIX else items
            items = as_array(items) if is_bracketed(items) else items
            item = self.scopes.declare(loop.item, indexed_type(items.type, [True]), loop.span, is_loop_index=True)
            return st.ForEach(item.unique_name, items, body=self.statements(loop.body), span=loop.span)
        finally:
            self._loop_depth -= 1
            self.scopes.close()

    def _return(self, stmt: st.Return) -> Stmt:
        if self._function is None:
            raise SlicStanError("`return` can stand only inside a function.", stmt.span)
        name, result = stem(self._function.name), self._function.result
        if (stmt.value is None) != (result == VOID):
            needs = "is `void`, so it returns no value" if result == VOID else f"must return `{result}`"
            raise SlicStanError(f"`{name}` {needs}.", stmt.span)
        return stmt.map(lambda value: self._expressions.expect(value, result, f"The result of `{name}`"))


def _factor_that_is_no_input(decl: Decl, role: Role) -> SlicStanError:
    cause = f"Only an input can be a `factor`, but `{stem(decl.name)}` is "
    if role == Role.ASSIGNED:
        return SlicStanError(
            cause + "assigned.", decl.span, hint="Declare it `int`. A copy of a factor keeps its labels."
        )
    hint = "Put `data` before it. An unknown with `J` values is `int<J>`."
    return SlicStanError(cause + "a parameter.", decl.span, hint=hint)


def _summable(value: ex.Expr) -> ex.Expr:
    if value.type.is_complex or value.type.members:
        raise SlicStanError(f"Only real numbers can be added to the density, but this is `{value.type}`.", value.span)
    return value


def _added_to_target(value: ex.Expr) -> ex.Expr | None:
    """The `E` of `target + E`."""
    match value:
        case ex.Binary("+" | "-" as op, ex.Target(), right):
            return right if op == "+" else type_unary("-", right, right.span)
        case ex.Binary("+" | "-" as op, left, right) if added := _added_to_target(left):
            return type_binary(op, added, right, value.span)
    return None


def _state_limits(count: ex.Expr, density: str | None) -> tuple[tuple[str, ex.Expr], ...]:
    """The bounds of `int<count>`."""
    distribution = distribution_of(density or "")
    if distribution is None or distribution.support.lower != 0:
        return ("lower", ONE), ("upper", count)
    known = constant(count)
    return ("lower", ZERO), ("upper", binary("-", count, ONE) if known is None else integer(int(known) - 1))
