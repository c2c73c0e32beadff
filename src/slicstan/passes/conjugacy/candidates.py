"""The parameters in which, for all that the text shows, the density may be quadratic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from slicstan.analysis.dataflow import Node, closure, needed_by
from slicstan.analysis.effects import Effect
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.terms import Form, Term
from slicstan.passes.conjugacy.cost_model import Sizes
from slicstan.passes.conjugacy.plates import Densities, is_free
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax.expressions import Call, calls_in, variables
from slicstan.syntax.statements import Decl, If, all_expressions
from slicstan.syntax.types import Level

NORMALS = ("normal", "std_normal", "normal_id_glm", "lognormal", "multi_normal", "multi_normal_cholesky")
_FEWEST_LATENTS, _FEWEST_BOUNDED = 6, 20


class Candidates:
    def __init__(self, densities: Densities, data_facts: DataFacts) -> None:
        self.densities, self._terms = densities, densities.context.terms(densities.flow)
        self._sizes, self._may_relax_bounds = Sizes(densities.flow, data_facts), data_facts.may_relax_bounds

    @cached_property
    def names(self) -> list[str]:
        densities, in_scales = self.densities, set[str | None]()
        for term in self._terms.rows:
            if term.call and term.family in NORMALS and term.family != "std_normal" and not term.node.parent:
                in_scales |= {node.variable for node in needed_by(term.node.reads(term.call.args[-1]))}
        names = [name for name, decl in densities.parameters.items() if name not in in_scales and self._may_be(decl)]
        return self.observed([name for name in names if all(map(self._may_be_normal, densities.reading(name)))])

    def observed(self, names: Sequence[str]) -> list[str]:
        """Those that share densities with a normal likelihood. None if they are too few to trouble a tuned sampler."""
        parts = list(self.densities.linked(names))
        found = [name for part in parts if any(map(self._is_in_likelihood, part)) for name in part]
        count = self._sizes.of_all(found)
        is_few = self._sizes.is_tuned and count is not None and count < _FEWEST_LATENTS
        return [] if is_few else [name for name in names if name in found]

    def _is_in_likelihood(self, name: str) -> bool:
        return any(
            self._is_likelihood(term) for node in self.densities.reading(name) for term in self._terms.added_at(node)
        )

    def _is_likelihood(self, term: Term) -> bool:
        if term.variable in self.densities.parameters:
            return False
        if term.call and not term.call.is_user:
            # As in `residual ~ normal(0, s)`, the data may be one step away.
            values = term.node.reads(term.call.args[0])
            values += [read for value in values if value.whole_value for read in value.reads(value.whole_value)]
            of_reals = [value for value in values if not self._is_int(value.variable)] or values
            is_known = not variables(term.call.args[0]) or any(value.level == Level.DATA for value in of_reals)
            return term.family in NORMALS and is_known
        written = [
            term.value,
            *all_expressions(node.stmt for node in needed_by(term.reads) if node.stmt and node.variable),
        ]
        return any(
            call.name.removesuffix("_lpdf") in NORMALS for call in closure(calls_in(*written), self._calls_within)
        )

    def _is_int(self, name: str | None) -> bool:
        decl = self.densities.flow.decls.get(name or "")
        return not decl or decl.spec.type.has_int

    def _calls_within(self, call: Call) -> list[Call]:
        return calls_in(*all_expressions(self.densities.context.functions[call.name].body)) if call.is_user else []

    def _may_be(self, decl: Decl) -> bool:
        if is_free(decl) or decl.pin or decl.spec.is_structured:
            return is_free(decl) or (decl.spec.keyword == "sum_to_zero_vector" and not decl.pin)
        is_real = is_free(replace(decl, spec=decl.spec.unconstrained()))
        is_long = (self._sizes.of_variable(decl.name) or 0) >= _FEWEST_BOUNDED
        return (
            self._may_relax_bounds and is_real and is_long and all(map(self.densities.facts.is_data, decl.spec.limits))
        )

    def _may_be_normal(self, node: Node) -> bool:
        if not (node.is_density and is_data_controlled(node) and node.level == Level.MODEL):
            return False
        rows = self._terms.added_at(node)
        built_in = [term for term in rows if len(rows) == 1 and term.call and not term.call.is_user]
        is_other = any(term.family not in NORMALS or term.form == Form.TAIL or term.truncated for term in built_in)
        may_not_run = any(isinstance(outer.stmt, If) for outer in node.ancestors())
        return not node.effect & (Effect.DRAWS | Effect.PRINTS) and (may_not_run or not is_other)
