"""Moments given as a bare function of the parameters."""

from __future__ import annotations

import numpy as np

from gmmboot.arrays import Array, transposed
from gmmboot.caching import cached_property
from gmmboot.moments.columns import Columns
from gmmboot.moments.differences import Differentiated
from gmmboot.moments.fields import Field
from gmmboot.moments.system import MomentSystem, Rows


class FunctionRows(Rows):
    def __init__(self, function: Differentiated, params: Array) -> None:
        self._function, self._params = function, params
        self.moments = Field.of(function.values(params))

    @cached_property
    def _derivatives(self) -> Array:
        return self._function.derivatives(self._params)

    def gradients(self, direction: Array) -> Field:
        return Field.of((direction[:, None, None, :] @ self._derivatives)[:, :, 0])

    def jacobian(self, weights: Array) -> Array:
        return transposed((self._derivatives @ weights[:, None, :, None])[..., 0])

    def curvature(self, weights: Array, direction: Array) -> Array:
        return self._function.hessians(self._params, weights, direction)


class FunctionSystem(MomentSystem):
    """`function` maps one parameter vector to a (q, rows) array."""

    is_vectorised = False

    def __init__(self, function: Differentiated, n_rows: int, n_moments: int, n_params: int):
        self.function, self.n_moments, self.n_params = function, n_moments, n_params
        self.sizes = Columns(np.ones((1, n_rows)))
        self.width = n_moments * (n_params + 1)

    def at(self, params: Array) -> Rows:
        return FunctionRows(self.function, params)

    def calibrated(self, params: Array) -> FunctionSystem:
        function = self.function.calibrated(params)
        return FunctionSystem(function, self.n_rows, self.n_moments, self.n_params)
