"""The default engine. Nothing else imports stanli, and `tests/test_engine.py` holds what we assume of it.

Tuning needs unconstrained draws and many short runs, which stanli's Python class does not give, so the sampler and
the gradient are called through its C interface.
"""

from __future__ import annotations

import ctypes
import math
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import stanli

from slicstan.engines.base import MAX_DEPTH, Array, Draws, EngineFailure, Plan, Progress, Settings, Trace

SUMMARY_COLUMNS = ("mean", "mcse_mean", "sd", "mcse_sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")
_DROPPED_OUTPUTS = "transformed parameters and generated quantities are unavailable"
_global_state = threading.Lock()
_library = stanli._lib
# The same function, taking plain addresses: making three typed pointers costs more than a small model's gradient.
_gradient = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)(("stanli_grad", _library))
_seed_rows = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint32)(("stanli_wa_seed", _library))
_write_row = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)(("stanli_wa_row", _library))
# They are read at each load. Updates in place stay on: without them a loop that fills a vector takes quadratic time.
_CAREFUL_SWITCHES = [f"STANLI_NO_{name}" for name in ("REROLL", "PARTITION", "COLLAPSE", "ISLAND", "CSE")]


class StanliModel:
    def __init__(
        self, stan: str, data: Mapping[str, object], seed: int, *, fast_math: bool, is_careful: bool = False
    ) -> None:
        """A careful load leaves out the passes that join operations."""
        with _loading():
            source = compiled(stan, fast_math), None, stanli._data_to_json(data)
        self._load(source, seed, fast_math, is_careful)

    def _load(self, source: tuple[str, None, str], seed: int, fast_math: bool, is_careful: bool) -> None:
        # stanli's constructor reports dropped outputs as a warning, and no thread can catch just its own warnings.
        self._model = model = stanli.Model.__new__(stanli.Model)
        model._m, model._fast_math, model._source = None, fast_math, source
        with _loading(), carefully() if is_careful else nullcontext():
            model._adopt(model._construct(seed, 1), seed, 1)
        if _DROPPED_OUTPUTS in (note := (_library.stanli_warnings(model._m) or b"").decode()):
            raise EngineFailure("load", note)
        self.dimension: int = self._model.n_unconstrained

    def careful_twin(self) -> StanliModel:
        twin = StanliModel.__new__(StanliModel)
        twin._load(self._model._source, self._model._seed, self._model._fast_math, is_careful=True)
        return twin

    def sample(self, settings: Settings, progress: Progress | None = None, plan: Plan | None = None) -> Draws:
        rows = np.empty((settings.chains, settings.draws, self._width))
        trace = self._nuts(settings, plan or Plan.of(settings), rows, progress)
        return Draws(self.variables(rows), trace.statistics, trace.points)

    def variables(self, rows: Array) -> dict[str, Array]:
        """From rows of shape (chains, draws, columns)."""
        return {name: _variable(rows, columns) for name, columns in self._columns.items()} if rows.shape[-1] else {}

    def rows_at(self, points: Array, seed: int) -> tuple[Array, Array]:
        """All outputs at each unconstrained point, and which rows could not be computed."""
        points, model = np.ascontiguousarray(points, dtype=np.float64), self._model._m
        assert points.shape[1] == self.dimension
        rows = np.empty((len(points), _library.stanli_wa_n_columns(model)))
        if not rows.size:
            return rows, np.zeros(len(points), bool)
        given, written = points.ctypes.data, rows.ctypes.data
        steps = self.dimension * points.itemsize, rows.shape[1] * rows.itemsize
        _seed_rows(model, seed)
        is_lost = [_write_row(model, given + at * steps[0], written + at * steps[1]) for at in range(len(points))]
        return rows, np.array(is_lost, bool)

    def explore(self, settings: Settings, plan: Plan) -> Trace:
        """Every iteration, with those of the warm-up. No output is computed."""
        return self._nuts(settings, plan, None, None)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row. Where either is not finite, the first is minus infinity."""
        points = np.ascontiguousarray(points, dtype=np.float64)
        densities, gradients = np.empty(len(points)), np.empty_like(points)
        given, density, gradient = points.ctypes.data, densities.ctypes.data, gradients.ctypes.data
        for row in range(len(points)):
            offset = row * self.dimension * points.itemsize
            if _gradient(self._model._m, given + offset, density + row * points.itemsize, gradient + offset):
                densities[row] = np.nan
        has_failed = ~(np.isfinite(densities) & np.isfinite(gradients).all(axis=1))
        densities[has_failed], gradients[has_failed] = -np.inf, 0.0
        return densities, gradients

    def gradient(self, point: Array) -> tuple[float, Array]:
        """At one point, with less overhead."""
        cells = (ctypes.c_double * (2 * self.dimension + 1))()
        values, start, width = np.frombuffer(memoryview(cells)), ctypes.addressof(cells), 8 * self.dimension
        values[: self.dimension] = point
        has_failed = _gradient(self._model._m, start, start + 2 * width, start + width)
        return -math.inf if has_failed or not math.isfinite(values.sum()) else cells[-1], values[self.dimension : -1]

    def values_at(self, points: Array, names: Sequence[str]) -> dict[str, Array]:
        """Some outputs at each row, with NaN where they cannot be computed. Empty variables are left out."""
        points, row = np.ascontiguousarray(points, dtype=np.float64), np.empty(self._width)
        columns = {name: self._columns[name] for name in names if name in self._columns}
        values = {name: np.full((len(points), *at.shape), np.nan) for name, at in columns.items()}
        for number, point in enumerate(points):
            if not _library.stanli_wa_row(self._model._m, _pointer(point), _pointer(row)):
                for name, at in columns.items():
                    values[name][number] = row[at]
        return values

    def size_of(self, name: str) -> int:
        return self._columns[name].size if name in self._columns else 0

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """For each variable, the column of each element."""
        return {name: at for name, (_, at) in stanli._group_variables(self._model._column_names()[0]).items()}

    @cached_property
    def _width(self) -> int:
        return int(_library.stanli_wa_n_columns(self._model._m)) or len(self._model.constrained_names)

    def _nuts(self, settings: Settings, plan: Plan, rows: Array | None, progress: Progress | None) -> Trace:
        chains, iterations = settings.chains, settings.draws + plan.warmup * (rows is None)
        starts = _buffer(plan.starts, (chains, self.dimension))
        inverse_metric = _buffer(plan.inverse_metric, (chains, *[self.dimension] * (1 + plan.is_dense)))
        options, metric = stanli._SampleOpts(), stanli._MetricOpts()
        _library.stanli_sample_opts_init(ctypes.byref(options))
        options.seed, options.chains, options.num_threads = settings.seed, chains, min(chains, os.cpu_count() or 1)
        options.warmup, options.samples, options.save_warmup = plan.warmup, settings.draws, rows is None
        options.delta, options.max_depth = plan.adapt_delta, settings.max_depth or MAX_DEPTH
        options.init_radius, options.inits = settings.init_radius, _pointer(starts)
        _library.stanli_metric_opts_init(ctypes.byref(metric))
        metric.metric = stanli._METRICS.index("dense_e" if plan.is_dense else "diag_e")
        metric.inv_metric, metric.step_size = _pointer(inverse_metric), plan.step_size or 1.0
        metric.adapt_engaged = bool(self.dimension) and (plan.warmup > 0 or plan.step_size is None)

        points = np.empty((chains, iterations, self.dimension))
        statistics = np.empty((chains, iterations, len(stanli.SAMPLER_COLUMNS)))
        refresh = max(1, (plan.warmup + settings.draws) // 100) if progress else 0
        self._call(options, metric, refresh, [_pointer(part) for part in (points, statistics, rows)], progress)
        return Trace(points, dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(statistics, -1, 0), strict=True)))

    def _call(self, options: Any, metric: Any, refresh: int, buffers: list[Any], progress: Progress | None) -> None:
        raised: list[BaseException] = []

        def report(chain: int, done: int, total: int, *_: object) -> None:
            try:
                if progress and not raised:
                    progress(chain - 1, done, total)
            except BaseException as error:  # It cannot pass through C.
                raised.append(error)

        callback = stanli._SampleProgressCallback(report) if progress else stanli._SampleProgressCallback()
        is_interrupted, error = ctypes.c_int(0), ctypes.create_string_buffer(4096)
        reports = (stanli._SampleReport * options.chains)()
        with stanli._InterruptWatch() as watch:
            has_failed = _library.stanli_sample_multi_metric(
                *(self._model._m, ctypes.byref(options), ctypes.byref(metric), refresh, *buffers),
                *(callback, None, watch.poll, None, ctypes.byref(is_interrupted), reports, error, len(error)),
            )
        if watch.tripped:
            watch.raise_interrupt()
        if has_failed:
            text = error.value.decode(errors="replace")
            raise EngineFailure("start" if "nitializ" in text else "sample", text)
        if raised:
            raise raised[0]


@contextmanager
def _loading() -> Iterator[None]:
    try:
        with _global_state:
            yield
    except RuntimeError as error:
        raise EngineFailure("load", str(error)) from None


@contextmanager
def carefully() -> Iterator[None]:
    added = [switch for switch in _CAREFUL_SWITCHES if switch not in os.environ]
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        yield
    finally:
        for switch in added:
            del os.environ[switch]


@lru_cache(maxsize=4)
def compiled(stan: str, fast_math: bool) -> str:
    """A pilot run loads one program several times, and so does a study of many data sets."""
    return str(stanli.stan_to_mir(stan, fast_math=fast_math))


def _buffer(values: Array | None, shape: tuple[int, ...]) -> Array | None:
    return None if values is None else np.ascontiguousarray(np.broadcast_to(values, shape), dtype=np.float64)


def _pointer(values: Array | None) -> Any:
    return None if values is None else stanli._dptr(values)


def _variable(rows: Array, columns: Array) -> Array:
    """A view if the columns are side by side in Stan's order, as they should be: a copy can cost more than sampling."""
    first, order = int(columns.flat[0]), columns.ravel(order="F")
    if not np.array_equal(order, np.arange(first, first + order.size)):
        return rows[:, :, columns]
    block = rows[:, :, first : first + order.size].reshape(*rows.shape[:2], *columns.shape[::-1])
    return block.transpose(0, 1, *range(block.ndim - 1, 1, -1))


def summarise(columns: Array) -> dict[str, Array]:
    """Stan's own statistics of draws with shape (chains, draws, columns)."""
    if not columns.shape[-1]:
        return {name: np.empty(0) for name in SUMMARY_COLUMNS}
    names = [f"x{column}" for column in range(columns.shape[-1])]
    summary = stanli.Fit(names, columns, None, MAX_DEPTH, 0).summary()
    return {name: getattr(summary, name) for name in SUMMARY_COLUMNS}
