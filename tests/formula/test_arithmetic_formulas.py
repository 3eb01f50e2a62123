import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from gmmboot.errors import GMMBootError
from gmmboot.moments.equations import IndexResidual, LinearResidual
from gmmboot.moments.symbolic import FUNCTIONS, compile_function


def expand(design, params, order):
    residual = design.equations[0].residual
    params = np.atleast_2d(params).astype(float)
    values = [
        params[:, i.positions] if i.columns is None else params[:, i.positions] @ i.columns.T
        for i in residual.indices
    ]
    return pickle.loads(pickle.dumps(residual.expand))(values, order)


@pytest.mark.parametrize(
    "formula",
    [
        "y - {xb: x + z - 1} - {b0}",
        "y ~ {xb: x + z - 1} + {b0}",
        "-(2 * {xb: 0 + x + z} - 2 * y) / 2 - I({b0}) ** 1",
    ],
)
def test_linear_in_parameters_gives_a_linear_residual(df, build, formula):
    design = build(formula, df)
    (equation,) = design.equations
    assert isinstance(equation.residual, LinearResidual)
    assert design.param_names == ("xb.x", "xb.z", "b0")
    assert equation.instrument_names == ("Intercept", "x", "z")
    assert_array_equal(equation.residual.outcome, df.y)
    assert_array_equal(equation.residual.regressors, equation.instruments[:, [1, 2, 0]])
    assert (design.outcomes[0] is None) == ("~" not in formula)


def test_euler_equation(df, build):
    design = build("{beta=0.9} * w ** -{lambda=2} * x - 1", df, instruments="lag(w)")
    assert design.param_names == ("beta", "lambda")
    assert list(design.start) == [0.9, 2]
    w, x = df.w[1:].to_numpy(), df.x[1:].to_numpy()
    result = expand(design, design.start, 2)
    assert_allclose(result.value[0], 0.9 * x / w**2 - 1)
    assert_allclose(result.first[1][0], -0.9 * x / w**2 * np.log(w))
    assert set(result.second) == {(0, 1), (1, 1)}
    assert_allclose(design.predict(design.start, df)["residual"][1:], result.value[0])
    assert (expand(design, design.start, 0).first, expand(design, design.start, 1).second) == (
        [],
        {},
    )


def test_index_with_categories(df, build):
    design = build("k ~ np.exp({xb: x + C(h)}) + {xb} * flag", df)
    assert isinstance(design.equations[0].residual, IndexResidual)
    assert design.param_names == ("xb.Intercept", "xb.x", "xb.C(h)[T.v]")
    index = 0.1 + 0.2 * df.x + 0.3 * (df.h == "v")
    mean = np.exp(index) + index * df.flag
    assert_allclose(expand(design, [0.1, 0.2, 0.3], 0).value[0], df.k - mean)
    assert_allclose(design.predict([0.1, 0.2, 0.3], df[["x", "h", "flag"]])["k"], mean)


def test_parameters_are_shared_across_equations(df, build):
    design = build({"m": "y - {mu}", "v": "(y - {mu=1}) ** 2 - {s=2}", "r": "q ~ {mu} + {c}"}, df)
    assert design.param_names == ("mu", "s", "c")
    assert list(design.start) == [1, 2, 0]
    assert list(design.equations[2].residual.positions) == [0, 2]


@pytest.mark.parametrize("text", ["{a} * x ** {c}", "({a} * x) ** {c}", "sqrt({a} * x) + {c}"])
def test_power_of_zero_has_finite_derivatives(df, build, text):
    result = expand(build(f"y ~ {text}", df.assign(x=df.k - 1)), [1.5, 0.5], 2)
    assert all(np.isfinite(part).all() for part in [*result.first, *result.second.values()])
    assert_array_equal(result.first[0][0, df.k == 1], 0)


@pytest.mark.parametrize(
    "text", ["expit(a)", "logistic(a)", "1 / (1 + exp(-a))", "exp(a) / (1 + np.exp(a))"]
)
def test_logistic_does_not_overflow(text):
    result = compile_function(text, ["a"])([np.array([-1000.0, 0, 1000])], 2)
    assert_allclose(result.value, [0, 0.5, 1])
    assert_allclose(result.first[0], [0, 0.25, 0])
    assert_allclose(result.second[0, 0], [0, 0, 0])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        *(
            (f"{name}(a * b)", lambda a, b, f=f: f(a * b))
            for name, f in FUNCTIONS.items()
            if f is not np.power
        ),
        ("np.power(a, b) / 3.25 - 2 ** a", lambda a, b: a**b / 3.25 - 2**a),
        ("stats.norm.cdf(a / b)", lambda a, b: stats.norm.cdf(a / b)),
        ("norm.pdf(a - b) * abs(a - b)", lambda a, b: stats.norm.pdf(a - b) * abs(a - b)),
        ("scipy.special.expit(-a) ** -2.5 - b", lambda a, b: special.expit(-a) ** -2.5 - b),
    ],
)
def test_derivatives_match_differences(text, function):
    compiled = compile_function(text, ["a", "b"])
    point = np.array([0.4, 0.7])
    steps = 1e-6 * np.eye(2)
    result = compiled(point, 2)
    assert_allclose(result.value, function(*point), rtol=1e-13)
    for j, step in enumerate(steps):
        up, down = compiled(point + step, 1), compiled(point - step, 1)
        assert_allclose(result.first[j], (up.value - down.value) / 2e-6, atol=1e-7)
        for k in range(j, 2):
            expected = (up.first[k] - down.first[k]) / 2e-6
            assert_allclose(result.second.get((j, k), 0), expected, atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "a +",
        "c",
        "a > 1",
        "open('f')",
        "a.real",
        "a ^ 2",
        "'a'",
        "a / 0",
        "a + log(-1)",
        "exp(a, a)",
    ],
)
def test_compile_function_refuses_all_but_arithmetic(text):
    with pytest.raises(GMMBootError):
        compile_function(text, ["a"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.floor({a} * x)", "'floor' is applied to a parameter"),
        ("lag(y - {b} * x)", r"lag\(y\) - \{b\} \* lag\(x\)"),
        ("y ~ (x > {a})", "not smooth"),
        ("y ~ {a}(x)", "called like a function"),
        ("y ~ x.{a}", "where a number cannot"),
        ("y ~ {a=1} * x + {a=2}", "two different start values"),
        ("y ~ {a=x}", "must be a finite number"),
        ("y ~ {a} * g", "'g' must hold real numbers"),
        ("y ~ {a} * C(g)", "linear index"),
        ("y ~ {a} + [d ~ z]", "instruments="),
        ("y ~ {xb: x} + {c}", "'c' is a multiple of 'xb.Intercept'"),
        ("y ~ {a} / (k - 1)", "division by zero"),
        ("y ~ exp({a} * log(k - 1))", r"'log\(k - 1\)' is infinite"),
    ],
)
def test_refusals(df, build, formula, message):
    with pytest.raises(GMMBootError, match=message):
        build(formula, df)
