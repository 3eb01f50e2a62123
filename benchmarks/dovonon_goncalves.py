"""Dovonon and Gonçalves (2017), section 5: tests for common GARCH features."""

import itertools

import numpy as np
from simulation import REPS, Cell, error, options, rejections, run, seed, show

import gmmboot as gb

GARCH = [(0.2, 0.2, 0.6), (0.2, 0.4, 0.4), (0.1, 0.1, 0.8)]
# Factors by assets. There is a common feature in designs 1, 3 and 4.
LOADINGS = {
    1: [[1, 0.5]],
    2: np.eye(2),
    3: [[1, 1, 0.5], [0, 1, 0.5]],
    4: [[1, 1, 0.5]],
    5: np.eye(3),
}
SAMPLES = {
    (1, 1000): 2000,
    (1, 5000): 2000,
    (1, 20_000): 1000,
    (3, 1000): 500,
    (3, 20_000): 1000,
    (4, 5000): 400,
    **dict.fromkeys(itertools.product((2, 5), (1000, 5000, 20_000)), 100),
}
METHODS = ("centered", "corrected", "continuously_corrected")
BURN_IN = 200


def garch(rng, length, omega, alpha, beta):
    shocks = rng.standard_normal(length + BURN_IN)
    growth = (alpha * shocks[:-1] ** 2 + beta).tolist()
    first = omega / (1 - alpha - beta)
    variances = itertools.accumulate(growth, lambda last, g: omega + g * last, initial=first)
    return (np.sqrt(list(variances)) * shocks)[BURN_IN:]


def returns(rng, design, length):
    loadings = np.array(LOADINGS[design])
    factors = np.column_stack([garch(rng, length, *each) for each in GARCH[: len(loadings)]])
    return factors @ loadings + np.sqrt(0.5) * rng.standard_normal((length, loadings.shape[1]))


def common_features(rng, design, length):
    res, draws = gb.CommonFeatures(returns(rng, design, length + 1)).fit(), seed(rng)
    boots = {method: res.bootstrap(method, reps=REPS, rng=draws) for method in METHODS}
    return {**res.asymptotic_pvalues, **{name: b.jtest().pvalue for name, b in boots.items()}}


def main(arguments):
    cells = {
        (design, length): Cell(common_features, samples, {"design": design, "length": length})
        for (design, length), samples in sorted(SAMPLES.items())
    }
    rows = []
    for (design, length), pvalues in run(cells, arguments).items():
        rates, samples = rejections(pvalues), int(pvalues.naive.notna().sum())
        precision = error(rates["continuously_corrected"], samples)
        rows.append(
            {"design": design, "T": length, **rates, "samples": samples, "error": precision}
        )
    show("Common features: percent rejected; designs 2 and 5 are alternatives", rows)


if __name__ == "__main__":
    main(options(__doc__))
