"""Textbook GMM and GEL on explicit rows, sharing no code with the package.

The batched paths are tested against these, draw by draw.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize


def columns(frame, *names):
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names)])


@dataclass
class Model:
    """Moments z * residual(θ), less `offset(θ)`."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    exponential: bool = False
    offset: object = None

    @classmethod
    def linear(cls, frame):
        return cls(
            frame.y.to_numpy(), columns(frame, "x", "d"), columns(frame, "x", "z1", "z2", "z3")
        )

    @classmethod
    def poisson(cls, frame):
        linear = cls.linear(frame)
        return cls(frame.visits.to_numpy(), linear.x, linear.z, True)

    def rows(self, which, offset=None):
        return Model(self.y[which], self.x[which], self.z[which], self.exponential, offset)

    def moments(self, params):
        index = self.x @ params
        moments = self.z * (self.y - (np.exp(index) if self.exponential else index))[:, None]
        return moments if self.offset is None else moments - self.offset(params)


def derivative(function, point):
    """By the complex step, which is exact to rounding."""
    moves = 1e-20j * np.eye(len(point))
    return np.stack([function(point + move).imag / 1e-20 for move in moves], axis=-1)


def spread(moments, groups, weights, center=False):
    """`weights` are the groups'."""
    size = weights[groups].sum()
    if center:
        moments = moments - weights[groups] @ moments / size
    sums = np.eye(len(weights))[groups].T @ moments
    return sums.T @ (weights[:, None] * sums) / size


def minimise(objective, start):
    """Find the minimum roughly, then solve its first-order condition."""
    # The box keeps the search in the basin where it starts, as CUE's objective has several.
    box = [(value - 0.5, value + 0.5) for value in start]
    rough = optimize.minimize(objective, start, jac=partial(derivative, objective), bounds=box).x
    return optimize.fsolve(
        lambda at: derivative(objective, at), rough, xtol=1e-14, full_output=True
    )[0]


@dataclass
class Fit:
    params: np.ndarray
    cov: np.ndarray
    j: float
    weight: np.ndarray
    objective: object
    mean: object
    size: float

    @property
    def se(self):
        return np.sqrt(np.diag(self.cov))

    def restricted(self, expand, start):
        """The LR and score statistics, where `expand` maps free parameters to all of them."""
        params = expand(minimise(lambda free: self.objective(expand(free)), start))
        slope, mean = derivative(self.mean, params), self.mean(params)
        pull = slope.T @ self.weight @ mean
        score = pull @ np.linalg.solve(slope.T @ self.weight @ slope, pull)
        return self.size * self.objective(params) - self.j, self.size * score


def gmm(model, start, method="twostep", groups=None, weights=None, center=False):
    groups = np.arange(len(model.y)) if groups is None else groups
    weights = np.ones(groups.max() + 1) if weights is None else weights
    row_weights = weights[groups] / weights[groups].sum()

    def mean(params):
        return row_weights @ model.moments(params)

    def efficient(params):
        return np.linalg.inv(spread(model.moments(params), groups, weights, center))

    def objective_with(weight):
        return lambda params: mean(params) @ weight @ mean(params)

    def solve(weight, params):
        if model.exponential:
            return minimise(objective_with(weight), params)
        slope = derivative(mean, params)
        return params - np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight @ mean(params))

    weight = np.linalg.inv(model.z.T @ (row_weights[:, None] * model.z))
    params = solve(weight, np.asarray(start, dtype=float))
    for _ in range({"onestep": 0, "iterated": 40}.get(method, 1)):
        weight = efficient(params)
        params = solve(weight, params)
    objective = objective_with(weight)
    if method == "cue":

        def objective(params):
            return mean(params) @ efficient(params) @ mean(params)

        params = minimise(objective, params)
        weight = efficient(params)
    slope, size = derivative(mean, params), weights[groups].sum()
    bread = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    cov = bread @ spread(model.moments(params), groups, weights, center) @ bread.T / size
    return Fit(params, cov, size * objective(params), weight, objective, mean, size)


def influence_covariance(estimate, n_units, step=1e-4):
    """Σ d d', where d is the derivative of `estimate(weights)` in one unit's weight."""
    moves = step * np.eye(n_units)
    slopes = np.array([estimate(1 + move) - estimate(1 - move) for move in moves]) / (2 * step)
    return slopes.T @ slopes


RHO = {
    "el": (lambda v: np.log(1 - v), lambda v: -1 / (1 - v), lambda v: -1 / (1 - v) ** 2),
    "et": (lambda v: 1 - np.exp(v), lambda v: -np.exp(v), lambda v: -np.exp(v)),
    "cue": (lambda v: -v - v**2 / 2, lambda v: -1 - v, lambda v: -np.ones_like(v)),
}


def gel_ratio(moments, method, weights=None):
    weights = np.ones(len(moments)) if weights is None else weights
    rho, first, second = RHO["et" if method == "etel" else method]
    multipliers = np.zeros(moments.shape[1])
    for _ in range(25):
        index = moments @ multipliers
        hessian = moments.T @ ((weights * second(index))[:, None] * moments)
        step = -np.linalg.solve(hessian, moments.T @ (weights * first(index)))
        while method == "el" and (moments @ (multipliers + step)).real.max() >= 1:
            step /= 2
        multipliers = multipliers + step
    index = moments @ multipliers
    if method == "etel":
        return 2 * weights @ (np.log(weights @ np.exp(index) / weights.sum()) - index)
    return 2 * weights @ rho(index)


def gel(moments, start, method, weights=None):
    """The estimate and the ratio, for `moments(params)` with one row for each unit."""

    def objective(params):
        return gel_ratio(moments(params), method, weights)

    params = optimize.fsolve(
        lambda at: derivative(objective, at), start, xtol=1e-14, full_output=True
    )[0]
    return params, objective(params)


def counts(n_units, reps, seed=1, picks=None):
    rng = np.random.default_rng(seed)
    return rng.multinomial(picks or n_units, np.full(n_units, 1 / n_units), size=reps)


def resample(members, count):
    """The rows of a draw, and a new group label for each time that a unit was drawn."""
    drawn = [members[unit] for unit in np.repeat(np.arange(len(count)), count)]
    return np.concatenate(drawn), np.repeat(np.arange(len(drawn)), [len(rows) for rows in drawn])


def members_of(labels):
    """Each cluster's rows, in order of first appearance."""
    labels = np.asarray(labels)
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
