"""A residual that is quadratic in the parameters, times instruments."""

from __future__ import annotations

import numpy as np

from gmmboot.arrays import Array, apply
from gmmboot.moments.columns import Columns
from gmmboot.moments.fields import Field
from gmmboot.moments.instrumented import ResidualRows
from gmmboot.moments.system import Instruments, MomentSystem, Polynomial, Residual, Rows


class QuadraticSystem(MomentSystem):
    """Moments ``z * ((a + b'θ)² - its sample mean)``.

    `terms` is (rows, 1 + p), holding a and then b. The residual is linear in the products of
    those columns, so a draw's mean is a polynomial whose coefficients are weighted sums.
    """

    def __init__(self, terms: Array, instruments: Array) -> None:
        self.n_params, self.n_moments = terms.shape[1] - 1, instruments.shape[1]
        self.sizes = Columns(np.ones((1, len(terms))))
        self.instruments = (Instruments(Columns(instruments.T), slice(0, self.n_moments), None),)
        left, right = np.triu_indices(terms.shape[1])
        products = terms[:, left] * terms[:, right]
        self._products = Columns((products - products.mean(axis=0)).T)
        # Each product's coefficient, as a quadratic form in (1, θ).
        forms = np.zeros((len(left), terms.shape[1], terms.shape[1]))
        forms[range(len(left)), left, right] = forms[range(len(left)), right, left] = 1.0
        self._coefficients = Polynomial(
            forms[None, :, 0, 0], 2 * forms[None, :, 0, 1:], 2 * forms[None, :, 1:, 1:]
        )

    def at(self, params: Array) -> Rows:
        local, products = self._coefficients.at(params), self._products
        residual = Residual(
            local.mean @ products.values,
            Field.of(products, None, local.jacobian.swapaxes(1, 2)),
            lambda weights: local.curvature(weights @ products.values.T),
        )
        return ResidualRows(self, (residual,))

    def gram(self, weights: Array) -> None:
        """The first step weights these moments equally, so z z' is never needed."""
        return

    def average(self, weights: Array, size: Array, gram: Array | None = None) -> Polynomial:
        means = self.instruments[0].columns.cross(self._products, weights) / size[:, None, None]
        each = self._coefficients
        assert each.hessians is not None
        hessians = np.tensordot(means, each.hessians[0], 1)
        return Polynomial(apply(means, each.constant), means @ each.slope, hessians)
