"""Data and formulas that many tests share."""

import numpy as np
import pandas as pd

MROZ = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
IV = "y ~ x + [d ~ z1 + z2 + z3]"
EXPONENTIAL = {"formula": "visits ~ exp({xb: x + d})", "instruments": "x + z1 + z2 + z3"}
SYSTEM = {"first": "y ~ x + [d ~ z1 + z2]", "second": "y2 ~ z1 + [d ~ z2 + z3]"}


def simulated(n=240, seed=0, clusters=30):
    """Heteroskedastic data with an endogenous d, unequal clusters g and h, and weights w."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 4)), columns=["x", "z1", "z2", "z3"])
    frame["g"] = rng.permutation(np.arange(n) ** 2 * clusters // n**2)
    frame["h"] = rng.integers(12, size=n)
    shock = rng.standard_normal(n) + 0.4 * rng.standard_normal(clusters)[frame.g]
    error = shock * np.sqrt(0.5 + 0.5 * frame.z1**2)
    frame["d"] = 0.6 * (frame.z1 + frame.z2 + frame.z3) + 0.5 * shock + rng.standard_normal(n)
    frame["y"] = 1 + 0.5 * frame.x + 0.2 * frame.d + error
    frame["y2"] = frame.z1 - 0.3 * frame.d + 0.5 * error + rng.standard_normal(n)
    frame["visits"] = rng.poisson(np.exp(0.5 + 0.3 * frame.x + 0.2 * frame.d))
    frame["w"] = rng.uniform(0.5, 2.0, n)
    return frame
