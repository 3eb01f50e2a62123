"""Least squares in statsmodels, run on the same data, and the textbook Mroz example."""

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import MROZ

import gmmboot as gb

FORMULA = "y ~ C(h > 5) + x + d"


def test_mroz_figures(mroz):
    """The figures are those of linearmodels' IVGMM, on Mroz's (1987) data."""
    res = gb.GMM.from_formula(MROZ, mroz).fit()
    assert (res.nobs, len(mroz)) == (428, 753)
    found = [res.params["educ"], res.bse["educ"], res.jtest().statistic]
    assert_allclose(found, [0.06105261, 0.03316997, 0.44346114], rtol=0, atol=5e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", {"use_correction": True}),
        *((name, {}) for name in ("HC0", "HC1", "HC2", "HC3")),
        *(
            (name, {**options, "use_correction": corrected})
            for corrected in (False, True)
            for name, options in [
                ("cluster", {"groups": "g"}),
                ("cluster", {"groups": ["g", "h"]}),
                ("HAC", {"maxlags": 4}),
            ]
        ),
    ],
    ids=str,
)
def test_least_squares(data, cov_type, cov_kwds, use_t, weighted):
    theirs = {} if cov_type == "nonrobust" else dict(cov_kwds)
    if cov_type == "cluster":
        theirs["groups"] = data[theirs["groups"]].to_numpy()
    model = smf.wls(FORMULA, data, weights=data.w) if weighted else smf.ols(FORMULA, data)
    expected = model.fit(cov_type=cov_type, cov_kwds=theirs, use_t=use_t)
    res = gb.GMM.from_formula(FORMULA, data, weights="w" if weighted else None).fit(
        cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
    )
    assert list(res.params.index) == list(expected.params.index)
    for name in ("params", "bse", "tvalues", "pvalues", "resid", "fittedvalues"):
        assert_allclose(getattr(res, name), getattr(expected, name), rtol=1e-8, err_msg=name)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-8)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), rtol=1e-8)
    joint = "x = 0.4, d = 0.3"
    test, other = res.wald_test(joint), expected.wald_test(joint, scalar=True)
    assert_allclose([test.statistic, test.pvalue], [other.statistic, other.pvalue], rtol=1e-8)
    test, other = res.t_test("x - d = 0.1"), expected.t_test("x - d = 0.1")
    assert_allclose(test.summary_frame(), other.summary_frame(), rtol=1e-8)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "cov_kwds"),
    [
        ("nonrobust", "nonrobust", {}),
        ("robust", "HC1", {}),
        ("cluster", "cluster", {"groups": "g"}),
        ("cluster", "cluster", {"groups": ["g", "h"]}),
        ("HAC", "HAC", {"maxlags": 4}),
    ],
    ids=str,
)
def test_first_stage_f_is_that_of_a_regression(data, ours, theirs, cov_kwds, corrected):
    res = gb.GMM.from_formula("y ~ x + [y2 ~ z1 + z2]", data).fit(
        cov_type=ours, cov_kwds={**cov_kwds, "use_correction": corrected}
    )
    options = {**cov_kwds, "use_correction": True} if cov_kwds else {}
    if ours == "cluster":
        options["groups"] = data[options["groups"]].to_numpy()
    stage = smf.ols("y2 ~ x + z1 + z2", data).fit(cov_type=theirs, cov_kwds=options, use_t=True)
    test, found = stage.f_test("z1, z2"), res.first_stage.diagnostics.loc["y2"]
    assert_allclose([found.f_statistic, found.pvalue], [test.statistic, test.pvalue], rtol=1e-8)
