"""Numerical derivatives of functions that take one parameter vector at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmmboot.arrays import Array, pick

FIRST_STEP = 1e-5
SECOND_STEP = 3e-4


@dataclass(frozen=True)
class Differentiated:
    """A function from parameters to a (k, rows) array, with central differences over a batch.

    `scales` holds, per parameter, the move that changes the function by about its own size. Steps
    follow it, so that a regressor in large units does not spoil a derivative.
    """

    function: Callable[[Array], Array]
    exact: Callable[[Array], Array] | None = None
    scales: Array | float = np.inf

    def values(self, params: Array) -> Array:
        return np.stack([self.function(point) for point in params])

    def derivatives(self, params: Array) -> Array:
        """(draws, p, k, rows)."""
        return np.stack([(self.exact or self.differenced)(point) for point in params])

    def differenced(self, point: Array) -> Array:
        return _central(self.function, point, FIRST_STEP * self._lengths(point))

    def hessians(self, params: Array, weights: Array, direction: Array) -> Array:
        """The Hessian of ``direction @ function(θ) @ weights``, for each draw."""
        n_draws = max(len(params), len(weights), len(direction))
        draws = (slice(b, b + 1) for b in range(n_draws))
        return np.stack(
            [self._hessian(*(pick(x, b)[0] for x in (params, weights, direction))) for b in draws]
        )

    def _hessian(self, point: Array, weights: Array, direction: Array) -> Array:
        exact = self.exact
        if exact is not None:
            steps = FIRST_STEP * self._lengths(point)
            slopes = _central(lambda x: exact(x) @ weights @ direction, point, steps)
            return (slopes + slopes.T) / 2

        middle = direction @ self.function(point) @ weights

        def bend(move: Array) -> float:
            ends = self.function(point + move) + self.function(point - move)
            return direction @ ends @ weights - 2 * middle

        steps = SECOND_STEP * self._lengths(point)
        moves = np.diag(steps)
        bends = np.diag([bend(move) for move in moves])
        for j, k in zip(*np.triu_indices(len(point), 1), strict=True):
            bends[j, k] = bends[k, j] = (bend(moves[j] + moves[k]) - bends[j, j] - bends[k, k]) / 2
        return bends / np.outer(steps, steps)

    def _lengths(self, point: Array) -> Array:
        # The floor keeps a step far above the rounding of the parameter itself.
        size = np.abs(point)
        return np.maximum(np.minimum(self.scales, np.maximum(size, 1.0)), 1e-4 * size)

    def calibrated(self, point: Array) -> Differentiated:
        middle = self.function(point)
        size = np.linalg.norm(middle, axis=1)
        size[size == 0] = np.inf
        scales = np.full(len(point), np.inf)
        for j, unit in enumerate(np.eye(len(point))):
            step = 1e-3 * max(abs(point[j]), 1.0)
            for _ in range(12):
                moved = self.function(point + step * unit) - middle
                change = np.max(np.linalg.norm(moved, axis=1) / size)
                if change < 0.1:
                    scales[j] = step / change if change > 0 else np.inf
                    break
                step /= 100
        return replace(self, scales=scales)


def _central(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    return np.stack(
        [
            (function(point + move) - function(point - move)) / (2 * step)
            for step, move in zip(steps, np.diag(steps), strict=True)
        ]
    )
