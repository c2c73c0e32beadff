"""Two rewrites of normal densities whose means are linear in parameters."""

from __future__ import annotations

from slicstan.analysis.affine import NotAffine
from slicstan.lowering.context import Context, Decision
from slicstan.passes.conjugacy.cost_model import Sizes, is_small_regression, may_risk_digits
from slicstan.passes.conjugacy.emitter import CANNOT_EMIT, Emitter, integrated_out, listed
from slicstan.passes.conjugacy.marginal import Marginal
from slicstan.passes.conjugacy.normals import Normal, as_normal, is_normal
from slicstan.passes.conjugacy.plan import Block, Planner
from slicstan.passes.conjugacy.plates import Densities, observes
from slicstan.passes.conjugacy.quadratic import COMPRESSED, LATENTS, STATISTICS, integrate_quadratic
from slicstan.passes.conjugacy.specialising import with_widths_known
from slicstan.passes.rewrite import DataFacts
from slicstan.source import NOWHERE
from slicstan.syntax.statements import Body
from slicstan.types.distributions import with_special_cases

_JOINT_NORMALS = "multi_normal", "multi_normal_cholesky"
_LIKELIHOODS = {*with_special_cases("normal"), "lognormal", *_JOINT_NORMALS}
# Below this many rows for each column, a gradient is no cheaper than the engine's own overhead.
_FEWEST_ROWS, _ROWS_FOR_EACH_COLUMN = 100, 4


def integrate_gaussian_latents(body: Body, context: Context, data_facts: DataFacts) -> Body:
    """Integrates out the parameters that are jointly normal given the others, and draws them back after HMC."""
    if not observes(body, context, _LIKELIHOODS):
        return body
    if is_small_regression(body, context, data_facts):
        text = "No coefficient is integrated out: for a regression this small, a tuned sampler is quicker."
        context.decisions.append(Decision(LATENTS, NOWHERE, text, is_applied=False))
        return body
    densities = Densities.of(with_widths_known(body, context, data_facts) or body, context)
    planner = Planner(densities, Sizes(densities.flow, data_facts))
    blocks = planner.blocks()
    cheap = [name for block in blocks if block.is_cheap for name in block.names]
    if sparse := integrate_quadratic(body, context, data_facts, cheap):
        return sparse
    for name, reason in planner.declined.items():
        text = f"{listed([name])} is not integrated out: {reason}."
        context.decisions.append(Decision(LATENTS, densities.parameters[name].span, text, is_applied=False))
    rewritten = _written(densities, blocks, data_facts, is_quick=bool(blocks) and may_risk_digits(body, data_facts))
    for block in blocks if rewritten else ():
        for name in block.names:
            how = "with the other shared latents" if name in block.shared else "group by group"
            text = (
                f"{listed([name])} is normal given the parameters that remain, so it is integrated out {how}, "
                "and drawn back exactly in generated quantities."
            )
            context.decisions.append(Decision(LATENTS, densities.parameters[name].span, text))
    return rewritten or body


def use_sufficient_statistics(body: Body, context: Context, data_facts: DataFacts) -> Body:
    """Replaces the rows of a normal likelihood by the triangular factor of its design."""
    if not observes(body, context, _LIKELIHOODS) or is_small_regression(body, context, data_facts):
        return body
    densities = Densities.of(body, context)
    facts, sizes, blocks = densities.facts, Sizes(densities.flow, data_facts), []
    for node in densities.nodes:
        plates = densities.plates(node) or ()
        if plates and all(is_normal(plate, facts) and facts.is_data(plate.args[0]) for plate in plates):
            try:
                normals = [as_normal(plate, facts, ()) for plate in plates]
            except NotAffine:
                continue
            if all(_shrinks(normal, sizes) for normal in normals):
                blocks.append(Block(normals))
    rewritten = _written(densities, blocks, data_facts)
    for block in blocks if rewritten else ():
        context.decisions.append(Decision(STATISTICS, block.normals[0].plate.span, COMPRESSED))
    return rewritten or body


def _shrinks(normal: Normal, sizes: Sizes) -> bool:
    if normal.offsets or normal.varying_scale or not (normal.rows.axes or normal.rows.is_replayed):
        return False
    rows, width = sizes.of_rows(normal.rows), sum(sizes.of_axes(term.sums) or 1 for term in normal.others)
    return rows is None or rows >= max(_FEWEST_ROWS, _ROWS_FOR_EACH_COLUMN * width)


def _written(
    densities: Densities, blocks: list[Block], data_facts: DataFacts, *, is_quick: bool = False
) -> Body | None:
    if not blocks:
        return None
    late = [name for block in blocks for name in block.names]
    spent = {normal.plate.node for block in blocks for normal in block.normals}
    emit = Emitter(densities, late, spent, is_for_readers=data_facts.inputs is None)
    try:
        for block in blocks:
            observed = next(normal for normal in block.normals if normal.is_observed)
            statistics = f"Sufficient statistics replace the rows of `{observed.label}`."
            emit.start(observed.plate.span, integrated_out(block.names) if block.names else statistics)
            Marginal(emit, block, is_quick=is_quick).write()
        return emit.assembled()
    except CANNOT_EMIT:
        return None
