"""Pouzo (2015), section 5: the size of the bootstrapped quadratic form as its dimension grows."""

import numpy as np
from scipy import stats
from simulation import Cell, error, options, rejections, run, seed, show

import gmmboot as gb

LEVELS = (0.10, 0.05, 0.025, 0.01)
SAMPLES = 10_000
# The fewest draws with which a p-value can equal each of the levels.
DRAWS = 199
# n, the power of n that d is, and the inflation ε of the covariance (1 + ε / √n) I.
DESIGNS = [
    (250, 1 / 5, 0),
    (250, 1 / 2, 0),
    (500, 1 / 5, 0),
    (500, 1 / 3, 0),
    (500, 1 / 2, 0),
    (1000, 1 / 2, 0),
    (500, 1 / 5, 28),
    (500, 1 / 2, 28),
    (250, 3 / 4, 0),
    (500, 3 / 4, 0),
]


def quadratic_form(rng, n, d, inflation):
    z = np.sqrt(12 * (1 + inflation / np.sqrt(n))) * rng.uniform(-0.5, 0.5, (n, d))
    test = gb.quadratic_form_test(z, reps=DRAWS, rng=seed(rng))
    return {"bootstrap": test.pvalue, "chi2": stats.chi2.sf(test.statistic, d)}


def main(arguments):
    settings = [{"n": n, "d": int(n**power), "inflation": e} for n, power, e in DESIGNS]
    cells = {k: Cell(quadratic_form, SAMPLES, each) for k, each in enumerate(settings)}
    rows = []
    for k, pvalues in run(cells, arguments).items():
        worst = np.max([np.abs(rejections(pvalues, a) - 100 * a) for a in LEVELS], axis=0)
        rows.append({**settings[k], **{c: f"{x:.2f}" for c, x in zip(pvalues, worst, strict=True)}})
    show(
        f"Quadratic forms: largest size error in points over the four levels, {len(pvalues)} "
        f"samples, error {error(10, len(pvalues)):.2f} at 10%",
        rows,
    )


if __name__ == "__main__":
    main(options(__doc__))
