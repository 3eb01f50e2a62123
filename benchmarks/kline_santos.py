"""Kline and Santos (2012), tables 1 and 2: wild and pairs bootstraps in misspecified OLS."""

import numpy as np
from simulation import REPS, Cell, error, options, rejections, run, seed, show

import gmmboot as gb

METHODS = ("gamma", "rademacher", "mammen", "pairs")
CASES = [(psi, spread) for spread in (0, 1) for psi in (-0.5, 0.0, 0.5)]
# The paper's rejections per thousand, by CASES and then METHODS.
PAPER = {
    ("smaller", 100): (
        "72 62 67 71; 87 79 86 77; 142 127 140 130;84 73 91 85; 107 94 112 101; 129 111 131 118"
    ),
    ("larger", 100): (
        "142 127 141 134; 70 63 71 65; 64 58 61 63;112 95 122 109; 90 78 101 91; 73 63 84 79"
    ),
    ("smaller", 200): (
        "61 51 64 64; 82 77 82 75; 142 125 141 130;82 66 91 85; 100 82 112 101; 125 104 135 121"
    ),
    ("larger", 200): (
        "124 110 126 120; 60 57 62 60; 58 47 59 61;93 74 107 99; 73 59 89 81; 62 50 78 72"
    ),
    ("two-sided", 100): (
        "155 139 150 112; 105 98 102 78; 152 136 144 111;"
        "135 125 136 81; 137 124 138 82; 140 130 141 85"
    ),
    ("two-sided", 200): (
        "124 109 122 92; 95 87 92 75; 136 120 131 100;113 94 111 69; 114 98 112 71; 122 103 122 76"
    ),
    ("two-sided", 400): (
        "107 87 105 73; 78 71 77 62; 112 94 111 81;89 72 85 52; 88 72 84 54; 95 75 95 58"
    ),
}
PAPER_SAMPLES = 10_000
SAMPLES = {100: 2000, 200: 1000, 400: 1000}
# The first regressor's coefficient in the projection of the omitted interaction, by quadrature.
PROJECTION = 0.40807


def sample(rng, n, psi, spread):
    x = rng.standard_normal((n, 3)) @ np.linalg.cholesky(0.8 * np.eye(3) + 0.2).T
    x[:, 0] = (np.exp(x[:, 0]) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    noise = rng.standard_normal(n)
    eta = np.where(rng.random(n) < 0.9, noise - 1 / 9, 1 + 2 * noise)
    y = x.sum(axis=1) + psi * x[:, 0] * x[:, 1] + (1 + spread * x[:, 0]) * eta
    return gb.GMM(y, np.column_stack([np.ones(n), x]))


def misspecified_ols(rng, n, psi, spread):
    res, null = sample(rng, n, psi, spread).fit(), ([0, 1, 0, 0], 1 + psi * PROJECTION)
    choices = {
        name: {"method": "wild", "multipliers": name, "impose_null": False} for name in METHODS[:3]
    }
    choices |= {"pairs": {"method": "pairs"}, "default": {}}
    pvalues = {}
    for name, choice in choices.items():
        test = res.bootstrap(reps=REPS, rng=seed(rng), **choice).t_test(null)
        # One set of replicates gives all three p-values, as three calls of t_test would.
        larger = (1 + np.sum(test.replicates >= test.statistic)) / (REPS + 1)
        smaller = (1 + np.sum(test.replicates <= test.statistic)) / (REPS + 1)
        pvalues |= {
            f"{name} two-sided": test.pvalue,
            f"{name} larger": larger,
            f"{name} smaller": smaller,
        }
    return pvalues


def main(arguments):
    cells = {
        (n, case): Cell(misspecified_ols, samples, {"n": n, "psi": case[0], "spread": case[1]})
        for n, samples in SAMPLES.items()
        for case in CASES
    }
    results = run(cells, arguments)
    for side in ("two-sided", "smaller", "larger"):
        rows, gaps = [], []
        for n in (n for each, n in PAPER if each == side):
            for case, printed in zip(CASES, PAPER[side, n].split(";"), strict=True):
                rates, samples = rejections(results[n, case]), len(results[n, case])
                row = {"n": n, "psi": f"{case[0]:g}", "lambda": case[1]}
                for name, theirs in zip(
                    METHODS, np.array(printed.split(), float) / 10, strict=True
                ):
                    ours = rates[f"{name} {side}"]
                    row[name] = f"{ours:.1f} ({theirs:.1f})"
                    gaps.append(
                        (ours - theirs)
                        / np.hypot(error(theirs, samples), error(theirs, PAPER_SAMPLES))
                    )
                rows.append({**row, "default": rates[f"default {side}"], "samples": samples})
        show(
            f"Kline and Santos, {side}: percent rejected (paper). In simulation errors, the gaps "
            f"have mean {np.mean(gaps):.2f} and root mean square "
            f"{np.sqrt(np.mean(np.square(gaps))):.2f}",
            rows,
        )


if __name__ == "__main__":
    main(options(__doc__))
