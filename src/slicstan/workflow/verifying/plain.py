"""A fit's program with no rewrite, and the fit's draws of its unknowns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.analysis.terms import Terms
from slicstan.data.inputs import saved_inputs
from slicstan.engines.base import Array
from slicstan.engines.preflight import Preflight
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.passes.bounds import infer_bounds
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Compiled, compile_source, specialised, with_stan
from slicstan.results.fit_data import FitData
from slicstan.sampling.fitting import recompiled
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import Level
from slicstan.types.build import indexed
from slicstan.types.distributions import DISTRIBUTIONS
from slicstan.variants.missing import Imputation
from slicstan.workflow.generative import GenerativeModel


class DoesNotApply(Exception):
    """Nothing can be tested. The message says why."""


class Unknown(NamedTuple):
    """A parameter, or an input with missing values."""

    name: str
    shape: tuple[int, ...]
    """As the fit shows it."""
    places: Array
    """Of the unknown elements, in the flattened variable."""
    draws: Array
    """A row for each draw, and a column for each of those elements."""


class PlainProgram:
    def __init__(self, fit: FitData) -> None:
        self.fit, self.count = fit, fit.chains * fit.draws
        self.model = GenerativeModel(recompiled(fit._origin, is_draft=True))
        self.inputs = saved_inputs(self.model.compiled, fit._origin.inputs)
        self.shapes = self.model.shapes(self.inputs.values)
        self.shapes |= {name: missing.shape for name, missing in self.inputs.missing.items()}
        self.names = [name for name, shape in self.shapes.items() if prod(shape)]
        """Of the unknowns that have elements."""
        self.imputed: dict[str, str] = {}
        """For each parameter of `marginal` that holds missing values, the name of their input."""

    def require_testable(self) -> None:
        flow = self.model.flow
        if not self.names:
            raise DoesNotApply("the program has no parameters")
        if any(node.draws_per_run for node in needed_by(node for node in flow.statements if node.is_density)):
            raise DoesNotApply("the model depends on random numbers that were drawn once in the run")
        for name in self.names:
            spec = self.model.unknowns[name].spec if name in self.model.unknowns else TypeSpec("real")
            if spec.members or spec.type.is_complex:
                raise DoesNotApply(f"`{name}` is complex, or an array of tuples")
        if dropped := [f"`{name}`" for name in self.names if name not in self.fit._outputs]:
            raise DoesNotApply(f"the fit did not keep {', '.join(dropped)}, so sample without `only`")

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        found = {}
        for name in self.names:
            values, missing = self.fit._outputs[name], self.inputs.missing.get(name)
            places = np.arange(prod(values.shape[2:])) if missing is None else np.flatnonzero(missing)
            draws = values.reshape(self.count, -1)
            found[name] = Unknown(name, values.shape[2:], places, draws if missing is None else draws[:, places])
        return found

    def element_names(self, unknown: Unknown) -> list[str]:
        return self.fit._origin.element_names(unknown.name, unknown.shape, unknown.places)

    def is_angle(self, name: str) -> bool:
        variable = self.model.unknowns[name].name if name in self.model.unknowns else ""
        families = [DISTRIBUTIONS.get(term.family) for term in Terms(self.model.flow).densities(variable)]
        return any(family.is_circular for family in families if family)

    def marginal(self) -> tuple[Compiled, dict[str, Value]]:
        """The program of `-O0`, in which integers are summed out, without its generated quantities. Also its inputs."""
        compiled, given = self.model.compiled, self.inputs
        counts = {
            name: mask for name, mask in given.missing.items() if np.asarray(given.values[name]).dtype.kind == "i"
        }
        imputation, inputs = Imputation(given.values, counts, given.missing_error), dict[str, Value]()

        def variant(body: Body, context: Context) -> Body:
            body = imputation(body, context) if counts else body
            inputs.update(imputation.inputs)
            return self._with_missing_reals(unpinned(body), context, given.missing.keys() - counts.keys(), inputs)

        try:
            draft = compile_source(compiled.source, replace(compiled.options, optimize=False), variant, is_draft=True)
            program = specialised(draft, DataFacts(inputs))
            program = with_stan(program, program.stan._replace(generated_quantities=()))
            Preflight(program, inputs).require_within_limits()
        except SlicStanError as error:
            raise DoesNotApply(f"the plain program cannot run ({error.cause.rstrip('.')})") from None
        return program, inputs

    def _with_missing_reals(self, body: Body, context: Context, names: set[str], inputs: dict[str, Value]) -> Body:
        """Each missing value is a parameter from the start, in the order of the input's elements."""
        if not names:
            return body

        def is_imputed(stmt: Stmt) -> bool:
            return isinstance(stmt, Decl) and stmt.role == Role.INPUT and stem(stmt.name) in names

        def fresh(title: str) -> str:
            return context.names.fresh(first_free(title, {*inputs, *map(stem, specs), *self.imputed}))

        def as_parameter(stmt: Stmt) -> Body:
            is_freed = isinstance(stmt, Decl) and is_imputed(stmt)
            return (replace(stmt, role=Role.PARAMETER, pin=None) if isinstance(stmt, Decl) and is_freed else stmt,)

        def filled(stmt: Stmt) -> Body:
            if not (isinstance(stmt, Decl) and is_imputed(stmt)):
                return (stmt,)
            name, shape, code = stem(stmt.name), stmt.spec.shape, context.writer(stmt.span)
            given = replace(stmt, scope=Scope.COMPILER)
            observed = given.changed(fresh(f"{name}_given"), stmt.spec.unconstrained())
            mask = given.changed(fresh(f"{name}_is_unknown"), TypeSpec("int", array_sizes=shape))
            inputs[stem(observed.name)], inputs[stem(mask.name)] = inputs.pop(name), self.inputs.missing[name] * 1
            code.add([observed, mask, Decl(stmt.name, observed.spec, scope=Scope.LOCAL, span=stmt.span)])
            code.assign(stmt.var, observed.var)
            with code.each_element(shape) as indices, code.when(indexed(mask.var, *indices)):
                limits = [
                    (side, indexed(at, *indices) if at.type.axes else at) for side, at in specs[stmt.name].modifiers
                ]
                spec = TypeSpec("real", modifiers=tuple(limits))
                value = Decl(fresh(f"{name}_unknown"), spec, role=Role.PARAMETER, is_constant=True, span=stmt.span)
                code.add([value])
                code.assign(indexed(stmt.var, *indices), value.var)
            self.imputed[stem(value.name)] = name
            return code.body

        probe = with_direct_terms(st.rewrite_statements(body, as_parameter), context)
        bounded = st.walk(infer_bounds(probe, replace(context, decisions=[])))
        specs = {stmt.name: stmt.spec for stmt in bounded if isinstance(stmt, Decl)}
        return st.rewrite_statements(body, filled)


def unpinned(body: Body) -> Body:
    """A parameter that is pinned to `genquant` has a density like any other. Nothing is printed."""

    def freed(stmt: Stmt) -> Body:
        if isinstance(stmt, st.Message) and stmt.keyword == "print":
            return ()
        return (replace(stmt, pin=None) if isinstance(stmt, Decl) and stmt.pin == Level.GENQUANT else stmt,)

    return st.rewrite_statements(body, freed)
