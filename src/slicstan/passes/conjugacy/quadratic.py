"""Finds the parameters in which the density may be quadratic, and hands them to `sparse`, which needs the data."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.effects import Effect
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.terms import Form
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context, Decision
from slicstan.passes.conjugacy.cost_model import Sizes, may_risk_digits
from slicstan.passes.conjugacy.emitter import CANNOT_EMIT, listed
from slicstan.passes.conjugacy.plates import Densities, NotApplicable, is_free
from slicstan.passes.optimisations.vectorisation import vectorise
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax.expressions import Call
from slicstan.syntax.specs import SIDES
from slicstan.syntax.statements import Body, Decl, If
from slicstan.syntax.types import Level

LATENTS, STATISTICS = "gaussian-latents", "sufficient-statistics"
NORMALS = ("normal", "std_normal", "normal_id_glm", "lognormal", "multi_normal", "multi_normal_cholesky")
_MOST_CANDIDATES, _FEWEST_BOUNDED = 62, 20


def candidates(densities: Densities, data_facts: DataFacts) -> list[str]:
    """The parameters that the text alone does not rule out, and that share normal densities with some data."""
    terms, in_scales, observing = densities.context.terms(densities.flow), set[str | None](), set[Node]()
    for term in terms.rows:
        if term.call and term.family in NORMALS and term.family != "std_normal" and not term.node.parent:
            in_scales |= {node.variable for node in needed_by(term.node.reads(term.call.args[-1]))}
        if term.variable not in densities.parameters and (term.family in NORMALS or not _is_built_in(term.call)):
            observing.add(term.added_at)

    def may_be_normal(node: Node) -> bool:
        if not (node.is_density and is_data_controlled(node) and node.level == Level.MODEL):
            return False
        rows = terms.added_at(node)
        is_other = len(rows) == 1 and _is_built_in(rows[0].call) and rows[0].family not in NORMALS
        is_other |= len(rows) == 1 and (rows[0].form == Form.TAIL or bool(rows[0].truncated))
        may_not_run = any(isinstance(outer.stmt, If) for outer in node.ancestors())
        return not node.effect & (Effect.DRAWS | Effect.PRINTS) and (may_not_run or not is_other)

    def may_be_latent(decl: Decl) -> bool:
        if is_free(decl) or decl.pin or decl.spec.is_structured:
            return is_free(decl) or (decl.spec.keyword == "sum_to_zero_vector" and not decl.pin)
        is_real = is_free(replace(decl, spec=decl.spec.unconstrained()))
        is_long = (sizes.of_variable(decl.name) or 0) >= _FEWEST_BOUNDED
        return (
            data_facts.may_relax_bounds and is_real and is_long and all(map(densities.facts.is_data, decl.spec.limits))
        )

    sizes = Sizes(densities.flow, data_facts)
    names = [name for name, decl in densities.parameters.items() if name not in in_scales and may_be_latent(decl)]
    names = [name for name in names if densities.reading(name) and all(map(may_be_normal, densities.reading(name)))]
    found = [
        part for part in densities.linked(names) if any(observing.intersection(densities.reading(n)) for n in part)
    ]
    return [name for name in names if any(name in part for part in found)]


def integrate_quadratic(body: Body, context: Context, data_facts: DataFacts, done: Container[str]) -> Body | None:
    """None if it does not apply, does not pay, or would add nothing to the latents that are `done` another way."""
    if data_facts.inputs is None or not data_facts.is_for_stanli:
        return None
    if all(name in done for name in candidates(Densities.of(body, context), data_facts)):
        return None
    from slicstan.passes.conjugacy.sparse.choice import Choice

    count = len(context.decisions)
    densities = Densities.of(vectorise(body, context, data_facts), context)  # A vector is far quicker to trace.
    del context.decisions[count:]
    names = candidates(densities, data_facts)
    if len(names) > _MOST_CANDIDATES:
        return None
    try:
        choice = Choice(densities, data_facts.inputs, is_moderate=may_risk_digits(body, data_facts))
        option = choice.best(names)
        if option.names and all(name in done for name in option.names):
            return None
        rewritten = choice.written(option, data_facts.tables)
    except (NotApplicable, SlicStanError, *CANNOT_EMIT):
        return None
    for name in option.names:
        text = (
            f"{listed([name])} is normal given the parameters that remain, so it is integrated out by a sparse "
            "factorisation that suits these data, and drawn back exactly in generated quantities."
        )
        if any(map(densities.parameters[name].spec.modifier, SIDES)):
            text += " It is drawn without its bounds, and only the draws that keep to them count."
        context.decisions.append(Decision(LATENTS, densities.parameters[name].span, text))
    if not option.names:
        text = "The mean is linear in parameters, so a triangular factor of the design stands in for all the rows."
        context.decisions.append(Decision(STATISTICS, densities.parameters[names[0]].span, text))
    return rewritten


def _is_built_in(call: Call | None) -> bool:
    return call is not None and not call.is_user
