"""The default engine. `tests/engines/test_engine.py` holds what we assume of it.

Tuning needs unconstrained draws and many short runs, which stanli's Python class does not give, so the sampler and
the gradient are called through its C interface.
"""

from __future__ import annotations

import ctypes
import json
import math
import os
import re
import threading
import weakref
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from slicstan.engines.base import MAX_DEPTH, Array, Draws, EngineFailure, Plan, Progress, Settings, Trace
from slicstan.engines.endless_loops import LoopWatch
from slicstan.engines.stanli_library import Library, library, stanli
from slicstan.semantics.constraints import element_name

_DROPPED_OUTPUTS = "transformed parameters and generated quantities are unavailable"
_NUMBERS_AT_ONCE = 50_000
_global_state = threading.Lock()
# They are read at each load. Updates in place stay on: without them a loop that fills a vector takes quadratic time.
_CAREFUL_SWITCHES = [f"STANLI_NO_{name}" for name in ("REROLL", "PARTITION", "COLLAPSE", "ISLAND", "CSE")]


class StanliModel:
    def __init__(
        self,
        stan: str,
        data: Mapping[str, object],
        seed: int,
        *,
        fast_math: bool,
        is_careful: bool = False,
        watch: LoopWatch | None = None,
    ) -> None:
        """A careful load leaves out the passes that join operations. With a `watch`, its program is loaded instead."""
        self._stan, self._data, self._watch = stan, _json_text(data).encode(), watch
        self._load(watch.program.for_stanli if watch else stan, seed, fast_math, is_careful)
        if watch:
            # The sampler tries a hundred starts before it can be stopped.
            self.gradient(np.random.default_rng(seed).uniform(-2, 2, self.dimension))

    def _load(self, stan: str, seed: int, fast_math: bool, is_careful: bool) -> None:
        self._seed, self._fast_math, self._is_careful = seed, fast_math, is_careful
        self._library = library()
        self._c = self._library.functions
        options, error = stanli._ModelOpts(seed, 1, fast_math), ctypes.create_string_buffer(8192)
        with _global_state, carefully() if is_careful else nullcontext():
            try:
                program = compiled(stan, fast_math).encode()
            except RuntimeError as refusal:
                raise EngineFailure("load", str(refusal)) from None
            self._model = self._c.stanli_model_new_with_opts(
                program, self._data, ctypes.byref(options), error, len(error)
            )
        if self._model:
            weakref.finalize(self, _free, self._library, self._model).atexit = False
        self._require_ended()
        if not self._model:
            raise EngineFailure("load", error.value.decode(errors="replace"))
        if _DROPPED_OUTPUTS in (note := (self._c.stanli_warnings(self._model) or b"").decode()):
            raise EngineFailure("load", note)
        self.dimension: int = self._c.stanli_n_unconstrained(self._model)

    def careful_twin(self) -> StanliModel:
        """Its loops are not watched, so it also checks that watching them changes nothing."""
        twin = StanliModel.__new__(StanliModel)
        twin._stan, twin._data, twin._watch = self._stan, self._data, None
        twin._load(self._stan, self._seed, self._fast_math, is_careful=True)
        return twin

    @property
    def _handle(self) -> int:
        assert library() is self._library, "a model runs on the thread that loaded it"
        return int(self._model)

    @property
    def may_loop_for_ever(self) -> bool:
        return self._watch is not None

    def _require_ended(self) -> None:
        if self._watch:
            self._watch.require_ended()

    def sample(self, settings: Settings, progress: Progress | None = None, plan: Plan | None = None) -> Draws:
        rows = np.empty((settings.chains, settings.draws, self._width))
        trace = self._nuts(settings, plan or Plan.of(settings), rows, progress)
        return Draws(self.variables(rows), trace.statistics, trace.points)

    def variables(self, rows: Array) -> dict[str, Array]:
        """From rows of shape (chains, draws, columns)."""
        return {name: _variable(rows, columns) for name, columns in self._columns.items()} if rows.shape[-1] else {}

    def rows_at(self, points: Array, seed: int) -> tuple[Array, Array]:
        """All outputs at each unconstrained point, and which rows could not be computed."""
        points, model = np.ascontiguousarray(points, dtype=np.float64), self._handle
        assert points.shape[1] == self.dimension
        rows = np.empty((len(points), self._c.stanli_wa_n_columns(model)))
        if not rows.size:
            return rows, np.zeros(len(points), bool)
        given, written = points.ctypes.data, rows.ctypes.data
        steps = self.dimension * points.itemsize, rows.shape[1] * rows.itemsize
        self._library.seed_rows(model, seed)
        is_lost = np.zeros(len(points), bool)
        for at in range(len(points)):
            if self._library.write_row(model, given + at * steps[0], written + at * steps[1]):
                is_lost[at] = True
                self._require_ended()
        return rows, is_lost

    def explore(self, settings: Settings, plan: Plan, progress: Progress | None = None) -> Trace:
        """Every iteration, with those of the warm-up. No output is computed."""
        return self._nuts(settings, plan, None, progress)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row. Where either is not finite, the first is minus infinity."""
        points = np.ascontiguousarray(points, dtype=np.float64)
        densities, gradients = np.empty(len(points)), np.empty_like(points)
        given, density, gradient = points.ctypes.data, densities.ctypes.data, gradients.ctypes.data
        model = self._handle
        for row in range(len(points)):
            offset = row * self.dimension * points.itemsize
            if self._library.gradient(model, given + offset, density + row * points.itemsize, gradient + offset):
                self._require_ended()
                densities[row] = np.nan
        has_failed = ~(np.isfinite(densities) & np.isfinite(gradients).all(axis=1))
        densities[has_failed], gradients[has_failed] = -np.inf, 0.0
        return densities, gradients

    def gradient(self, point: Array) -> tuple[float, Array]:
        """At one point, with less overhead."""
        cells = (ctypes.c_double * (2 * self.dimension + 1))()
        values, start, width = np.frombuffer(memoryview(cells)), ctypes.addressof(cells), 8 * self.dimension
        values[: self.dimension] = point
        if has_failed := self._library.gradient(self._handle, start, start + 2 * width, start + width):
            self._require_ended()
        return -math.inf if has_failed or not math.isfinite(values.sum()) else cells[-1], values[self.dimension : -1]

    def values_at(self, points: Array, names: Sequence[str]) -> dict[str, Array]:
        """Some outputs at each row, with NaN where they cannot be computed. Empty variables are left out."""
        points, row = np.ascontiguousarray(points, dtype=np.float64), np.empty(self._width)
        columns = {name: self._columns[name] for name in names if name in self._columns}
        values = {name: np.full((len(points), *at.shape), np.nan) for name, at in columns.items()}
        for number, point in enumerate(points):
            if self._c.stanli_wa_row(self._handle, _pointer(point), _pointer(row)):
                self._require_ended()
            else:
                for name, at in columns.items():
                    values[name][number] = row[at]
        return values

    def size_of(self, name: str) -> int:
        return self._columns[name].size if name in self._columns else 0

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """None if the variable is empty."""
        return self._columns[name].shape if name in self._columns else None

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """For each variable, the column of each element."""
        found, first = dict[str, Array](), 0
        while first < self._width:
            stem = self._column_name(first).partition("[")[0]
            end = bisect_left(range(self._width), True, first, key=partial(self._is_of_another, stem))
            found |= self._columns_between(first, end)
            first = end
        return found

    def _is_of_another(self, stem: str, column: int) -> bool:
        return self._column_name(column).partition("[")[0] != stem

    def _columns_between(self, first: int, end: int) -> dict[str, Array]:
        """Reading every name is slow. The last one, and one step along each axis, show whether the order is Stan's."""
        stem, _, last = self._column_name(end - 1).partition("[")
        shape = tuple(map(int, re.findall(r"\d+", last)))
        if shape and math.prod(shape) == end - first:
            columns = np.arange(first, end).reshape(shape, order="F")
            steps = np.minimum(np.eye(len(shape), dtype=int), np.subtract(shape, 1))
            if all(self._column_name(int(columns[*at])) == element_name(stem, at) for at in map(tuple, steps)):
                return {stem: columns}
        groups = stanli._group_variables([self._column_name(column) for column in range(first, end)])
        return {name: np.asarray(first + at) for name, (_, at) in groups.items()}

    def _column_name(self, column: int) -> str:
        has_rows = self._c.stanli_wa_n_columns(self._model)
        name = (self._c.stanli_wa_column_name if has_rows else self._c.stanli_constrained_name)(self._model, column)
        return str(stanli._bracket(name.decode()))

    @cached_property
    def _width(self) -> int:
        return int(self._c.stanli_wa_n_columns(self._model) or self._c.stanli_n_constrained(self._model))

    def _nuts(self, settings: Settings, plan: Plan, rows: Array | None, progress: Progress | None) -> Trace:
        chains, iterations = settings.chains, settings.draws + plan.warmup * (rows is None)
        starts = _buffer(plan.starts, (chains, self.dimension))
        inverse_metric = _buffer(plan.inverse_metric, (chains, *[self.dimension] * (1 + plan.is_dense)))
        options, metric = stanli._SampleOpts(), stanli._MetricOpts()
        self._c.stanli_sample_opts_init(ctypes.byref(options))
        options.seed, options.chains, options.num_threads = settings.seed, chains, min(chains, os.cpu_count() or 1)
        options.warmup, options.samples, options.save_warmup = plan.warmup, settings.draws, rows is None
        options.delta, options.max_depth = plan.adapt_delta, settings.max_depth or MAX_DEPTH
        options.init_radius, options.inits = settings.init_radius, _pointer(starts)
        self._c.stanli_metric_opts_init(ctypes.byref(metric))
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
            poll = stanli._SamplePollCallback(lambda _: watch.tripped or bool(self._watch and self._watch.endless))
            has_failed = self._c.stanli_sample_multi_metric(
                *(self._handle, ctypes.byref(options), ctypes.byref(metric), refresh, *buffers),
                *(callback, None, poll, None, ctypes.byref(is_interrupted), reports, error, len(error)),
            )
        if watch.tripped:
            watch.raise_interrupt()
        self._require_ended()
        if has_failed:
            text = error.value.decode(errors="replace")
            raise EngineFailure("start" if "nitializ" in text else "sample", text)
        if raised:
            raise raised[0]


def _free(owner: Library, model: int) -> None:
    owner.functions.stanli_model_free(model)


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


def _json_text(value: Any) -> str:
    """In pieces: while `json.dumps` runs, which takes a second for a million reals, nothing can answer Ctrl-C."""
    if isinstance(value, Mapping):
        return "{" + ", ".join([f"{json.dumps(name)}: {_json_text(part)}" for name, part in value.items()]) + "}"
    dumps = partial(json.dumps, default=lambda array: array.tolist())
    if not ((isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim)) and len(value)):
        return dumps(value)
    if not (step := _NUMBERS_AT_ONCE // max(1, np.size(value[0]))):
        return "[" + ", ".join([_json_text(part) for part in value]) + "]"
    return "[" + ", ".join([dumps(value[at : at + step])[1:-1] for at in range(0, len(value), step)]) + "]"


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
