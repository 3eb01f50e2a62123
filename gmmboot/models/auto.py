"""What ``method="auto"`` chooses. The manual's accuracy page holds the evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmmboot.arrays import Array
from gmmboot.estimation.gmm import GMMEstimator
from gmmboot.estimation.linalg import inverse_root
from gmmboot.models.estimating import Fitted
from gmmboot.moments.linear import LinearSystem
from gmmboot.moments.system import MomentSystem
from gmmboot.resampling.draws import RandomDraws
from gmmboot.resampling.runner import Runner, Workload
from gmmboot.resampling.units import ClusterUnit, RowUnit, Unit

TRIAL_DRAWS = 128
MOST_LOST_DRAWS = 2
FRAGILE = (
    "Resampling would often lose a rare dummy or leave too few distinct clusters, so 'auto' chose "
    "a method that keeps every row in every draw."
)


def allows_wild(fitted: Fitted) -> bool:
    system, is_gmm = fitted.spec.system, isinstance(fitted.fit.estimator, GMMEstimator)
    return is_gmm and isinstance(system, LinearSystem) and len(system.instruments) == 1


def choose(fitted: Fitted, unit: Unit) -> tuple[str, str, str]:
    """The method for the coefficients, the method for J, and a note if the choice needs one."""
    fit, dependence = fitted.fit, fitted.dependence
    if fitted.spec.zero_jacobian:
        return "continuously_corrected", "continuously_corrected", ""
    if dependence.is_time_series:
        return "centered", "centered", ""
    if allows_wild(fitted):
        if len(dependence.clusters) > 1 or not fit.j_df:
            return "wild", "wild", ""
        if dependence.clusters and fit.has_fixed_weight and not fit.errors.misspecified:
            return "wild", "multiplier", ""
    if _is_fragile(fitted, unit):
        return "wild" if allows_wild(fitted) else "multiplier", "multiplier", FRAGILE
    return "pairs", "multiplier", ""


def _is_fragile(fitted: Fitted, unit: Unit) -> bool:
    """Whether more than the odd resample would be singular."""
    system, fit = fitted.spec.system, fitted.fit
    if isinstance(unit, RowUnit):
        # A category of k rows has leverage 1 / k, and one of twenty never goes missing.
        leverages = (np.einsum("kn,kn->n", *[z.columns.values] * 2) for z in system.instruments)
        if all(each.max() < 0.05 * system.n_rows for each in leverages):
            return False
    inverts = isinstance(unit, ClusterUnit) and fit.efficient and fit.j_df
    trial = _Trial(system, unit, system.n_moments + 1 if inverts else 1)
    work = Workload(TRIAL_DRAWS, system.n_rows + system.n_moments**2)
    return Runner(1, False).run(trial, work)[0].sum() > MOST_LOST_DRAWS


@dataclass(frozen=True)
class _Trial:
    system: MomentSystem
    unit: Unit
    least_distinct: int

    def __call__(self, start: int, stop: int) -> tuple[Array, ...]:
        # A fixed seed, so that the choice of method does not depend on the user's.
        counts = RandomDraws(self.unit.resample, self.unit.count, TRIAL_DRAWS, 0).get(start, stop)
        lost = np.count_nonzero(counts, axis=1) < self.least_distinct
        gram = self.system.gram(self.unit.sample(counts, self.system.sizes).weights)
        return (lost if gram is None else lost | ~inverse_root(gram)[1],)
