"""The wildboottest package, with all 2⁹ Rademacher signs enumerated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import simulated

import gmmboot as gb

wild = pytest.importorskip("wildboottest.wildboottest")

DATA = simulated(n=150, clusters=9)


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    """It compiles a kernel on every call, which takes far longer than running it as Python."""
    monkeypatch.setattr(wild, "njit", lambda **_: lambda function: function)


def their_test(contrast, impose_null):
    x = np.column_stack([np.ones(len(DATA)), DATA[["x", "z1", "z2"]]])
    boot = wild.WildboottestCL(
        X=x, Y=DATA.y.to_numpy(), cluster=DATA.g.to_numpy(), R=contrast, B=999, seed=0
    )
    boot.get_scores(bootstrap_type="11", impose_null=impose_null)
    boot.get_weights(weights_type="rademacher")
    for step in ("numer", "denom", "tboot", "vcov", "tstat", "pvalue"):
        getattr(boot, f"get_{step}")()
    return boot


@pytest.mark.parametrize("impose_null", [True, False])
@pytest.mark.parametrize("contrast", [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, -1]])
def test_enumerated_pvalues(contrast, impose_null):
    contrast = np.array(contrast, dtype=float)
    res = gb.GMM.from_formula("y ~ x + z1 + z2", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": "g", "use_correction": True}
    )
    boot = res.bootstrap("wild", impose_null=impose_null, rng=0)
    test, expected = boot.t_test(contrast), their_test(contrast, impose_null)
    assert boot.reps == 512
    assert_allclose(test.statistic, expected.t_stat, rtol=1e-9)
    assert_allclose(np.sort(test.replicates), np.sort(expected.t_boot), rtol=1e-7, atol=1e-10)
    # Under the null, equal signs give back ±t. We count both; there, rounding decides.
    ties = np.isclose(np.abs(expected.t_boot), np.abs(expected.t_stat), rtol=1e-9)
    assert ties.sum() == 2 * impose_null
    assert round(512 * (test.pvalue - expected.pvalue)) in range(ties.sum() + 1)
    assert test.pvalue == np.mean(ties | (np.abs(expected.t_boot) > np.abs(expected.t_stat)))
