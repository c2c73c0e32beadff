"""Hands the parameters in which the density may be quadratic to `sparse`, which needs the data."""

from __future__ import annotations

from collections.abc import Container

from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context, Decision
from slicstan.passes.conjugacy.candidates import Candidates
from slicstan.passes.conjugacy.cost_model import may_risk_digits
from slicstan.passes.conjugacy.emitter import CANNOT_EMIT, listed
from slicstan.passes.conjugacy.plates import Densities, NotApplicable
from slicstan.passes.optimisations.vectorisation import vectorise
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax.specs import SIDES
from slicstan.syntax.statements import Body

LATENTS, STATISTICS = "gaussian-latents", "sufficient-statistics"
COMPRESSED = "The mean is linear in parameters, so a triangular factor of the design stands in for all the rows."


def integrate_quadratic(body: Body, context: Context, data_facts: DataFacts, done: Container[str]) -> Body | None:
    """None if it does not apply, does not pay, or would add nothing to the latents that are `done` another way."""
    if data_facts.inputs is None or not data_facts.is_for_stanli:
        return None
    candidates = Candidates(Densities.of(body, context), data_facts)
    if all(name in done for name in candidates.names):
        return None
    from slicstan.passes.conjugacy.sparse.choice import Choice

    count = len(context.decisions)
    densities = Densities.of(vectorise(body, context, data_facts), context)  # A vector is far quicker to trace.
    del context.decisions[count:]
    try:
        choice = Choice(densities, candidates, data_facts.inputs, is_moderate=may_risk_digits(body, data_facts))
        option = choice.best()
        if option.names and all(name in done for name in option.names):
            return None
        rewritten = choice.written(option, data_facts.tables)
    except NotApplicable as reason:
        for name in [name for name in candidates.names if name not in done]:
            text = f"No sparse factorisation integrates {listed([name])} out: {reason}."
            context.decisions.append(Decision(LATENTS, densities.parameters[name].span, text, is_applied=False))
        return None
    except (SlicStanError, *CANNOT_EMIT):  # The engine will meet the same fault in the data, and it is explained then.
        return None
    for name in option.names:
        text = (
            f"{listed([name])} is normal given the parameters that remain, so it is integrated out by a sparse "
            "factorisation that suits these data, and drawn back exactly in generated quantities."
        )
        if any(map(densities.parameters[name].spec.modifier, SIDES)):
            text += " It is drawn without its bounds, and only the draws that keep to them count."
        if name in choice.jittered(option):
            text += " If its kernel is singular to rounding, it is drawn for a slightly larger jitter."
        context.decisions.append(Decision(LATENTS, densities.parameters[name].span, text))
    if not option.names:
        context.decisions.append(Decision(STATISTICS, densities.parameters[candidates.names[0]].span, COMPRESSED))
    return rewritten
