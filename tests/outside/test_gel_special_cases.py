"""GEL where another estimator, or statsmodels.emplike, has the answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import EXPONENTIAL, IV, SYSTEM
from statsmodels.emplike.descriptive import DescStat

import gmmboot as gb

pytestmark = pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")


@pytest.mark.parametrize("mean", [0.7, 1.0, 1.3])
def test_ratio_for_a_mean(data, mean):
    res = gb.GEL.from_formula("y ~ 1", data).fit()
    expected = DescStat(data.y.to_numpy()).test_mean(mean)
    for test in (res.ratio_test([mean]), res.lr_test(f"Intercept = {mean}")):
        assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-8)


def test_profile_interval_for_a_mean(data):
    interval = gb.GEL.from_formula("y ~ 1", data).fit().conf_int(0.1, method="profile").iloc[0]
    pvalues = [DescStat(data.y.to_numpy()).test_mean(end)[1] for end in interval]
    assert_allclose(pvalues, 0.1, rtol=1e-7)


def test_ratio_for_two_means(data):
    res = gb.GEL.from_formula(["x - {a}", "d - {b}"], data).fit()
    expected = DescStat(data[["x", "d"]].to_numpy()).mv_test_mean(np.array([0.1, -0.1]))
    test = res.ratio_test([0.1, -0.1])
    assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-8)


@pytest.mark.parametrize("model", [{"formula": IV}, EXPONENTIAL, {"formula": SYSTEM}])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}])
def test_cue_is_that_of_gmm(data, model, options):
    gel, gmm = (
        kind.from_formula(data=data, **model).fit(method="cue", **options)
        for kind in (gb.GEL, gb.GMM)
    )
    assert_allclose(gel.params, gmm.params, rtol=1e-8)
    assert_allclose(gel.bse, gmm.bse, rtol=1e-8)
    assert_allclose(tuple(gel.jtest()), tuple(gmm.jtest()), rtol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ x + [d ~ z1]", "visits ~ exp({xb: x + d})"])
@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_exactly_identified_is_the_method_of_moments(data, formula, method):
    res = gb.GEL.from_formula(formula, data).fit(method=method)
    assert_allclose(res.model.momcond(res.params).mean(axis=0), 0, atol=1e-9)
    assert_allclose(res.bse, gb.GMM.from_formula(formula, data).fit().bse, rtol=1e-8)
    assert_allclose(res.implied_probabilities, 1 / len(data))
    assert_allclose(res.lagrange_multipliers, 0, atol=1e-10)
