"""A function, arrays and a formula for the same moments give the same fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import EXPONENTIAL, IV

import gmmboot as gb

START = {"const": 0.0, "x": 0.0, "d": 0.0}
OPTIONS = [
    {"method": "onestep"},
    {},
    {"method": "iterated", "center": True},
    {"method": "cue"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    {"cov_type": "HAC"},
    {"misspecification_robust": True},
]


def matrices(data):
    ones = np.ones(len(data))
    x, z = [ones, data.x, data.d], [ones, data.x, data.z1, data.z2, data.z3]
    return np.column_stack(x), np.column_stack(z)


def poisson_of(data):
    (x, z), y = matrices(data), data.visits.to_numpy()

    def moments(params, _):
        return z * (y - np.exp(x @ params))[:, None]

    def jacobian(params, _):
        return -z[:, :, None] * (x * np.exp(x @ params)[:, None])[:, None]

    return moments, jacobian


def assert_same_fit(res, expected, rtol=1e-6):
    assert_allclose(res.params, expected.params, rtol=rtol)
    assert_allclose(res.bse, expected.bse, rtol=rtol)
    assert_allclose(tuple(res.jtest()), tuple(expected.jtest()), rtol=rtol)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("exact", [False, True])
def test_function_and_formula(data, options, exact):
    (moments, jacobian), (_, z) = poisson_of(data), matrices(data)
    options = {**options, "weight_matrix": np.linalg.inv(z.T @ z / len(z))}
    res = gb.GMM.from_function(moments, data, START, jacobian if exact else None).fit(**options)
    assert list(res.params.index) == list(START)
    assert_same_fit(res, gb.GMM.from_formula(data=data, **EXPONENTIAL).fit(**options))


@pytest.mark.parametrize("method", ["el", "et", "etel"])
def test_gel_from_a_function(data, method):
    res = gb.GEL.from_function(poisson_of(data)[0], data, START).fit(method=method)
    assert_same_fit(res, gb.GEL.from_formula(data=data, **EXPONENTIAL).fit(method=method))


@pytest.mark.parametrize("kind", [gb.GMM, gb.GEL])
def test_arrays_braces_and_brackets(data, kind):
    expected = kind.from_formula(IV, data).fit()
    assert_same_fit(kind(data.y, *matrices(data)).fit(), expected, 1e-9)
    for formula in ("y ~ x + d", "y ~ {a} + {b} * x + {c} * d"):
        model = kind.from_formula(formula, data, instruments="x + z1 + z2 + z3")
        assert_same_fit(model.fit(), expected, 1e-9)


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1e4, 1e8])
@pytest.mark.parametrize("column", ["x", "d"])
@pytest.mark.parametrize("exact", [False, True])
def test_badly_scaled_regressors(data, column, scale, exact):
    """x is also an instrument, so the identity weights of the first step become lopsided."""
    expected = gb.GMM.from_formula(data=data, **EXPONENTIAL).fit(method="iterated")
    moments, jacobian = poisson_of(data.assign(**{column: data[column] * scale}))
    model = gb.GMM.from_function(moments, data, START, jacobian if exact else None)
    res = model.fit(method="iterated")
    assert_allclose(res.tvalues, expected.tvalues, rtol=1e-6)
    assert_allclose(res.jval, expected.jval, rtol=1e-6)


def test_parameters_by_name_position_or_unpacking(data):
    def moments(params, frame):
        mean, _ = params
        error = frame.y - params["mean"]
        return pd.DataFrame({"a": frame.y - mean, "b": error**2 - np.exp(params[1])})

    res = gb.GMM.from_function(moments, data, pd.Series({"mean": 0, "log_var": 0})).fit()
    assert_allclose(res.params, [data.y.mean(), np.log(data.y.var(ddof=0))], rtol=1e-9)


def test_one_moment_as_a_vector(data):
    res = gb.GMM.from_function(
        lambda b, y: y - b[0], data.y.to_numpy(), {"mean": 0}, lambda b, y: -np.ones(len(y))
    ).fit()
    assert_allclose([*res.params, *res.bse], [data.y.mean(), data.y.sem(ddof=0)], rtol=1e-9)


def _errors(params, data):
    return np.column_stack([data.y - params[0], data.x * (data.y - params[0])])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"func": "y - mean"}, "must be a function"),
        ({"jacobian": np.ones((240, 2, 1))}, "jacobian must be a function"),
        ({"func": lambda b, d: _errors(b, d).T}, r"shape \(2, 240\)"),
        ({"func": lambda b, d: _errors(b, d).mean(axis=0)}, "means"),
        ({"func": lambda b, d: None}, "returned None"),
        ({"func": lambda b, d: [d.y - b[0], d.x[:5]]}, "array of numbers"),
        ({"func": lambda b, d: _errors(b, d) * 1j}, "complex"),
        ({"func": lambda b, d: _errors(b, d) / b[0]}, "start values"),
        ({"func": lambda b, d: d.y - b["mu"]}, "'mu'.*mean"),
        ({"func": lambda b, d: _errors(b, d[d.y > b[0]])}, "same shape"),
        ({"start_params": None}, "name each parameter"),
        ({"start_params": {}}, "name each parameter"),
        ({"start_params": {"mean": np.nan}}, "finite"),
        ({"start_params": {"mean": "one"}}, "start_params"),
        ({"start_params": {"a": 0, "b": 0, "c": 0}}, "2 moments"),
        ({"jacobian": lambda b, d: np.ones((240, 3))}, r"\(240, 2, 1\)"),
        ({"jacobian": lambda b, d: np.ones((240, 2, 1))}, "disagrees"),
    ],
)
def test_bad_input(data, arguments, message):
    arguments = {"func": _errors, "data": data, "start_params": {"mean": 0}, **arguments}
    with pytest.raises(gb.GMMBootError, match=message):
        gb.GMM.from_function(**arguments).fit()
