"""Chang, Chen and Chen (2015), section 8: blockwise and penalised GEL in many dimensions."""

import numpy as np
import pandas as pd
from scipy import special
from simulation import Cell, autoregression, options, rejections, run, show

import gmmboot as gb

PSI = 0.3
METHODS = ("el", "et", "cue")
REGIMES = ("i", "ii", "iii", "iv", "v")


def blocking(regime, n):
    if regime == "i":
        return {}
    length = int((1 if regime in ("ii", "iii") else 3) * n**0.2)
    return {"block_length": length, "block_step": length // 2 if regime in ("ii", "iv") else length}


def covariance(p):
    return np.eye(p) + 0.5 * (np.eye(p, k=1) + np.eye(p, k=-1))


def series(rng, n, p):
    return autoregression(rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance(p)).T, PSI)


def mean_model(rng, n):
    p = int(10 * n ** (2 / 15))
    start = {f"m{j}": 0.0 for j in range(p)}
    model = gb.GEL.from_function(lambda mean, x: x - mean, series(rng, n, p), start)
    # With as many moments as parameters, every GEL method gives the mean of the blocks.
    return {r: (model.fit(**blocking(r, n)).params ** 2).sum() for r in REGIMES}


def logit_sample(rng, n):
    p = int(6 * n ** (2 / 15))
    frame = pd.DataFrame(series(rng, n, p)).add_prefix("z")
    terms, squares = " + ".join(frame), " + ".join(f"I({name}**2)" for name in frame)
    frame["y"] = 1.0 * (rng.random(n) < special.expit(1 + 0.8 * frame.z0 + 0.2 * frame.z1))
    formula, instruments = f"y ~ expit(1 + {{b: {terms} - 1}})", f"{terms} + {squares} - 1"
    return gb.GEL.from_formula(formula, frame, instruments), np.array([0.8, 0.2, *[0] * (p - 2)])


def logit_model(rng, n, regime, method):
    model, truth = logit_sample(rng, n)
    plain = model.fit(method=method, **blocking(regime, n)).params.to_numpy()
    sparse = model.fit_regularized(method, **blocking(regime, n)).params.to_numpy()
    return {
        "plain": ((plain - truth) ** 2).sum(),
        "penalised": ((sparse - truth) ** 2).sum(),
        "zeros": np.mean(sparse[2:] == 0),
        "all zeros": float(not sparse[2:].any()),
        "both kept": float(sparse[:2].all()),
    }


def ratio_tests(rng, n):
    """One mean, common to three autocorrelated series."""
    frame = pd.DataFrame(series(rng, n, 3), columns=["a", "b", "c"])
    model, pvalues = gb.GEL.from_formula([f"{name} - {{mean}}" for name in frame], frame), {}
    for regime in REGIMES:
        res = model.fit(**blocking(regime, n))
        tests = {
            "jtest": res.jtest(),
            "ratio_test": res.ratio_test([0]),
            "lr_test": res.lr_test("mean"),
        }
        pvalues |= {f"{name} {regime}": test.pvalue for name, test in tests.items()}
    return pvalues


def main(arguments):
    rows = []
    for n, errors in run(
        {n: Cell(mean_model, 200, {"n": n}) for n in (500, 2000)}, arguments
    ).items():
        p = int(10 * n ** (2 / 15))
        figures = {"theory": p * (1 + PSI) / ((1 - PSI) * n), **errors.mean()}
        figures["error"] = errors.sem().max()
        rows.append({"n": n, "p": p, **{k: f"{100 * x:.2f}" for k, x in figures.items()}})
    show(f"GEL mean model: 100 times the mean squared error by regime, {len(errors)} samples", rows)

    cells = {
        (n, regime, method): Cell(
            logit_model, 100 if method == "el" else 50, {"n": n, "regime": regime, "method": method}
        )
        for n, methods in ((500, METHODS[:1]), (2000, METHODS))
        for method in methods
        for regime in REGIMES
    }
    rows = []
    for (n, regime, method), found in run(cells, arguments).items():
        found = found.reindex(columns=["plain", "penalised", "zeros", "all zeros", "both kept"])
        medians = {name: f"{100 * found[name].median():.2f}" for name in ("plain", "penalised")}
        shares = 100 * found.iloc[:, 2:].mean()
        fitted = f"{found.plain.notna().sum()} of {len(found)}"
        rows.append(
            {"n": n, "method": method, "regime": regime, **medians, **shares, "fitted": fitted}
        )
    show("GEL logit model: 100 times the median squared error, and percent of zeros found", rows)

    (pvalues,) = run({0: Cell(ratio_tests, 1000, {"n": 2000})}, arguments).values()
    rates = rejections(pvalues)
    rows = [
        {"test": name, **{regime: rates[f"{name} {regime}"] for regime in REGIMES}}
        for name in ("jtest", "ratio_test", "lr_test")
    ]
    show(
        f"EL ratio tests on dependent data: percent rejected by regime, {len(pvalues)} samples",
        rows,
    )


if __name__ == "__main__":
    main(options(__doc__))
