"""Resolves the names in an expression and gives each node its base type."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce

from slicstan.errors import Note, SlicStanError, did_you_mean
from slicstan.limits import DIMENSIONS, TUPLE_SIZE
from slicstan.source import Span
from slicstan.syntax import bugs
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VOID, Type, tuple_of
from slicstan.types.build import indexed_type
from slicstan.types.conversions import convert
from slicstan.types.jacobians import jacobian_function
from slicstan.types.laplace import check_laplace, is_laplace
from slicstan.types.overloads import Signature, best_matches, mismatch, resolve_builtin, type_binary, type_unary
from slicstan.types.scopes import Scopes
from slicstan.types.signatures import DENSITY_SUFFIXES, builtin_names, overloads, promotes
from slicstan.types.solvers import check_solver, is_solver

_TRUTH_VALUES = {"true": "1", "false": "0"}
_NAMES_ELSEWHERE = {
    "gaussian": "normal",
    "laplace": "double_exponential",
    "t": "student_t",
    "half_normal": "normal",
    "half_cauchy": "cauchy",
    "negative_binomial": "neg_binomial_2",
    "ln": "log",
    "length": "size",
    "len": "size",
    "fabs": "abs",
    "sigmoid": "inv_logit",
    "var": "variance",
}


class RealCondition(SlicStanError):
    """Old versions of Stan allowed it, so `from-stan` mends it."""


class ExpressionChecker:
    def __init__(
        self,
        scopes: Scopes,
        functions: Mapping[str, Mapping[Signature, Function]],
        elsewhere: Mapping[str, Span],
        define: Callable[[Function, tuple[Expr, ...], Span], ex.Call],
    ) -> None:
        """`elsewhere` says where the main program declares each name, for the message when one is out of sight.

        `define` adds a function to the program, and gives a call of it.
        """
        self._define = define
        self._scopes = scopes
        self._functions = functions
        self._elsewhere = elsewhere
        self.in_function = False
        self.crossed: list[ex.Index] = []
        """Each indexing so far by several arrays, such as `effect[a, b]`."""

    def check(self, expr: Expr) -> Expr:
        match expr:
            case ex.Var(name):
                if name in _TRUTH_VALUES:
                    return ex.Literal(_TRUTH_VALUES[name], type=INT, span=expr.span)
                symbol = self._scopes.visible.get(name)
                if symbol is None:
                    raise self._undeclared(expr)
                symbol.is_used = True
                return ex.Var(symbol.unique_name, type=symbol.type, span=expr.span)
            case ex.Binary(op, left, right):
                return type_binary(op, self.check(left), self.check(right), expr.span)
            case ex.Index():
                return self._index(expr)
            case ex.Call():
                checked = self.call(expr)
                if checked.type == VOID:
                    raise SlicStanError(f"`{expr.name}` is `void`, so it has no value to use.", expr.span)
                return checked
            case ex.Unary(op, operand):
                return type_unary(op, self.check(operand), expr.span)
            case ex.Conditional(test, then, otherwise):
                test = self.condition(test)
                arms = _unified([self.check(then), self.check(otherwise)], "The two sides of `?:`", expr.span)
                return ex.Conditional(test, *arms, type=arms[0].type, span=expr.span)
            case ex.RowLiteral(items) | ex.ArrayLiteral(items):
                return _container(expr, [self.check(item) for item in items])
            case ex.TupleLiteral(items):
                items = tuple([self.check(item) for item in items])
                whole = tuple_of(item.type for item in items)
                TUPLE_SIZE.require(whole.member_count, "This tuple", expr.span)
                return ex.TupleLiteral(items, type=whole, span=expr.span)
            case ex.Member(base, number):
                base = self.check(base)
                if base.type.rank or not 1 <= number <= len(base.type.members):
                    raise SlicStanError(f"`{base.type}` has no member {number}.", expr.span)
                return ex.Member(base, number, type=base.type.members[number - 1], span=expr.span)
        return expr

    def expect(self, expr: Expr, wanted: Type, what: str) -> Expr:
        return expected(self.check(expr), wanted, what)

    def condition(self, expr: Expr) -> Expr:
        checked = self.check(expr)
        if checked.type != INT:
            hint = "Compare it with something, as in `x > 0`."
            fault = RealCondition if checked.type == REAL else SlicStanError
            raise fault(f"A condition is true or false, but this is `{checked.type}`.", expr.span, hint=hint)
        return checked

    def call(self, call: ex.Call) -> ex.Call:
        name = _with_constants(call.name)
        if is_solver(name) and name not in self._functions:
            return check_solver(call, self.check, self._named_function)
        if is_laplace(name) and name not in self._functions:
            return check_laplace(name, call, self.check, self._named_function)
        if not self._is_function(name):
            raise self._unknown_function(call)
        checked = self._resolve(name, call, [self.check(arg) for arg in call.args], skip=0)
        if name.endswith("_jacobian") and not checked.is_user:
            return self._define(jacobian_function(checked), checked.args, call.span)
        return checked

    def _named_function(self, arg: Expr) -> list[Function]:
        name = _with_constants(arg.name) if isinstance(arg, ex.Var) else ""
        if name not in self._functions:
            hint = did_you_mean(name, self._functions)
            raise SlicStanError("This must be the name of one of the program's functions.", arg.span, hint=hint)
        return list(self._functions[name].values())

    def truncated(self, density: ex.Call, lower: Expr | None, upper: Expr | None) -> ex.Truncated:
        """From checked parts."""
        wanted = INT if density.args[0].type.kind == "int" and stem(density.name).endswith("_lpmf") else REAL
        lower, upper = (end and expected(end, wanted, "A limit of truncation") for end in (lower, upper))
        name, span = stem(density.name).rpartition("_")[0], density.span
        if density.args[0].type.axes > 1:
            raise SlicStanError(f"`{name}` cannot be truncated: its outcome is `{density.args[0].type}`.", span)
        for end, suffix in ((lower, "_lcdf" if upper else "_lccdf"), (upper, "_lcdf")):
            if end:
                if not self._is_function(name + suffix):
                    raise SlicStanError(f"`{name}` cannot be truncated without a function `{name}{suffix}`.", span)
                self._resolve(name + suffix, replace(density, name=name + suffix), [end, *density.args[1:]], skip=0)
        return ex.Truncated(density, lower, upper, type=REAL, span=span)

    def tail(self, density: ex.Call, suffix: str) -> ex.Call | None:
        """The `lcdf` or `lccdf` that goes with a checked density, if there is such a function."""
        name = f"{stem(density.name).rpartition('_')[0]}_{suffix}"
        if not (name in self._functions if density.is_user else self._is_function(name)):
            return None
        tail = self._resolve(name, replace(density, name=name), list(density.args), skip=0)
        return tail if tail.is_user or not density.is_user else None

    def laplace(self, call: ex.Call) -> ex.Call | None:
        """What `y ~ d(...)` stands for, if `d` is one of Stan's embedded Laplace approximations."""
        name = call.name + "_lpmf"
        is_stans = is_laplace(name) and name not in self._functions
        return check_laplace(name, call, self.check, self._named_function) if is_stans else None

    def require_distribution(self, call: ex.Call) -> None:
        if not any(self._is_function(call.name + suffix) for suffix in DENSITY_SUFFIXES):
            known = [name[:-5] for name in (*builtin_names(), *self._functions) if name.endswith(DENSITY_SUFFIXES)]
            span = call.span._replace(end=call.span.start + len(call.name))
            hint = bugs.distribution_hint(call.name) or _suggestion(call.name, known)
            hint = hint or f"To define it, write a function `{call.name}_lpdf`."
            raise SlicStanError(f"There is no distribution called `{call.name}`.", span, hint=hint)

    def own_densities(self, name: str) -> dict[Signature, Function]:
        return {**self._functions.get(f"{name}_lpdf", {}), **self._functions.get(f"{name}_lpmf", {})}

    def density(self, call: ex.Call, args: list[Expr]) -> ex.Call:
        """The call that `y ~ d(...)` stands for, given its checked arguments."""
        names = [call.name + suffix for suffix in DENSITY_SUFFIXES if self._is_function(call.name + suffix)]
        return self._resolve(names[-1] if args[0].type.kind == "int" else names[0], call, args, skip=1)

    def _is_function(self, name: str) -> bool:
        return name in self._functions or name in builtin_names()

    def _resolve(self, name: str, call: ex.Call, args: list[Expr], skip: int) -> ex.Call:
        own = self._functions.get(name, {})
        builtin = resolve_builtin(name, args)
        # The user's function wins over a built-in one, unless only the built-in fits exactly.
        given = tuple([arg.type for arg in args])
        if own and (given in own or given not in overloads(name)) and (matches := best_matches(own, args)):
            if len(matches) > 1:
                notes = [Note(own[signature].span, "it could mean this one:") for signature, _ in matches]
                raise SlicStanError(f"This call of `{name}` fits several definitions.", call.span, notes=notes)
            function = own[matches[0][0]]
            return ex.Call(function.name, matches[0][1], True, type=function.result, span=call.span)
        if builtin:
            return ex.Call(name, builtin[1], type=builtin[0], span=call.span)
        if not own and not overloads(name):
            raise SlicStanError(f"Stan's function `{name}` is not supported yet.", call.span)
        raise mismatch(call.name, [*own, *overloads(name)], args, call.span, skip)

    def _index(self, expr: ex.Index) -> Expr:
        base = self.check(expr.base)
        indices = [self._one_index(index) for index in expr.indices]
        if len(indices) > base.type.axes:
            has = f"takes at most {base.type.axes}" if base.type.axes else "takes none"
            cause = f"`{expr.base.span.text}` is `{base.type}` and {has}, but here it has"
            raise SlicStanError(f"{cause} {len(indices)} {'indices' if indices[1:] else 'index'}.", expr.span)
        result = indexed_type(base.type, [index.type.is_scalar for index in indices])
        if sum(index.type.axes and not isinstance(index, ex.Range) for index in indices) > 1:
            self.crossed.append(expr)
        return ex.Index(base, (), type=result, span=expr.span).rebuilt([base, *indices])

    def crossing_hint(self, span: Span) -> str:
        """For a fault in an expression that has `effect[a, b]`, where most likely one element for each row is meant."""
        for expr in self.crossed:
            if expr.span.source is span.source and span.start <= expr.span.start and expr.span.end <= span.end:
                args = ", ".join(part.span.text or ":" for part in expr.children())
                meant = f"For one element in each row, write `import factors;` and `interaction({args})`."
                return f"`{expr.span.text}` pairs every element of one index with every element of the other. {meant}"
        return ""

    def _one_index(self, index: Expr) -> Expr:
        if isinstance(index, ex.Range):
            first, last = (end and self.expect(end, INT, "An index") for end in (index.first, index.last))
            return ex.Range(first, last, type=INT.array(), span=index.span)
        checked = self.check(index)
        return expected(checked, INT.array() if checked.type.axes else INT, "An index")

    def _undeclared(self, var: ex.Var) -> SlicStanError:
        name = var.name
        if name in self._elsewhere:
            if self.in_function:
                hint = "A function sees only its arguments and its own variables: pass it as an argument."
            elif self._elsewhere[name].start >= var.span.start:
                hint = "Declare it before this use."
            else:
                hint = "A variable lives until the end of its braces: declare it outside them."
            notes = [Note(self._elsewhere[name], "it is declared here:")]
            return SlicStanError(f"`{name}` is not known at this point.", var.span, hint=hint, notes=notes)
        hint = did_you_mean(name, self._scopes.visible)
        if not hint and () in overloads(name):
            hint = f"Did you mean `{name}()`?"
        hint = hint or f"Declare it first: `data real {name};` for an input, or `real {name};` for a parameter."
        return SlicStanError(f"`{name}` is not declared.", var.span, hint=hint)

    def _unknown_function(self, call: ex.Call) -> SlicStanError:
        foreign = bugs.function_hint(call.name)
        hint = foreign or _suggestion(call.name, [*builtin_names(), *self._functions])
        for suffix in DENSITY_SUFFIXES:
            if self._is_function(call.name + suffix):
                hint = f"It is a distribution: write `x ~ {call.name}(...)`, or call `{call.name}{suffix}`."
        if call.name in self._scopes.visible:
            hint = f"`{call.name}` is a variable: index it with `[...]`, or multiply with `*`."
            hint += f" For the function of BUGS or R: {foreign}" if foreign else ""
        span = call.span._replace(end=call.span.start + len(call.name))
        return SlicStanError(f"There is no function called `{call.name}`.", span, hint=hint)


