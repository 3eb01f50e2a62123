"""Time gmmboot beside what people do today, and against the machine's matrix-product rate.

    python benchmarks/speed.py [case ...]

The peers are statsmodels, linearmodels, pyfixest, wildboottest and R's gmm; one that is not
installed is left out. A peer's loop is timed on fewer draws and scaled up, since each of its draws
costs the same. Every time is the best of a few runs, after one to warm up.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import LinearIVGMM, NonlinearIVGMM
from threadpoolctl import threadpool_limits

import gmmboot as gb

REPS = 9999
EXOGENOUS, EXCLUDED = "x0 + x1 + x2 + x3", "z0 + z1 + z2 + z3 + z4"
LINEAR = f"y ~ {EXOGENOUS} + [d ~ {EXCLUDED}]"
EXPONENTIAL = {
    "formula": f"count ~ exp({{xb: {EXOGENOUS} + d}})",
    "instruments": f"{EXOGENOUS} + {EXCLUDED}",
}


def seconds(work, runs=3):
    work()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def iv_data(n):
    """Six parameters and ten moments."""
    rng = np.random.default_rng(0)
    x, z, shock = rng.standard_normal((n, 4)), rng.standard_normal((n, 5)), rng.standard_normal(n)
    d = z.sum(axis=1) / 3 + 0.5 * shock + 0.5 * rng.standard_normal(n)
    frame = pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(z).add_prefix("z")], axis=1)
    y = 1 + x.sum(axis=1) + d + shock * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    return frame.assign(d=d, y=y, count=rng.poisson(np.exp(0.5 + 0.2 * x.sum(axis=1) + 0.3 * d)))


def cluster_data(n, clusters):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    g = rng.integers(clusters, size=n)
    y = frame.iloc[:, 1:].sum(axis=1) + rng.standard_normal(clusters)[g] + rng.standard_normal(n)
    return frame.assign(g=g, y=y), "y ~ " + " + ".join(frame.columns)


def arrays(frame, outcome):
    ones = np.ones((len(frame), 1))
    x = np.hstack([ones, frame[[*EXOGENOUS.split(" + "), "d"]]])
    z = np.hstack([ones, frame[f"{EXOGENOUS} + {EXCLUDED}".split(" + ")]])
    return frame[outcome].to_numpy(float), x, z


def loop(refit, columns, draws):
    """Seconds for REPS draws of a loop that resamples rows, under its faster BLAS setting."""

    def work():
        rng, n = np.random.default_rng(0), len(columns[0])
        for _ in range(draws):
            rows = rng.integers(n, size=n)
            refit(*(column[rows] for column in columns))

    with threadpool_limits(1):
        single = seconds(work, 2)
    return min(single, seconds(work, 2)) * REPS / draws


def with_statsmodels(y, x, z):
    fit = LinearIVGMM(y, x, z).fit(maxiter=2, wargs={"centered": False}, optim_args={"disp": 0})
    return fit.params, fit.bse, fit.jval


def with_linearmodels(y, x, z):
    from linearmodels import IVGMM

    fit = IVGMM(y, x[:, :5], x[:, 5:], z[:, 5:]).fit()
    return fit.params, fit.std_errors, fit.j_stat.stat


def with_numpy(y, x, z):
    zx, zy, weight = z.T @ x, z.T @ y, np.linalg.inv(z.T @ z)
    for step in range(2):
        bread = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight)
        params = bread @ zy
        moments = z * (y - x @ params)[:, None]
        spread = moments.T @ moments
        weight = weight if step else np.linalg.inv(spread)
    gap = zy - zx @ params
    return params, np.sqrt(np.diag(bread @ spread @ bread.T)), gap @ weight @ gap


def answers(fit, method, reps=REPS, **options):
    boot = fit.bootstrap(method, reps=reps, rng=0, **options)
    return boot.pvalues, boot.bse, boot.jtest()


def linear(method):
    frame = iv_data(5000)
    fit, columns = gb.GMM.from_formula(LINEAR, frame).fit(), arrays(frame, "y")
    peers = {"statsmodels loop": loop(with_statsmodels, columns, 200)}
    if method == "centered":
        if importlib.util.find_spec("linearmodels"):
            peers["linearmodels loop"] = loop(with_linearmodels, columns, 20)
        peers["NumPy loop"] = loop(with_numpy, columns, 500)
    # Columns of products with the weights: z z' and z (d, y); then, for each S, a residual and
    # z z'. The misspecification-robust errors take four maps to p columns in place of the last S.
    columns = 75 + 62 + (72 if method == "centered" else 7 + 20 + 60 + 6 * 32 + 36)
    return seconds(lambda: answers(fit, method)), peers, 2 * 5000 * columns * REPS


def exponential():
    frame = iv_data(5000)
    fit = gb.GMM.from_formula(data=frame, **EXPONENTIAL).fit()
    start = fit.params.to_numpy()

    def refit(y, x, z):
        model = NonlinearIVGMM(y, x, z, lambda params, exog: np.exp(exog @ params))
        found = model.fit(start, maxiter=2, wargs={"centered": False}, optim_args={"disp": 0})
        return found.params, found.bse, found.jval

    peers = {"statsmodels loop": loop(refit, arrays(frame, "count"), 20)}
    # About six Newton steps of index, mean, Jacobian and curvature; then z z' three times.
    columns = 6 * (6 + 10 + 60 + 31) + 3 * 55 + 2 * 16 + 60
    return seconds(lambda: answers(fit, "centered"), 2), peers, 2 * 5000 * columns * REPS


def wild():
    frame, formula = cluster_data(100_000, 50)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    fit, peers = gb.GMM.from_formula(formula, frame).fit(**options), {}
    if importlib.util.find_spec("wildboottest"):
        import statsmodels.formula.api as smf
        from wildboottest.wildboottest import wildboottest

        model = smf.ols(formula, frame)
        peers["wildboottest"] = seconds(
            lambda: wildboottest(model, param="x0", cluster=frame.g, B=REPS, seed=1, show=False)
        )
    if importlib.util.find_spec("pyfixest"):
        import pyfixest

        other = pyfixest.feols(formula, frame, vcov={"CRV1": "g"})
        peers["pyfixest"] = seconds(lambda: other.wildboottest(param="x0", reps=REPS, seed=1))
    ours = seconds(lambda: fit.bootstrap("wild", reps=REPS, rng=0).t_test("x0 = 0"), 10)
    return ours, peers, 2 * (100_000 * 11 * 7 + REPS * 50 * 24)


R_LOOP = f"""
suppressMessages(library(gmm))
frame <- read.csv(commandArgs(TRUE)[1])
model <- y ~ {EXOGENOUS} + d
instruments <- ~ {EXOGENOUS} + {EXCLUDED}
set.seed(0)
time <- system.time(for (draw in 1:5) {{
  rows <- frame[sample(nrow(frame), replace = TRUE), ]
  fit <- gel(model, instruments, data = rows)
  list(coef(fit), vcov(fit), specTest(fit))
}})
cat(time[["elapsed"]] / 5)
"""


def empirical_likelihood():
    frame, peers = iv_data(5000), {}
    fit = gb.GEL.from_formula(LINEAR, frame).fit()
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            script, table = Path(folder, "loop.R"), Path(folder, "data.csv")
            script.write_text(R_LOOP)
            frame.to_csv(table, index=False)
            run = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
        if run.returncode == 0:
            peers["R gmm::gel loop"] = float(run.stdout) * REPS
    # A GMM start; then about four outer steps, each with three inner ones and its derivatives.
    columns = 137 + 4 * (3 * 75 + 55 + 120 + 21 + 30)
    return seconds(lambda: answers(fit, "pairs"), 1), peers, 2 * 5000 * columns * REPS


def one_fit():
    frame, peers = iv_data(5000), {}

    def ours():
        fit = gb.GMM.from_formula(LINEAR, frame).fit()
        return fit.params, fit.bse, fit.jtest()

    if importlib.util.find_spec("linearmodels"):
        from linearmodels import IVGMM

        def theirs():
            fit = IVGMM.from_formula(LINEAR.replace("~", "~ 1 +", 1), frame).fit()
            return fit.params, fit.std_errors, fit.j_stat

        peers["linearmodels"] = seconds(theirs, 20)
    return seconds(ours, 20), peers, 2 * 5000 * (400 + 120 + 330)


def many_moments():
    """The multiplier bootstrap's peer is its own unavoidable work."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((5000, 200))
    d = z.mean(axis=1) * 10 + rng.standard_normal(5000)
    fit = gb.GMM(d + rng.standard_normal(5000), d, z).fit()
    bare = seconds(lambda: rng.standard_normal((REPS, 5000)) @ z, 2)
    ours = seconds(lambda: fit.bootstrap("multiplier", reps=REPS, rng=0).jtest(), 2)
    return ours, {"its random numbers and one product": bare}, 2 * 5000 * 200 * REPS


CASES = {
    "centered": lambda: linear("centered"),
    "pairs": lambda: linear("pairs"),
    "exponential": exponential,
    "wild": wild,
    "el": empirical_likelihood,
    "fit": one_fit,
    "moments": many_moments,
}


def main(names):
    warnings.simplefilter("ignore")
    square = np.random.default_rng(0).standard_normal((2000, 2000))
    rate = 2 * 2000**3 / seconds(lambda: square @ square)
    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s on all cores.")
    for name in names or CASES:
        ours, peers, operations = CASES[name]()
        print(f"{name}: {ours:.4g} s, {100 * operations / rate / ours:.0f}% of that rate")
        for peer, theirs in peers.items():
            print(f"    {theirs / ours:7.1f} times as fast as {peer} ({theirs:.4g} s)", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
