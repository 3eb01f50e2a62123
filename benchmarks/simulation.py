"""Runs simulation cells in parallel, keeps finished batches on disk, and prints tables."""

import argparse
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import gmmboot as gb

CACHE = Path(__file__).parent / ".cache"
BATCH = 50
LEVEL = 0.05
REPS = 199


@dataclass(frozen=True)
class Cell:
    """`trial(rng, **settings)` makes one sample, and returns its numbers by name."""

    trial: Callable
    samples: int
    settings: dict = field(default_factory=dict)

    @property
    def key(self):
        text = f"{self.trial.__name__} {sorted(self.settings.items())}"
        return f"{self.trial.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def options(description, add_arguments=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help=f"{BATCH} samples in each cell")
    parser.add_argument("--fresh", action="store_true", help="ignore the batches kept on disk")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    if add_arguments:
        add_arguments(parser)
    return parser.parse_args()


def _run_batch(cell, number, path):
    rows = []
    for sample in range(number * BATCH, (number + 1) * BATCH):
        rng = np.random.default_rng([int(cell.key[-12:], 16), sample])
        with warnings.catch_warnings(), joblib.parallel_config(n_jobs=1):
            # Failed draws are part of what is measured: their p-values count as they come.
            warnings.simplefilter("ignore", gb.GMMBootWarning)
            try:
                rows.append({"sample": sample, **cell.trial(rng, **cell.settings)})
            except gb.GMMBootError:
                rows.append({"sample": sample})
    unfinished = path.with_suffix(".part")
    pd.DataFrame(rows).to_csv(unfinished, index=False)
    unfinished.replace(path)


def run(cells, arguments):
    """A frame of samples for each cell. A sample that gmmboot refused is a row of NaN."""
    CACHE.mkdir(exist_ok=True)
    batches = {
        label: [
            (cell, number, CACHE / f"{cell.key}-{number}.csv")
            for number in range(1 if arguments.quick else cell.samples // BATCH)
        ]
        for label, cell in cells.items()
    }
    wanted = {path: (cell, n, path) for each in batches.values() for cell, n, path in each}
    missing = [batch for path, batch in wanted.items() if arguments.fresh or not path.exists()]
    joblib.Parallel(arguments.jobs)(joblib.delayed(_run_batch)(*batch) for batch in missing)
    return {
        label: pd.concat([pd.read_csv(path, index_col="sample") for *_, path in each])
        for label, each in batches.items()
    }


def rejections(pvalues, level=LEVEL):
    """The percentage of the samples with a p-value in which it rejects."""
    return 100 * (pvalues <= level + 1e-12).sum() / pvalues.notna().sum()


def error(percent, samples):
    """The simulation standard error of a percentage."""
    return np.sqrt(percent * (100 - percent) / samples)


def seed(rng):
    return int(rng.integers(2**32))


def autoregression(shocks, rho):
    """A stationary AR(1) down the first axis, with the variance of its shocks."""
    from scipy.signal import lfilter

    scaled = np.concatenate([shocks[:1], np.sqrt(1 - rho**2) * shocks[1:]])
    return lfilter([1.0], [1.0, -rho], scaled, axis=0)


def show(title, rows):
    """Print rows, each a dict, as a reStructuredText table."""
    table = pd.DataFrame(rows).map(
        lambda x: "--" if pd.isna(x) else f"{x:.1f}" if isinstance(x, float) else str(x)
    )
    grid = [list(table.columns), *table.to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    header, *body = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in grid)
    rule = "  ".join("=" * width for width in widths)
    print("\n".join([f"{title}\n", rule, header, rule, *body, rule, ""]), flush=True)
