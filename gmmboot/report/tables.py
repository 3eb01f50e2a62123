"""What statsmodels' summary_col, stargazer and maketables look for in a result."""

from __future__ import annotations

import sys
from typing import Any, ClassVar

import numpy as np
import pandas as pd

_STATISTICS = {"N": "Observations", "j": "J", "j_pvalue": "J p-value"}


class Tabulated:
    """Mixed into a result that has ``params``, ``bse``, ``tvalues``, ``pvalues`` and ``jtest``."""

    _registered: ClassVar[bool] = False

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # stargazer has no protocol, only a registry that it searches by a result's class. Entering
        # it here works whichever package is imported first, and spares everyone else the import.
        translators = sys.modules.get("stargazer.translators")
        if not Tabulated._registered and hasattr(translators, "register_class"):
            translators.register_class(Tabulated, _for_stargazer)  # type: ignore[union-attr]
            Tabulated._registered = True
        return type(self)

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        limits = self.conf_int()
        return pd.DataFrame({**columns, "ci95l": limits[0], "ci95u": limits[1]})

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.model.endog_names

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_STATISTICS)

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        return list(_STATISTICS) if self.jtest().df else ["N"]

    def __maketables_stat__(self: Any, key: str) -> float | None:
        if key not in ("j", "j_pvalue"):
            return self.nobs if key == "N" else None
        statistic, pvalue, df = self.jtest()
        value = statistic if key == "j" else pvalue
        return value if df and not np.isnan(value) else None


def _for_stargazer(result: Any) -> dict[str, Any]:
    limits = result.conf_int()
    absent = [
        "r2",
        "r2_adj",
        "pseudo_r2",
        "f_statistic",
        "f_p_value",
        "resid_std_err",
        "degree_freedom",
    ]
    return {
        **dict.fromkeys([*absent, "degree_freedom_resid"]),
        "dependent_variable": result.model.endog_names,
        "cov_names": result.params.index.to_numpy(),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": result.nobs,
    }
