"""Writes the code that replaces some terms of the density."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from slicstan.analysis.dataflow import Node
from slicstan.analysis.domains import can_fail
from slicstan.analysis.effects import expression_effect
from slicstan.analysis.formula import NoFormula, Passing, Sum, Within, mentions, varies
from slicstan.analysis.invariance import safe_size
from slicstan.analysis.linear import element_count, flat_position
from slicstan.lowering.context import call_of
from slicstan.passes.conjugacy.plates import Densities
from slicstan.passes.conjugacy.stan_functions import TRIANGULAR_FACTOR, StanFunction
from slicstan.passes.staging import RepeatedDraw, Stages
from slicstan.source import Span, commented
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Text, Var, subexpressions, variables
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Stmt
from slicstan.syntax.types import INT, ROW_VECTOR, VECTOR, Type
from slicstan.types.build import ONE, ZERO, call, constant, indexed, negation

CANNOT_EMIT = RepeatedDraw, NoFormula
"""The errors that can stop a rewrite while it writes code. It then leaves the program as it was."""
_FEWEST_STATEMENTS = 6
"""For a function to be worth its signature. A declaration and its value count as two."""


class Emitter:
    def __init__(
        self, densities: Densities, late: Collection[str], spent: Iterable[Node] = (), *, is_for_readers: bool = False
    ) -> None:
        """The new code gives values to the parameters `late`. It replaces the statements that read them, and `spent`.

        Code for readers is split into more functions. The engine would only inline them, which takes time.
        """
        self._is_for_readers = is_for_readers
        self.facts, self.context = densities.facts, densities.context
        self.spent = {node for name in late for node in densities.reading(name)}.union(spent)
        self.stages = Stages(densities.flow, self.context, late, self.spent)
        self.code, self._ahead = self.context.writer(), self.context.writer()
        self._positions: dict[Expr, Expr] = {}
        self._unknowns = set(self.facts.unknowns)
        self._definitions: dict[str, Decl] = {}
        """The variables that `named` has made. Each is assigned once."""
        self._headers: list[st.Header] = []
        self._functions: dict[object, Function] = {}
        self.tables: dict[str, object] = {}
        """The new inputs, by public name."""

    def start(self, span: Span, comment: str) -> None:
        """The code that follows replaces the statement at `span`, and has this comment in each block."""
        self.code.span = self._ahead.span = commented(span, comment)

    @contextmanager
    def section(self, comment: str) -> Iterator[None]:
        """Adds a comment to the code that is written inside."""
        outer, self.code.span = self.code.span, commented(self.code.span, comment)
        yield
        self.code.span = outer

    def assembled(self) -> Body:
        return *self.stages.assembled((*self._ahead.body, *self.code.body)), *self._headers

    def parameter(self, name: str, size: Expr) -> Expr:
        """A new vector for HMC to move."""
        spec, span = TypeSpec("vector", (size,)), self.code.span
        decl = Decl(self.context.names.fresh(name), spec, role=st.Role.PARAMETER, is_constant=True, span=span)
        self._headers.append(st.Header(decl, span=span))
        return decl.var

    def table(self, name: str, spec: TypeSpec, values: object) -> Expr:
        """A new input."""
        public = f"latents.{name}{len(self.tables) + 1}"
        decl = Decl(self.context.names.fresh(public), spec, role=st.Role.INPUT, is_constant=True, span=self.code.span)
        self._headers.append(st.Header(decl, span=self.code.span))
        self.tables[public] = values
        return decl.var

    def expression(self, text: str, /, **bound: Expr) -> Expr:
        return self.code.expression(text, **bound)

    def named(self, name: str, value: Expr, *shape: Expr, is_kept: bool = False) -> Expr:
        """A value that is computed once, in the cheapest block. Unless it is kept, a single use may replace it."""
        if isinstance(value, Var) or constant(value) is not None:
            return value
        scope = st.Scope.LOCAL if is_kept and self._is_for_readers else st.Scope.COMPILER
        decl = Decl(self.context.names.fresh(name), TypeSpec.of(value.type, shape[: value.type.axes]), scope=scope)
        self.code.add([replace(decl, span=self.code.span)])
        self.code.assign(variable := decl.var, value)
        self._definitions[decl.name] = decl
        if not self.looks_fixed(value):
            self._unknowns.add(variable.name)
        return variable

    def looks_fixed(self, value: Expr) -> bool:
        """A guess at whether code reads only data. It may decide speed or layout, but never a result."""
        return not mentions(value, self._unknowns)

    def zeros(self, name: str, *shape: Expr) -> Expr:
        value = call("rep_matrix" if len(shape) > 1 else "rep_vector", ZERO, *shape)
        return self.code.declare(name, TypeSpec.of(value.type, shape), value)

    def require(self, holds: Expr, complaint: str) -> None:
        with self.code.when(negation(holds)):
            self.code.add([st.Message("reject", (Text(complaint),), span=self.code.span)])

    def add_to_target(self, term: Expr) -> None:
        self.code.add([st.AddTarget(term, span=self.code.span)])

    def code_for(self, formula: Expr, values: Mapping[Expr, Expr] | None = None) -> Expr:
        """A formula as code, given its indices and passing values."""
        if isinstance(formula, (Var, Passing)):
            return values.get(formula, formula) if values else formula
        if isinstance(formula, Sum):
            raise NoFormula
        if not isinstance(formula, Within):
            return formula.map(lambda part: self.code_for(part, values))
        if not isinstance(self.facts.within(formula.index, formula.size), Within):
            return self.code_for(formula.index, values)
        return indexed(self.positions(formula.size, values), self.code_for(formula.index, values))

    def positions(self, size: Expr, values: Mapping[Expr, Expr] | None = None) -> Expr:
        """The array from 1 to `size`. Indexing it checks an index."""
        length = safe_size(self.facts.flow, self.code_for(size, values), [])
        counting = self.expression("cumulative_sum(rep_array(1, n))", n=length)
        if can_fail(size) or varies(size, self.facts.axes):
            return counting
        if size not in self._positions:
            self._positions[size] = self._ahead.declare("positions", TypeSpec.of(INT.array(), (length,)), counting)
        return self._positions[size]

    def triangular_factor(self, name: str, rows: Expr, width: Expr) -> Expr:
        """The upper triangle `r` for which `r * v` is as long as `rows * v`, whatever `v`."""
        return self.named(name, self.call(TRIANGULAR_FACTOR, x=rows, n=width), width, width)

    def call(self, function: StanFunction, /, **args: Expr) -> Expr:
        if not (function.statements or self._is_for_readers):
            return self.expression(function.result, **args)
        if (overload := (function, *[arg.type for arg in args.values()])) not in self._functions:
            arguments = {key: Var(self.context.names.fresh(key), type=arg.type) for key, arg in args.items()}
            code = self.context.writer(**arguments)
            code(function.statements)
            result = code.expression(function.result)
            self._functions[overload] = self.context.define(
                function.name, result.type, list(arguments.values()), (*code.body, st.Return(result)), function.comment
            )
        return call_of(self._functions[overload], *args.values())

    def as_function(self, name: str, comment: str, value: Expr, start: int, *, with_data: bool) -> Expr:
        """`value`, as a call of a new function that computes for itself what was named from statement `start` on.

        Unless `with_data`, it takes data as arguments. The original definitions stay for other readers.
        """
        needed, changed, body = dict.fromkeys(_variables(value)), set[str](), list[Stmt]()
        for stmt in reversed(self.code.statements[start:]) if self._is_for_readers else ():
            if isinstance(stmt, st.Assign) and stmt.place in needed and stmt.variable in self._definitions:
                decl = self._definitions[stmt.variable]
                operands = _variables(stmt.value, *decl.expressions())
                if (with_data or not self.looks_fixed(decl.var)) and changed.isdisjoint(variables(*operands)):
                    body[:0] = decl, replace(stmt, span=Span(*stmt.span))
                    del needed[decl.var]
                    needed |= dict.fromkeys(operands)
            changed |= st.assigned_variables([stmt])
        if len(body) < _FEWEST_STATEMENTS:
            return value
        given = sorted(needed, key=lambda var: (self.looks_fixed(var), var.type.axes))
        fresh = {old: self.context.names.fresh(old) for old in (*variables(*given), *st.declared_variables(body))}
        arguments = [Var(fresh[var.name], type=var.type) for var in given]
        statements = st.renamed([*body, st.Return(value)], fresh)
        function = self.context.define(name, value.type, arguments, statements, comment)
        self.context.effects[function.name] = expression_effect(self.context.effects, *st.all_expressions(statements))
        return call_of(function, *given)

    def assign_flat(self, variable: Decl, values: Expr) -> None:
        """Assigns a variable from a vector of its elements, the last index fastest."""
        shape = variable.spec.shape
        if not shape:
            self.code.assign(variable.var, indexed(values, ONE) if values.type.axes else values)
            return
        if len(shape) == 1:
            self.code.assign(variable.var, as_type(values, variable.spec.type))
            return
        flat = self.named(f"{stem(variable.name)}_flat", values, element_count(shape))
        with self.code.each_element(shape) as at:
            self.code.assign(indexed(variable.var, *at), indexed(flat, flat_position(at, shape)))


def as_type(vector: Expr, wanted: Type) -> Expr:
    if wanted == VECTOR:
        return vector
    return call("to_row_vector" if wanted == ROW_VECTOR else "to_array_1d", vector)


def _variables(*roots: Expr) -> list[Var]:
    return [part for part in subexpressions(*roots) if type(part) is Var]


def listed(names: Iterable[str]) -> str:
    *others, last = (f"`{stem(name)}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def integrated_out(names: Iterable[str]) -> str:
    return f"Integrated out of the density, and drawn back exactly: {listed(names)}."


def label(formula: Expr, default: str) -> str:
    """The start of the names of what is computed from a formula: the name of its first variable."""
    return next((stem(name) for name in variables(formula) if stem(name).isidentifier()), default)
