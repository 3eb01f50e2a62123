"""Rejection rates of every test: the designs for "auto", then the papers' simulations.

Finished batches are kept in benchmarks/.cache, so an interrupted run goes on where it stopped.
"""

import chang_chen_chen
import dovonon_goncalves
import kline_santos
import linear_gmm
import numpy as np
import pouzo
from designs import DESIGNS
from simulation import REPS, Cell, error, options, rejections, run, seed, show

import gmmboot as gb

SAMPLES = 1000
COLUMNS = ("asymptotic", "auto", "wild", "pairs", "centered", "el", "multiplier")
AIM = (3.0, 8.0)


def one_sample(rng, name):
    design = DESIGNS[name]
    res, draws = design.fit(rng), seed(rng)
    contrast = np.eye(len(res.params))[design.position]
    nulls = {"size": (contrast, design.truth), "power": (contrast, design.truth + design.shift)}
    pvalues = {f"{key} asymptotic": float(res.t_test(null).pvalue) for key, null in nulls.items()}
    pvalues["J asymptotic"] = res.jtest().pvalue
    for method in ("auto", *design.methods):
        try:
            boot = res.bootstrap(method, reps=REPS, rng=draws)
        except gb.EstimationError:
            continue
        pvalues |= {f"{key} {method}": boot.t_test(null).pvalue for key, null in nulls.items()}
        pvalues[f"J {method}"] = boot.jtest().pvalue
        if design.weak and method == "auto":
            for label, source in (("asymptotic", res), ("auto", boot)):
                pvalues |= {
                    f"AR {k} {label}": source.anderson_rubin(h).pvalue for k, h in nulls.items()
                }
    return pvalues


def automatic(arguments):
    results = run({name: Cell(one_sample, SAMPLES, {"name": name}) for name in DESIGNS}, arguments)
    rates = {name: rejections(pvalues) for name, pvalues in results.items()}
    samples = len(next(iter(results.values())))

    def table(prefix):
        rows = [
            {"design": name, **{c: r.get(f"{prefix} {c}") for c in COLUMNS}}
            for name, r in rates.items()
        ]
        return [row for row in rows if row["auto"] is not None and not np.isnan(row["auto"])]

    precision = f"{samples} samples, error {error(5, samples):.1f} at 5%"
    show(f"Size of the t test, percent; {precision}", table("size"))
    show(f"Power of the t test, percent; error at most {error(50, samples):.1f}", table("power"))
    show(
        f"Size of the J test, percent (power, in the misspecified design); {precision}", table("J")
    )
    kinds = [f"{key} {label}" for key in ("size", "power") for label in ("asymptotic", "auto")]
    weak = [name for name, design in DESIGNS.items() if design.weak]
    show(
        "Anderson-Rubin, percent",
        [{"design": n, **{k: rates[n][f"AR {k}"] for k in kinds}} for n in weak],
    )
    for name, pvalues in results.items():
        lost = pvalues.filter(like="size").isna().sum()
        if lost.any():
            print(f"{name}: samples without a p-value: {lost[lost > 0].to_dict()}")
        for test in ("size", "J")[: 1 if name.startswith("Misspecified") else 2]:
            rate = rates[name][f"{test} auto"]
            if rate < AIM[0] or rate > AIM[1]:
                print(f"{name}: auto's {test} figure, {rate:.1f}, is outside {AIM}")
    print()


STUDIES = {
    "auto": automatic,
    "linear": linear_gmm.main,
    "pouzo": pouzo.main,
    "wild": kline_santos.main,
    "features": dovonon_goncalves.main,
    "gel": chang_chen_chen.main,
}

if __name__ == "__main__":
    chosen = options(__doc__, lambda p: p.add_argument("--only", nargs="+", choices=STUDIES))
    for study in chosen.only or STUDIES:
        STUDIES[study](chosen)
