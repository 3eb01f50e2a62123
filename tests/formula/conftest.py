import numpy as np
import pandas as pd
import pytest

from gmmboot.formula.design import build_design


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 6)), columns=["y", "x", "d", "z", "z2", "q"])
    return frame.assign(
        w=rng.uniform(1, 2, 60),
        k=rng.integers(1, 5, 60),
        g=rng.choice(["a", "b", "c"], 60),
        h=rng.choice(["u", "v"], 60),
        flag=rng.random(60) < 0.5,
    )


@pytest.fixture
def build():
    def build(formula, data, environment=None, **options):
        return build_design(formula, data, environment=environment or {}, **options)

    return build


@pytest.fixture
def assert_same():
    def assert_same(design, expected):
        assert design.param_names == expected.param_names
        for got, want in zip(design.equations, expected.equations, strict=True):
            assert got.instrument_names == want.instrument_names
            for a, b in [
                (got.instruments, want.instruments),
                (got.residual.regressors, want.residual.regressors),
                (got.residual.outcome, want.residual.outcome),
            ]:
                assert a.dtype == np.float64
                np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14)

    return assert_same