def expected(expr: Expr, wanted: Type, what: str) -> Expr:
    """`expr` as the wanted type."""
    if conversion := convert(expr, wanted):
        return conversion[1]
    hint = ""
    if wanted.kind == "int" and expr.type.axes == wanted.axes:
        hint = "A real number does not turn into an int: keep to ints, or declare the variable `real`."
    elif expr.type.is_scalar and wanted.axes:
        hint = f"To repeat one value, use `rep_{'array' if wanted.rank else wanted.kind}`."
    elif not wanted.rank and not expr.type.rank and wanted.axes == expr.type.axes == 1:
        hint = "Transpose it with `'`."
    raise SlicStanError(f"{what} must be `{wanted}`, but this is `{expr.type}`.", expr.span, hint=hint)


def _with_constants(name: str) -> str:
    """`_lupdf` may leave constants out, and the semantics keeps them."""
    return name[:-4] + name[-3:] if name.endswith(("_lupdf", "_lupmf")) else name


def _suggestion(name: str, known: list[str]) -> str:
    meant = _NAMES_ELSEWHERE.get(name.lower())
    return f"Did you mean `{meant}`?" if meant in known else did_you_mean(name, known)


def _container(literal: Expr, items: list[Expr]) -> Expr:
    if isinstance(literal, ex.RowLiteral):
        is_complex = any(item.type.is_complex for item in items)
        for parts, whole in (((INT, REAL), ROW_VECTOR), ((ROW_VECTOR,), MATRIX)):
            if all(item.type.as_real in parts for item in items):
                return ex.RowLiteral(tuple(items), type=whole.as_complex if is_complex else whole, span=literal.span)
    items = _unified(items, "The elements of an array", literal.span)
    DIMENSIONS.require(items[0].type.rank + 1, "This array", literal.span)
    return ex.ArrayLiteral(tuple(items), type=items[0].type.array(), span=literal.span)


def _widest(first: Type, second: Type) -> Type:
    if first.members and len(first.members) == len(second.members):
        return first._replace(members=tuple(map(_widest, first.members, second.members)))
    return second if promotes(first, second) else first


def _unified(items: list[Expr], what: str, span: Span) -> list[Expr]:
    """The items as the one type that takes them all most cheaply."""
    types = list(dict.fromkeys(item.type for item in items))
    if len(types) == 1:
        return items
    widened = [REAL.array(option.rank) for option in types if option.kind == "int"] + [reduce(_widest, types)]
    if matches := best_matches([(option,) * len(items) for option in (*types, *widened)], items):
        return list(matches[0][1])
    raise SlicStanError(f"{what} must have one type, but they are `{types[0]}` and `{types[1]}`.", span)
