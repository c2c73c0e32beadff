"""The classical optimisations. They leave the parameters as they are, and make each gradient cheaper."""

from slicstan.passes.optimisations import (
    change_points,
    code_motion,
    code_sinking,
    common_subexpressions,
    fused_densities,
    rows,
    vectorisation,
)
from slicstan.passes.rewrite import Rewrite

OPTIMISATIONS = (
    Rewrite(change_points.NAME, change_points.accumulate),
    Rewrite(rows.NAME, rows.compile_rows),
    Rewrite(vectorisation.NAME, vectorisation.vectorise),
    Rewrite(code_sinking.NAME, code_sinking.sink_unread_elements),
    Rewrite(fused_densities.NAME, fused_densities.fuse, is_done_by_stanli=True),
    Rewrite(code_motion.INVARIANTS, code_motion.hoist_invariants, is_done_by_stanli=True),
    Rewrite(code_motion.DATA, code_motion.hoist_data, is_done_by_stanli=True),
    Rewrite(common_subexpressions.NAME, common_subexpressions.eliminate, is_done_by_stanli=True),
)
