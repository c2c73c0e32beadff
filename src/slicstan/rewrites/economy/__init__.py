"""Rewrites that leave the parameters as they are, and make each gradient cheaper."""

from slicstan.rewrites.base import Rewrite
from slicstan.rewrites.economy import fusing, motion, reporting, sharing, vectorising

ECONOMIES = (
    Rewrite(vectorising.NAME, vectorising.vectorise),
    Rewrite(reporting.NAME, reporting.split_reported_parts),
    Rewrite(fusing.NAME, fusing.fuse, is_done_by_stanli=True),
    Rewrite(motion.INVARIANTS, motion.hoist_invariants, is_done_by_stanli=True),
    Rewrite(motion.DATA, motion.hoist_data, is_done_by_stanli=True),
    Rewrite(sharing.NAME, sharing.share, is_done_by_stanli=True),
)
