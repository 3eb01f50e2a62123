"""Standard errors that other packages report, rebuilt from our results."""

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_fprime


def errors_from(res, weights):
    """From (G'WG)⁻¹ / n in place of the sandwich."""

    def mean(params):
        return res.model.momcond(params).mean(axis=0)

    jacobian = approx_fprime(res.params.to_numpy(), mean, 1e-5 * res.bse.to_numpy(), centered=True)
    cov = np.linalg.inv(jacobian.T @ np.asarray(weights) @ jacobian) / res.nobs
    return pd.Series(np.sqrt(np.diag(cov)), res.params.index)
