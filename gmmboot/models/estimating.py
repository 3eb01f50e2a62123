"""Running an estimator on the user's sample, and saying plainly what went wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmmboot.arrays import Array, BoolArray, diagonal, dot
from gmmboot.caching import cached_property
from gmmboot.errors import EstimationError, GMMBootError, check_keys, listing, warn
from gmmboot.estimation.constraints import Bounds
from gmmboot.estimation.fit import Errors, Fit
from gmmboot.estimation.gmm import Estimator, GMMEstimator
from gmmboot.estimation.objectives import Weighted
from gmmboot.estimation.problem import Failure
from gmmboot.estimation.search import is_flat, is_held_by_bending
from gmmboot.inference import limits
from gmmboot.inference.laws import NORMAL, Law
from gmmboot.inference.testresult import TestResult, asymptotic
from gmmboot.models.dependence import Dependence, with_bandwidth
from gmmboot.models.specification import Specification
from gmmboot.moments.linear import LinearSystem

FITS_EXACTLY = "An equation fits exactly, so there is no error variance to test against."
OUTSIDE_HULL = (
    "Zero is outside the convex hull of the moments at every parameter value that was tried, so no "
    "positive probabilities satisfy them and there is no estimate. Use fewer moments, shorter "
    "blocks or other start values, or method='cue', which needs no hull."
)
SLOW_RATE = (
    "The Jacobian is zero under the null, so the estimates converge at the fourth root of n and "
    "are not normal: they have no standard errors or t statistics."
)
NO_SLOPE = (
    "The Jacobian is singular at the estimate, which only second derivatives identify, so there "
    "are no standard errors or t statistics. For J, bootstrap by 'continuously_corrected'."
)


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A fit with the words that describe it.

    `reported_se` holds a statsmodels fit's own standard errors, where no draw could use them.
    """

    spec: Specification
    fit: Fit
    method: str
    cov_type: str
    dependence: Dependence
    use_t: bool = False
    reported_se: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def shown_se(self) -> Array:
        se = self.fit.se[0] if self.reported_se is None else self.reported_se
        return np.where(self.reliable & (not self.no_inference), se, np.nan)

    @property
    def no_inference(self) -> str:
        """Why the coefficients have no standard errors or tests, if they have none."""
        return SLOW_RATE if self.spec.zero_jacobian else NO_SLOPE * self.zero_jacobian

    @cached_property
    def zero_jacobian(self) -> bool:
        """Whether the model says that the Jacobian vanishes, or it does at the estimate."""
        fit, estimator = self.fit, self.fit.estimator
        if self.spec.zero_jacobian or not estimator.search:
            return self.spec.zero_jacobian
        if not isinstance(estimator, GMMEstimator) or estimator.continuous or self.at_bounds:
            return False
        with np.errstate(all="ignore"):
            return is_held_by_bending(Weighted(fit.problem.average, fit.estimate.root), fit.params)

    @property
    def allows_misspecification(self) -> bool:
        """Whether the user asked for errors that hold when the moments do not."""
        return self.fit.errors.misspecified and self.fit.j_df > 0

    @property
    def t_law(self) -> Law:
        return Law("t", (self.df_resid,)) if self.use_t else NORMAL

    def jtest(self, kind: str = "ratio") -> TestResult:
        with np.errstate(all="ignore"):
            test = limits.j_test(self.fit, kind)
        if self.fits_exactly and test.df:
            return asymptotic(test.name, np.nan, test.df, None, FITS_EXACTLY)
        if not self.zero_jacobian or not test.df:
            return test
        # Dovonon and Renault (2013): the limit for one parameter, and a bound for more.
        q = self.spec.system.n_moments
        law = Law("mixture", (q - 1, q)) if self.fit.params.size == 1 else Law("chi2", (q,))
        reason = "With a zero Jacobian, J has a known limit only under efficient weights."
        return asymptotic(
            test.name, test.statistic, test.df, law if self.fit.efficient else None, reason
        )

    @property
    def converged(self) -> bool:
        return not self.fit.estimate.failures[0]

    @property
    def at_bounds(self) -> list[str]:
        bounds, names = self.fit.estimator.bounds, np.array(self.spec.param_names)
        return [] if bounds is None else names[bounds.touched(self.fit.params[0])].tolist()

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of a t statistic."""
        if self.dependence.clusters:
            return float(self.fit.problem.units.n_units[0] - 1)
        return float(len(self.spec.rows) - self.fit.params.size)

    @cached_property
    def fits_exactly(self) -> bool:
        system = self.spec.system
        if not isinstance(system, LinearSystem):
            return False
        pairs = zip(self.fit.rows.residuals, system.evaluators, strict=False)
        return any(dot(r.value, r.value)[0] <= 1e-27 * dot(e.data[0], e.data[0]) for r, e in pairs)

    @cached_property
    def reliable(self) -> BoolArray:
        """Which coefficients have a variance that means something."""
        return self.fit.identified_variances & (not self.fits_exactly)


def read_bounds(bounds: Any, names: Sequence[str]) -> Bounds | None:
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        check_keys("parameter in bounds", bounds, names)
        bounds = [bounds.get(name, (None, None)) for name in names]
    try:
        pairs = np.array([(None, None) if b is None else b for b in bounds], dtype=float)
        lower, upper = pairs.reshape(len(names), 2).T
    except (TypeError, ValueError):
        raise GMMBootError(
            f"Cannot read bounds={bounds!r}. Give a dict such as {{{names[0]!r}: (0, None)}}, or "
            f"one (lower, upper) pair for each of {listing(names)}."
        ) from None
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    if (lower >= upper).any():
        raise GMMBootError(
            f"The lower bound of {names[int((lower >= upper).argmax())]!r} is not below its upper "
            "bound. To fix a parameter, write its value into the model."
        )
    return Bounds(lower, upper)


def check_order(spec: Specification) -> None:
    """Refuse a model with fewer moments than parameters."""
    q, p = spec.system.n_moments, spec.system.n_params
    if q < p:
        raise GMMBootError(
            f"The model has fewer moments than parameters, so it is not identified: {q} moments "
            f"({listing(spec.moment_names)}) for {p} parameters ({listing(spec.param_names)}). "
            f"Add at least {p - q} more instruments or moments, or remove parameters."
        )


def estimate(
    spec: Specification, estimator: Estimator, errors: Errors, dependence: Dependence, start: Array
) -> tuple[Fit, Dependence]:
    """Fit the sample, settling the bandwidth, numerical steps and the need for a global search."""
    start = start if estimator.bounds is None else estimator.bounds.clip(start)
    system = spec.system
    if not system.is_linear:
        moments = system.at(start[None]).moments.dense()[0]
        if not np.isfinite(moments).all():
            raise GMMBootError(
                f"At the start values {dict(zip(spec.param_names, start.tolist(), strict=True))} "
                f"the moments are missing or infinite in {(~np.isfinite(moments)).any(0).sum()} "
                "rows. Give others, as {name=1} in the formula or with start_params."
            )
        system = system.calibrated(start)
        exact = system.n_moments == system.n_params and estimator.bounds is None
        if exact and not system.instruments:
            # Any weight gives this estimate, so take one that evens out the moments' sizes.
            sizes = np.linalg.norm(moments, axis=1)
            estimator = replace(estimator, first_root=np.diag(1 / np.where(sizes, sizes, 1))[None])

    if dependence.automatic or not system.is_vectorised:
        first = GMMEstimator(steps=1, first_root=estimator.first_root, bounds=estimator.bounds)
        found = first.fit(Dependence().problem(system, errors), start[None])
        if not found.failures[0]:
            start, system = found.params[0], system.calibrated(found.params[0])
        if dependence.automatic:
            dependence = with_bandwidth(dependence, system.at(start[None]).moments.dense()[0])

    problem = dependence.problem(system, errors)
    fit = Fit(estimator, errors, problem, estimator.fit(problem, start[None]))
    if not (system.is_linear or estimator.search) and problem.overidentified and _is_flat(fit):
        searching = replace(estimator, search=True)
        fit = Fit(searching, errors, problem, searching.fit(problem, start[None]))
    if not system.is_vectorised:
        # The draws' derivatives are tuned at the estimate, as a loaded result's will be.
        problem = dependence.problem(system.calibrated(fit.params[0]), errors)
        fit = replace(fit, problem=problem)
    if fit.ran_off[0] and not fit.estimate.failures[0]:
        failures = np.array([int(Failure.CONVERGENCE)])
        fit = replace(fit, estimate=replace(fit.estimate, failures=failures))
    return fit, dependence


def _is_flat(fit: Fit) -> bool:
    root, usable = GMMEstimator().efficient_root(fit.problem, fit.params)
    return bool(usable[0]) and is_flat(Weighted(fit.problem.average, root), fit.params, fit.size[0])


def check_fit(fitted: Fitted) -> Fitted:
    """Raise if there is no estimate; warn of, and note, whatever weakens the one there is."""
    fit, spec, names = fitted.fit, fitted.spec, np.array(fitted.spec.param_names)
    failure = fit.estimate.failures[0]
    if failure == Failure.HULL:
        raise EstimationError(OUTSIDE_HULL)
    if failure in (Failure.WEIGHTS, Failure.INSTRUMENTS):
        raise EstimationError(_singular_weights(fitted))
    if fit.errors.leverage_power and np.isnan(fit.leverage_factors).any():
        rows = spec.used_index[np.isnan(fit.leverage_factors).any(axis=(0, 1))]
        raise EstimationError(
            f"Rows {listing(rows)} have leverage 1, as a row alone in its category does, and "
            f"{fitted.cov_type} divides by one minus the leverage. Use HC0 or HC1, or drop them."
        )
    if not (fit.has_full_rank[0] or fitted.zero_jacobian):
        involved = _involved(fit.estimate.root[0] @ fit.jacobian[0])
        remedy = "" if spec.system.is_linear else " Other start values may also help."
        raise EstimationError(
            f"The parameters {listing(names[involved])} are not identified: the Jacobian of the "
            f"moments is singular in them. Remove one, or add instruments for it.{remedy}"
        )

    notes = []
    if failure == Failure.CONVERGENCE:
        notes.append(
            "The optimiser did not converge, so these numbers are not estimates. Try other start "
            "values, or bounds; there may also be no solution, as under perfect separation."
        )
    if fitted.at_bounds:
        notes.append(
            f"{listing(fitted.at_bounds)} ended on a bound, where estimates are not normal: "
            "standard errors and p-values do not have their usual meaning."
        )
    if fitted.fits_exactly:
        notes.append(FITS_EXACTLY)
    elif not (fitted.zero_jacobian or fitted.reliable.all()):
        notes.append(
            f"The variance of {listing(names[~fitted.reliable])} is zero, negative or undefined, "
            "so it is left out. A cluster's own dummy, or multiway clustering, can cause this."
        )
    if fitted.no_inference == NO_SLOPE:
        warn(NO_SLOPE)
    for note in notes:
        warn(note)
    return replace(fitted, notes=(*fitted.notes, *notes))


def check_enough_units(count: int, noun: str, spec: Specification, remedy: str) -> None:
    """Efficient weighting needs more units than moments.

    With fewer, their covariance is singular. With as many, J is that number whatever the data.
    """
    if count <= spec.system.n_moments:
        raise EstimationError(
            f"There are too few {noun} for the moments: efficient weights need more {noun} than "
            f"the {spec.system.n_moments} moments, or their covariance is singular, and there are "
            f"{count}. {remedy}"
        )


def _singular_weights(fitted: Fitted) -> str:
    fit, system = fitted.fit, fitted.spec.system
    text = "The covariance of the moments is singular or not positive definite"
    if fitted.fits_exactly:
        text += ", because an equation fits exactly"
    elif np.isfinite(fit.moment_covariance).all():
        null = np.linalg.eigh(fit.moment_covariance[0])[1][:, 0]
        if system.to_user is None:
            involved = _involved(fit.moment_covariance[0])
        else:
            shares = np.linalg.solve(system.to_user.T, null) * np.linalg.norm(
                system.to_user, axis=1
            )
            involved = np.abs(shares) > 1e-4 * np.abs(shares).max()
        text += f" in the moments of {listing(np.array(fitted.spec.moment_names)[involved])}"
    return (
        f"{text}, so there is no efficient weight matrix. Duplicated moments, too few clusters, "
        "and a dummy for one row or one cluster all cause this. Remove the cause, or use GMM with "
        "method='onestep', which needs no inverse."
    )


def _involved(design: Array) -> BoolArray:
    """Which columns take part in the design's nearest linear dependence."""
    design = np.nan_to_num(design, posinf=0.0, neginf=0.0)
    norms = np.sqrt(diagonal(design.T @ design))
    if not norms.all():
        return norms == 0
    weights = np.abs(np.linalg.svd(design / norms)[2][-1])
    return weights > 1e-4 * weights.max()
