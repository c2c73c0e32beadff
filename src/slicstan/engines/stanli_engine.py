"""The default engine. Nothing else imports stanli, and `tests/test_engine.py` holds what we assume of it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import stanli

from slicstan.engines.base import MAX_DEPTH, STANS_WARMUP, Array, Draws, EngineFailure, Progress, Settings

SUMMARY_COLUMNS = ("mean", "mcse_mean", "sd", "mcse_sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")
_DROPPED_OUTPUTS = "transformed parameters and generated quantities are unavailable"
_global_state = threading.Lock()


class StanliModel:
    def __init__(self, stan: str, data: Mapping[str, object], seed: int, *, fast_math: bool) -> None:
        try:
            with _global_state, warnings.catch_warnings(record=True) as notes:
                warnings.simplefilter("always")
                self._model = stanli.Model(stan_code=stan, data=data, seed=seed, fast_math=fast_math)
        except RuntimeError as error:
            raise EngineFailure("load", str(error)) from None
        for note in notes:
            if _DROPPED_OUTPUTS in str(note.message):
                raise EngineFailure("load", str(note.message))

    def sample(self, settings: Settings, progress: Progress | None = None) -> Draws:
        warmup = STANS_WARMUP if settings.warmup is None else settings.warmup
        try:
            with _reporting_to(progress):
                fit = self._model.sample(
                    chains=settings.chains,
                    seed=settings.seed,
                    warmup=warmup,
                    samples=settings.draws,
                    max_depth=MAX_DEPTH,
                    init_radius=settings.init_radius,
                    refresh=max(1, (warmup + settings.draws) // 100) if progress else 0,
                )
        except RuntimeError as error:
            raise EngineFailure("start" if "nitializ" in str(error) else "sample", str(error)) from None
        statistics = dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(fit.sampler_stats, -1, 0), strict=True))
        return Draws({name: fit.draws(name) for name in fit.variables}, statistics)


@contextmanager
def _reporting_to(progress: Progress | None) -> Iterator[None]:
    """stanli takes no callback. It prints through two functions of its module, which we stand in for."""
    if progress is None:
        yield
        return
    usual = stanli._print_sample_progress, stanli._print_sample_reports
    stanli._print_sample_progress = lambda chain, done, total, is_warmup: progress(chain - 1, done, total)
    stanli._print_sample_reports = lambda *reports: None
    try:
        yield
    finally:
        stanli._print_sample_progress, stanli._print_sample_reports = usual


def summarise(columns: Array) -> dict[str, Array]:
    """Stan's own statistics of draws with shape (chains, draws, columns)."""
    if not columns.shape[-1]:
        return {name: np.empty(0) for name in SUMMARY_COLUMNS}
    names = [f"x{column}" for column in range(columns.shape[-1])]
    summary = stanli.Fit(names, columns, None, MAX_DEPTH, 0).summary()
    return {name: getattr(summary, name) for name in SUMMARY_COLUMNS}
