"""Computes a program's outputs on stanli at given points, without sampling."""

from __future__ import annotations

import ctypes

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_engine import StanliModel, _library, _variable

_seed = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint32)(("stanli_wa_seed", _library))
_write_row = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)(("stanli_wa_row", _library))


class Reporter(StanliModel):
    def report(self, points: Array, seed: int) -> tuple[dict[str, Array], Array]:
        """Each variable with a row for each unconstrained point, and the rows that could not be computed."""
        points, model = np.ascontiguousarray(points, dtype=np.float64), self._model._m
        assert points.shape[1] == self.dimension
        if not _library.stanli_wa_n_columns(model):
            return {}, np.zeros(len(points), bool)
        rows = np.empty((1, len(points), self._width))
        given, written = points.ctypes.data, rows.ctypes.data
        steps = self.dimension * points.itemsize, self._width * rows.itemsize
        _seed(model, seed)
        is_lost = [_write_row(model, given + at * steps[0], written + at * steps[1]) for at in range(len(points))]
        return {name: _variable(rows, columns)[0] for name, columns in self._columns.items()}, np.array(is_lost, bool)
