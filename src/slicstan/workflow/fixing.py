"""Holds parameters at values in a simulation. They lose their priors, so that they say nothing of their parents."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.lowering.context import Context
from slicstan.outcomes.account import Account
from slicstan.outcomes.probabilities import probabilities_in
from slicstan.outcomes.reads import conditions, sources_of
from slicstan.outcomes.rows import Kind, Row
from slicstan.passes.bounds import infer_bounds
from slicstan.semantics.constraints import violation
from slicstan.semantics.faults import Fault, Rejection, Unsupported
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value, describe_shape
from slicstan.syntax.names import stem
from slicstan.syntax.statements import AddJacobian, Body, Role
from slicstan.types.build import constant
from slicstan.workflow.generative import GenerativeModel, Shape

_MOST_CHECKED_DRAWS = 200
_AS_DENSITY = "Write that prior with the parameter by itself on the left of `~`, and any truncation with `T[,]`."


class Fixing:
    """`decls` has the parameters with the bounds that the compiler infers, and `values` the checked values."""

    def __init__(
        self,
        model: GenerativeModel,
        wishes: Mapping[str, object],
        shapes: Mapping[str, Shape],
        inputs: Mapping[str, Value],
    ) -> None:
        self._model, self._inputs, context = model, inputs, model.new_context()
        only_integers = not model.compiled.options.infer_bounds
        self._flow = context.flow(
            infer_bounds(model.with_unknown(model.outcomes), context, only_integers=only_integers)
        )
        self.decls = {name: self._flow.decls[model.unknowns[name].name] for name in model.parameters}
        self.values = {name: self._checked(name, value, shapes) for name, value in wishes.items()}
        for name in [name for name in self.values if not self._drawn_bounds(name)]:
            if fault := self._violation(name, {}):
                raise SlicStanError(fault, self.decls[name].span, hint="Fix it at a value within its bounds.")

    def _checked(self, name: str, value: object, shapes: Mapping[str, Shape]) -> Array:
        if name not in self.decls:
            hint = did_you_mean(str(name), self.decls) or f"The parameters are {', '.join(self.decls)}."
            raise SlicStanError(f"`{name}` cannot be fixed: it is not a parameter.", hint=hint)
        spec, span, shape = self.decls[name].spec, self.decls[name].span, shapes[name]
        try:
            values = np.asarray(value, float)
            values = np.full(shape, values) if values.ndim == 0 else values
        except (TypeError, ValueError):
            raise SlicStanError(f"`{name}` must be fixed at numbers.", span) from None
        if values.shape not in (shape, (int(np.prod(shape)),) if len(spec.shape) < len(shape) else None):
            cause = f"`{name}` is fixed at {describe_shape(values.shape)}, but must be {describe_shape(shape)}."
            raise SlicStanError(cause, span)
        is_int = spec.type.kind == "int"
        if not np.isfinite(values).all() or (is_int and np.any(values != np.round(values))):
            raise SlicStanError(f"`{name}` must be fixed at {'whole' if is_int else 'finite'} numbers.", span)
        limits = {side: limit for side, bound in spec.modifiers if (limit := constant(bound)) is not None}
        if broken := violation(name, values.reshape(shape), spec.keyword, limits):
            raise SlicStanError(broken, span)
        return values.reshape(shape).astype(int if is_int else float)

    def _drawn_bounds(self, name: str) -> set[str]:
        """The unknowns, not fixed, that a parameter's declaration depends on."""
        needed = [
            self._flow.decls.get(n.variable or "") for n in needed_by([self._flow.declared_at[self.decls[name].name]])
        ]
        return {stem(decl.name) for decl in needed if decl and decl.role == Role.PARAMETER} - self.values.keys()

    def _violation(self, name: str, drawn: Mapping[str, Array]) -> str | None:
        decl = self.decls[name]
        if all(constant(limit) is not None for limit in decl.spec.limits):
            return None
        interpreter = Interpreter(
            self._model.context.functions.values(), Given(self._inputs, {**drawn, **self.values}, {})
        )
        try:
            interpreter.run(self._flow.sliced(needed_by([self._flow.declared_at[decl.name]])))
        except Rejection as rejection:
            return rejection.cause
        except (Fault, Unsupported):
            pass  # The simulation meets a fault itself, and explains it.
        return None

    def warn_of_drawn_bounds(self, outputs: Mapping[str, Array]) -> None:
        """A bound that is drawn keeps its prior, and so may fall on the wrong side of the fixed value."""
        for name in self.values:
            parents = sorted(self._drawn_bounds(name))
            for at in range(min(_MOST_CHECKED_DRAWS, outputs[name].shape[1])) if parents else ():
                if fault := self._violation(name, {each: outputs[each][0, at] for each in parents if each in outputs}):
                    warn(f"In some draws the fixed `{name}` is outside its bounds. {fault} Fix `{parents[0]}` too.")
                    break

    def without_priors(self, context: Context) -> Body:
        """The generative form, without the terms of the fixed parameters' priors that are no `~` on them."""
        model = self._model
        own = [row for row in model.account.rows if row.kind == Kind.PRIOR and self._fixed(row)]
        self._require_whole(model.account, own)
        if all(_is_direct(row, model.account) for row in own):
            return model.body
        account = Account(model.body, context)
        gone = {row.node for row in account.rows if row.kind == Kind.PRIOR and self._fixed(row)}
        return account.flow.rewritten(lambda node, stmt: () if node in gone else (stmt,))

    def _fixed(self, row: Row) -> list[str]:
        return [stem(name) for name in row.variables if stem(name) in self.values]

    def _require_whole(self, account: Account, own: list[Row]) -> None:
        """That these terms are the priors of the fixed parameters, whole, and of nothing else."""
        for row in own:
            name = self._fixed(row)[0]
            for other in [stem(each) for each in row.variables if stem(each) not in self.values]:
                cause = f"`{name}` cannot be fixed alone: this term is a joint prior of it and of `{other}`."
                hint = f"Fix both, or write it with `{name}` by itself on the left of `~`."
                raise SlicStanError(cause, row.node.span, hint=hint)
            parents = sources_of([(row.value, row.node), *conditions(row.node)]).parameters
            for each in [each for each in account.rows if each.kind == Kind.PRIOR and not self._fixed(each)]:
                is_by_hand = not probabilities_in(each.value) and type(each.node.stmt) is not AddJacobian
                if not (is_by_hand and parents.issuperset(each.variables)):
                    continue
                text = f"may be a prior of `{stem(each.variables[0])}`, or the normaliser of that of `{name}`"
                if not _is_direct(row, account):
                    raise SlicStanError(
                        f"`{name}` cannot be fixed: this term {text}.", each.node.span, hint=_AS_DENSITY
                    )
                if account.observations.without_distribution.isdisjoint(each.variables):
                    warn(f"The term in line {each.node.span.line} {text}, which is fixed. It stays in the prior.")


def _is_direct(row: Row, account: Account) -> bool:
    terms = account.context.terms(account.flow).added_at(row.node)
    return all(
        term.is_statement and term.variable in row.variables and term.place and not term.place.is_reordered
        for term in terms
    )
