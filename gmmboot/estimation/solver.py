"""Gauss-Newton and Newton steps for a batch of problems, with step control for each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmmboot.arrays import Array, BoolArray, IntArray, apply, dot, sandwich, transposed
from gmmboot.estimation.constraints import Bounds, Restriction
from gmmboot.estimation.linalg import solve, whitener

# Tolerances on the fall that a step promises, as a share of the objective. The last Newton step
# is still taken, which squares the error; Gauss-Newton gains less from it.
NEWTON_TOLERANCE = 1e-10
GAUSS_NEWTON_TOLERANCE = 1e-15
# Each Newton step squares the promise. Once it is this small and falling that fast, the step
# after next can be foreseen, and is not taken if it would be within the Gauss-Newton tolerance.
FORESIGHT_TOLERANCE = 1e-5
# When rounding noise stops the line search, a promise this small still counts as converged.
NOISE_TOLERANCE = 1e-7
SHORTEST_STEP = 1e-14


class Point(NamedTuple):
    """An objective's value, half its gradient, and half its Hessian, ``design'design + bend()``.

    A draw where the objective is not defined has an infinite or NaN value.
    """

    value: Array
    gradient: Array
    design: Array
    bend: Callable[[], Array]


# Called with parameters and, for each row of them, the draw that it belongs to.
Objective = Callable[[Array, IntArray], Point]


class Solution(NamedTuple):
    params: Array
    value: Array
    converged: BoolArray

    def update(self, draws: IntArray, other: Solution) -> None:
        """Overwrite some draws, in place."""
        for kept, new in zip(self, other, strict=True):
            kept[draws] = new


class _Step(NamedTuple):
    move: Array
    promise: Array
    tolerance: Array
    basis: Array
    extent: Array


@dataclass(frozen=True)
class Solver:
    """Minimises objectives.

    Attributes
    ----------
    patience
        Gauss-Newton steps before second derivatives are first asked for.
    cautious
        Keep to Gauss-Newton while it makes fast progress, as is safer from a distant start.
    floor
        A promised fall that is negligible whatever the value, for objectives with a known scale.
    """

    bounds: Bounds | None = None
    restriction: Restriction | None = None
    patience: int = 0
    cautious: bool = False
    floor: float = 0.0
    max_iterations: int = 300

    def minimise(
        self, objective: Objective, start: Array, draws: IntArray | None = None
    ) -> Solution:
        draws = np.arange(len(start)) if draws is None else draws
        params = np.array(self._feasible(objective, start, draws))
        point = objective(params, draws)
        values = np.where(np.isfinite(point.value), point.value, np.inf)
        first = np.abs(values)
        newton = np.full(len(params), self.patience == 0 and not self.cautious)
        step = self._step(point, params, newton)
        length = np.ones(len(params))
        converged = np.zeros(len(params), dtype=bool)
        active = np.flatnonzero(np.isfinite(values) & np.isfinite(step.promise))

        for iteration in range(1, self.max_iterations + 1):
            promise, size = step.promise[active], np.abs(values[active])
            done = promise <= step.tolerance[active] * size + 1e-22 * step.extent[active]
            done |= promise <= self.floor
            noisy = promise <= NOISE_TOLERANCE * size + 1e-14 * step.extent[active]
            noisy |= promise <= 1e-24 * first[active]
            noisy |= (np.abs(step.move[active]) < 1e-13).all(axis=1)
            finished = active[done]
            if len(finished):
                params[finished] = self._advance(params, step, np.ones_like(length), finished)
                values[finished] -= step.promise[finished]
            stalled = noisy & (length[active] < 0.01)
            converged[active[done | stalled]] = True
            active = active[~(done | stalled) & (length[active] > SHORTEST_STEP)]
            if not len(active):
                break

            trial = self._advance(params, step, length, active)
            point = objective(trial, draws[active])
            fall = values[active] - point.value
            newton = np.full(len(active), iteration >= self.patience)
            if self.cautious:
                newton &= fall < 0.2 * values[active]
            better = fall > 0
            proposed = self._step(point, trial, newton & better)
            better &= np.isfinite(proposed.promise)
            squaring = newton & (length[active] == 1) & (step.tolerance[active] >= NEWTON_TOLERANCE)
            foreseen = proposed.promise**3 / step.promise[active] ** 2
            squaring &= foreseen <= GAUSS_NEWTON_TOLERANCE * np.abs(point.value)
            proposed.tolerance[squaring] = FORESIGHT_TOLERANCE
            moved = active[better]
            params[moved], values[moved] = trial[better], point.value[better]
            for kept, new in zip(step, proposed, strict=True):
                kept[moved] = new[better]
            length[moved] = np.minimum(4 * length[moved], 1.0)
            length[active[~better]] /= 4
        found = Solution(params, values, converged)
        # Where the Jacobian vanishes, no Gauss-Newton step is short enough, even at a minimum.
        stuck = np.flatnonzero(~converged & (length <= SHORTEST_STEP))
        if len(stuck) and (self.cautious or self.patience) and self.patience < self.max_iterations:
            at_once = replace(self, patience=0, cautious=False)
            found.update(stuck, at_once.minimise(objective, params[stuck], draws[stuck]))
        return found

    def minimise_from_either(self, objective: Objective, first: Array, second: Array) -> Solution:
        """Descend from `first`, and also from `second` where that is lower to begin with."""
        found, everyone = self.minimise(objective, first), np.arange(len(first))
        second = np.broadcast_to(second, first.shape)
        lower = np.flatnonzero(objective(second, everyone).value < found.value * (1 - 1e-6))
        if len(lower):
            found.update(lower, self.minimise(objective, second[lower], lower))
        return found

    def _feasible(self, objective: Objective, start: Array, draws: IntArray) -> Array:
        if self.bounds is not None:
            start = self.bounds.clip(start)
        if self.restriction is None:
            return start
        basis, _ = whitener(objective(start, draws).design)
        restored = self.restriction.restore(start, basis)
        return restored if self.bounds is None else self._within_both(restored, basis)

    def _within_both(self, params: Array, basis: Array) -> Array:
        """Meet the restriction with each parameter that would leave the bounds held on them."""
        assert self.bounds is not None
        assert self.restriction is not None
        for _ in range(params.shape[1]):
            params = self.bounds.clip(params)
            held = self.bounds.touched(params)
            restored = self.restriction.restore(params, basis * ~held[:, :, None])
            met = np.abs(self.restriction.at(params).mean).max(axis=1, keepdims=True) < 1e-13
            params = np.where(met, params, restored)
        inside = (params == self.bounds.clip(params)).all(axis=1, keepdims=True)
        return np.where(inside, params, np.nan)

    def _advance(self, params: Array, step: _Step, length: Array, active: IntArray) -> Array:
        move, basis = length[active, None] * step.move[active], step.basis[active]
        if self.bounds is None:
            trial = params[active] + move
        else:
            trial = self.bounds.advance(params[active], move)
        if self.restriction is None or self.restriction.matrix is not None:
            return trial
        if self.bounds is None:
            return self.restriction.restore(trial, basis)
        return self._within_both(trial, basis)

    def _step(self, point: Point, params: Array, newton: BoolArray) -> _Step:
        """The next step, found in coordinates in which the Gauss-Newton matrix is the identity."""
        n_draws, p = params.shape
        basis = np.array(np.broadcast_to(whitener(point.design)[0], (n_draws, p, p)))
        gradient = apply(transposed(basis), point.gradient)
        bend = point.bend() if newton.any() else None
        normals = np.zeros((n_draws, 0, p))
        if self.restriction is not None:
            gap = self.restriction.at(params)
            normals = gap.jacobian @ basis
            if bend is not None:
                prices = solve(normals @ transposed(normals), normals @ gradient[..., None])
                bend = bend - gap.curvature(prices[..., 0])
        if bend is not None:
            bend = np.where(newton[:, None, None], sandwich(transposed(basis), bend), 0.0)

        local = _direction(gradient, bend, normals)
        move = apply(basis, local)
        if self.bounds is not None and self.bounds.touched(params).any():
            local, move = self._along_bounds(params, basis, gradient, bend, normals)
        tolerance = np.where(newton, NEWTON_TOLERANCE, GAUSS_NEWTON_TOLERANCE)
        image = apply(point.design, params)
        return _Step(move, -dot(gradient, local), tolerance, basis, dot(image, image))

    def _along_bounds(
        self, params: Array, basis: Array, gradient: Array, bend: Array | None, normals: Array
    ) -> tuple[Array, Array]:
        """Hold every parameter that is on a bound, but for one whose release would help."""
        assert self.bounds is not None
        touched = self.bounds.touched(params)

        def holding(held: BoolArray) -> tuple[Array, Array]:
            rows = np.concatenate([normals, basis * held[:, :, None]], axis=1)
            local = _direction(gradient, bend, rows)
            return local, np.where(held, 0.0, apply(basis, local))

        local, move = holding(touched)
        for j in np.flatnonzero(touched.any(axis=0)):
            freed, freed_move = holding(touched & (np.arange(params.shape[1]) != j))
            helps = dot(gradient, freed) < dot(gradient, local)
            helps &= ~self.bounds.blocks(params, freed_move).any(axis=1)
            local[helps], move[helps] = freed[helps], freed_move[helps]
        return local, move


def _direction(gradient: Array, bend: Array | None, normals: Array) -> Array:
    """The Newton direction for the Hessian ``identity + bend``, orthogonal to `normals`."""
    if normals.shape[1]:
        normals = np.nan_to_num(normals / np.linalg.norm(normals, axis=2, keepdims=True))
        tangent = np.eye(gradient.shape[1]) - np.linalg.pinv(normals, 1e-12) @ normals
        gradient = apply(tangent, gradient)
        bend = None if bend is None else sandwich(tangent, bend)
    if bend is None:
        return -gradient
    usable = np.isfinite(bend).all(axis=(1, 2), keepdims=True)
    hessian = np.eye(gradient.shape[1]) + np.where(usable, bend, 0.0)
    if np.einsum("bij,bij->b", bend, bend).max() < 0.99:
        return -np.linalg.solve(hessian, gradient[..., None])[..., 0]
    values, vectors = np.linalg.eigh(hessian)
    # Along a direction of negative curvature, go downhill no further than Gauss-Newton would.
    values = np.where(values > 1e-8, values, np.maximum(-values, 1.0))
    return -apply(vectors, apply(transposed(vectors), gradient) / values)
