"""Fits made with statsmodels itself, restated as moment models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmmboot.arrays import Array
from gmmboot.errors import GMMBootError
from gmmboot.models import functions, legacy, likelihoods
from gmmboot.models.bootstrap_results import BootstrapResults
from gmmboot.models.gmm import GMM, GMMResults
from gmmboot.models.results import MomentResults
from gmmboot.models.specification import Specification, from_arrays, placed_in

SUPPORTED = (
    "OLS, WLS, IV2SLS, statsmodels' GMM classes, GLM, Logit, Probit, Poisson, NegativeBinomial and "
    "subclasses of GenericLikelihoodModel"
)
# How far, in standard errors, statsmodels' optimiser may have stopped from the solution.
MOST_DISAGREEMENT = 0.1


def bootstrap(results: Any, method: str = "auto", **options: Any) -> BootstrapResults:
    """Bootstrap a fit made with statsmodels, or with gmmboot.

    The fit's ``cov_type``, clusters, weights, offset and exposure carry over. A likelihood's
    scores are its moments.

    Parameters
    ----------
    results : statsmodels results
        From OLS, WLS, IV2SLS, a GMM class, GLM, Logit, Probit, Poisson, NegativeBinomial or a
        GenericLikelihoodModel, made from a formula or from arrays.
    method : str
    **options
        As in `GMMResults.bootstrap`.

    Returns
    -------
    BootstrapResults
    """
    fit = results if isinstance(results, MomentResults) else _restate(results)
    return fit.bootstrap(method, **options)


def _restate(results: Any) -> GMMResults:
    from statsmodels.sandbox.regression.gmm import GMM as StatsmodelsGMM

    model = getattr(results, "model", None)
    if model is None or not hasattr(results, "params"):
        hint = " Call its fit() first." if hasattr(results, "fit") else ""
        raise GMMBootError(f"bootstrap takes a fit, and got a {type(results).__name__}.{hint}")
    if not hasattr(results, "cov_params") or hasattr(results, "nnz_params"):
        raise GMMBootError(
            f"This {type(model).__name__} fit is regularized, so it does not solve the model's "
            "moment conditions. Bootstrap a plain fit, or use GEL.fit_regularized."
        )
    if getattr(model, "endog", None) is None:
        raise GMMBootError("The fit's data were removed, and the bootstrap needs them. Fit again.")
    params = np.asarray(results.params, dtype=float)
    if isinstance(model, StatsmodelsGMM):
        fit = _restate_gmm(results, params)
    else:
        spec, repeats = _specification(model, params)
        spec = _placed(spec, model, repeats)
        fit = GMM._of(spec).fit(params, method="onestep", **_covariance(results, spec, repeats))
    moved = np.abs(fit.params.to_numpy() - params) - 1e-8 * np.abs(params)
    if not fit.converged or (moved > MOST_DISAGREEMENT * fit.bse.to_numpy()).any():
        raise GMMBootError(
            f"The {type(model).__name__} estimates do not solve the model's moment conditions: the "
            "fit was constrained or did not converge. Fit again, with more iterations if need be."
        )
    fitted = replace(fit._fitted, method=type(model).__name__, use_t=bool(results.use_t))
    if getattr(results, "cov_type", "") == "nonrobust" and fitted.cov_type == "robust":
        note = "std err and P asym are the fit's own, from the information matrix."
        fitted = replace(fitted, reported_se=np.asarray(results.bse), notes=(*fitted.notes, note))
    return GMMResults(fit.model, fitted)


def _tables(model: Any, repeats: Array | None = None) -> tuple[pd.Series, pd.DataFrame]:
    names, outcome = model.data.xnames[: model.exog.shape[1]], model.endog_names
    labels = model.data.row_labels
    y = pd.Series(
        model.endog, labels, name=outcome if isinstance(outcome, str) else outcome[0], dtype=float
    )
    x = pd.DataFrame(model.exog, labels, names, dtype=float)
    return (y, x) if repeats is None else (y.iloc[repeats], x.iloc[repeats])


def _specification(model: Any, params: Array) -> tuple[Specification, Array | None]:
    """The moments, and the model's row for each of theirs if those differ."""
    from statsmodels.base.model import GenericLikelihoodModel
    from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS, WLS
    from statsmodels.sandbox.regression.gmm import IV2SLS

    kind = type(model)
    if isinstance(model, GenericLikelihoodModel):
        if not (hasattr(model, "nloglikeobs") or _overrides(model, "loglikeobs", "score_obs")):
            raise GMMBootError(
                f"{kind.__name__} gives only the total log-likelihood, and the bootstrap needs "
                "each row's. Define loglikeobs or nloglikeobs."
            )
        names = list(model.exog_names or [])
        names = names if len(names) == len(params) else [f"p{j}" for j in range(len(params))]
        return likelihoods.from_scores(model, dict(zip(names, params.tolist(), strict=True))), None
    if kind not in (OLS, WLS, IV2SLS, GLM, Logit, Probit, Poisson, NegativeBinomial):
        raise GMMBootError(
            f"Cannot bootstrap a {kind.__name__} fit. The models that can be are {SUPPORTED}; "
            "for others, write the moments with GMM.from_function."
        )

    n = len(model.endog)
    weights = np.ones(n) * (model.weights if kind is WLS else 1.0)
    counts = np.asarray(model.freq_weights if kind is GLM else np.ones(n))
    if kind is GLM:
        weights = weights * model.var_weights * model.n_trials
    if (counts % 1).any():
        raise GMMBootError("freq_weights must be whole numbers to be resampled. Use var_weights.")
    # A frequency weight stands for that many independent rows, and a zero weight for none.
    counts = counts.astype(int) * (weights > 0)
    repeats = None if (counts == 1).all() else np.repeat(np.arange(n), counts)
    rows = slice(None) if repeats is None else repeats
    (y, x), kept = _tables(model, repeats), None if (weights == 1).all() else weights[rows]
    if kind in (OLS, WLS, IV2SLS):
        z = None
        if kind is IV2SLS:
            z = pd.DataFrame(np.asarray(model.instrument), y.index)
            z.columns = (
                model.instrument_names
                if model.instrument_names is not None
                else z.columns.map("z{}".format)
            )
        return from_arrays(y, x, z, "raise", kept), repeats

    offset = np.zeros(n)
    for name in ("offset", "exposure"):
        # statsmodels has already taken the logarithm of the exposure.
        offset += 0.0 if getattr(model, name, None) is None else np.asarray(getattr(model, name))
    family: Any = {Logit: "logit", Poisson: "poisson"}.get(kind)
    if kind is Probit:
        family = families.Binomial(families.links.Probit())
    elif kind is NegativeBinomial:
        geometric = model.loglike_method == "geometric"
        family = families.NegativeBinomial(alpha=1.0) if geometric else model.loglike_method
    elif kind is GLM:
        links, pair = families.links, (type(model.family), type(model.family.link))
        if pair[0] is families.Gaussian and issubclass(pair[1], links.Identity):
            return from_arrays(y - offset[rows], x, None, "raise", kept), repeats
        canonical = {
            (families.Binomial, links.Logit): "logit",
            (families.Poisson, links.Log): "poisson",
        }
        family = canonical.get(pair, model.family)
    return likelihoods.from_index_model(y, x, offset[rows], kept, family), repeats


def _overrides(model: Any, *methods: str) -> bool:
    from statsmodels.base.model import GenericLikelihoodModel

    return any(getattr(type(model), m) is not getattr(GenericLikelihoodModel, m) for m in methods)


def _placed(spec: Specification, model: Any, repeats: Array | None) -> Specification:
    """Tie the rows to the model's frame, so that clusters can be named or given at full length."""
    n, dropped = len(model.endog), getattr(model.data, "missing_row_idx", None) or []
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame) or len(frame) != n + len(dropped):
        index = spec.index if repeats is None and not dropped else pd.RangeIndex(n + len(dropped))
        frame = pd.DataFrame(index=index)
    rows = np.delete(np.arange(len(frame)), dropped)
    return placed_in(spec, frame.copy(), rows if repeats is None else rows[repeats])


def _covariance(results: Any, spec: Specification, repeats: Array | None) -> dict[str, Any]:
    name, given = (
        getattr(results, "cov_type", "nonrobust"),
        getattr(results, "cov_kwds", None) or {},
    )
    corrected = {"use_correction": bool(given.get("use_correction", name == "cluster"))}
    if name == "cluster":
        groups = np.asarray(given["groups"])
        groups = groups.T if isinstance(given["groups"], tuple) else groups
        groups = groups if repeats is None else groups[repeats]
        return {"cov_type": name, "cov_kwds": {"groups": groups, **corrected}}
    if name.upper() == "HAC":
        lags, kernel = given["maxlags"], given.get("weights_func")
        if kernel is not None and not np.allclose(
            kernel(lags), 1 - np.arange(lags + 1) / (lags + 1)
        ):
            raise GMMBootError(
                "This HAC fit's kernel is not Bartlett's, which blocks match. Fit again with it."
            )
        return {"cov_type": "HAC", "cov_kwds": {"maxlags": lags, **corrected}}
    if name != "nonrobust" and name.upper() not in ("HC0", "HC1", "HC2", "HC3"):
        raise GMMBootError(
            f"Cannot bootstrap a fit with cov_type={name!r}. Use 'nonrobust', 'HC0' to 'HC3', "
            "'cluster' or 'HAC'."
        )
    if not hasattr(results, "HC0_se"):
        # For likelihoods, statsmodels makes no difference between HC0 to HC3.
        return {"cov_type": "robust"}
    return {"cov_type": name, "cov_kwds": {"use_correction": True} if name == "nonrobust" else None}


def _restate_gmm(results: Any, params: Array) -> GMMResults:
    from statsmodels.sandbox.regression.gmm import IVGMM, LinearIVGMM

    model, other = results.model, results.options_other
    names = list(model.data.xnames)
    if type(model) in (IVGMM, LinearIVGMM):
        y, x = _tables(model)
        spec = from_arrays(y, x, np.asarray(model.instrument), "raise")
    else:
        spec = functions.from_momcond(model, names, params)
    ours = GMM._of(_placed(spec, model, None) if len(spec.rows) == len(model.endog) else spec)
    options = {key: other[key] for key in ("weights_method", "has_optimal_weights")}
    options["wargs"] = results.wargs
    weight = np.asarray(results.weights)
    if spec.system.n_moments == len(params):
        return ours.fit(params, maxiter=1, **options)

    # statsmodels does not record its number of steps, but their last weight matrix shows it.
    best, closest = None, 1e-3
    for maxiter in (*range(1, 11), legacy.MOST_STEPS + 1, "cue"):
        fit = ours.fit(params, maxiter=maxiter, **options)
        gap = np.abs(np.linalg.eigvals(np.linalg.solve(weight, fit.weights.to_numpy())) - 1).max()
        gap = max(gap, 0.01 * np.max(np.abs(fit.params - params) / fit.bse))
        if gap < closest:
            best, closest = fit, gap
        if gap < 1e-9:
            break
    if best is None:
        raise GMMBootError(
            "No number of GMM steps from the default weights reproduces this fit, so the draws "
            "could not repeat it: it used inv_weights, or did not converge. Make the same call on "
            "gmmboot.GMM, and use that fit's bootstrap."
        )
    return best
