"""A model's moment system with its names and sample, from each way of writing one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmmboot.arrays import Array, BoolArray, IntArray
from gmmboot.errors import GMMBootError, check_choice, check_memory
from gmmboot.formula.collinearity import check_columns
from gmmboot.formula.design import build_design
from gmmboot.formula.frames import as_numbers, read_weights
from gmmboot.moments.build import build_system
from gmmboot.moments.equations import Equation, IndexResidual, LinearResidual
from gmmboot.moments.instrumented import InstrumentedSystem
from gmmboot.moments.linear import LinearSystem
from gmmboot.moments.system import MomentSystem, Rows

LARGEST_VALUE = 1e150


@dataclass(frozen=True, kw_only=True)
class Specification:
    """Everything about a model that does not depend on how it is fitted.

    Attributes
    ----------
    recipe
        The builder's name under "kind", and its arguments: enough to build this again.
    frame, rows
        The user's whole table if there is one, and the positions of the rows that are used.
    index
        The labels of all rows, used or not.
    first_root
        The root of the first weight matrix, where that is not the inverse of z z'.
    zero_jacobian
        Whether the Jacobian is known to vanish at the true parameters.
    """

    recipe: dict[str, Any]
    system: MomentSystem
    param_names: tuple[str, ...]
    start: Array
    index: pd.Index
    rows: IntArray
    frame: pd.DataFrame | None = None
    equations: tuple[Equation, ...] = ()
    bare_outcome_name: str = "moments"
    bare_moment_names: tuple[str, ...] = ()
    outcomes: tuple[Array | None, ...] = ()
    weights: Array | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    first_root: Array | None = None
    zero_jacobian: bool = False
    predict: Callable[[Array, Any], pd.DataFrame] | None = None
    without_rows: Callable[[BoolArray, dict[str, int]], Specification] | None = None

    @property
    def used_index(self) -> pd.Index:
        return self.index[self.rows]

    @property
    def outcome_name(self) -> str:
        return (
            ", ".join(dict.fromkeys(e.outcome_name for e in self.equations))
            or self.bare_outcome_name
        )

    @property
    def moment_names(self) -> list[str]:
        names = [
            f"{equation.name}.{name}" if equation.name else name
            for equation in self.equations
            for name in equation.instrument_names
        ]
        return (
            names
            or list(self.bare_moment_names)
            or [f"moment{k + 1}" for k in range(self.system.n_moments)]
        )

    def regressors(self, equation: int, exogenous: bool) -> list[str]:
        """The parameters of a linear equation's exogenous, or its endogenous, regressors."""
        system = self.system
        if not isinstance(system, LinearSystem):
            return []
        return [
            self.param_names[position]
            for j, position in enumerate(system.evaluators[equation].positions)
            if (j in system.exogenous[equation]) == exogenous
        ]

    def instrumented(self, equation: int) -> list[str]:
        """The endogenous regressors, or the terms of linear indices that are not instruments."""
        own = self.equations[equation]
        if not isinstance(own.residual, IndexResidual) or not isinstance(
            self.system, InstrumentedSystem
        ):
            return self.regressors(equation, exogenous=False)
        indices = [index for index in own.residual.indices if index.columns is not None]
        names = [self.param_names[j] for index in indices for j in index.positions]
        terms = (name if name in own.instrument_names else name.partition(".")[2] for name in names)
        return [term for term in dict.fromkeys(terms) if term not in own.instrument_names]

    def regressor_columns(self, equation: int) -> list[tuple[str, Array]]:
        """A linear equation's regressors by name."""
        residual = self.equations[equation].residual
        if not isinstance(residual, LinearResidual) or not isinstance(self.system, LinearSystem):
            return []
        names = (self.param_names[j] for j in residual.positions)
        return list(zip(names, residual.regressors.T, strict=True))

    def residuals(self, rows: Rows) -> Array:
        """(rows, equations), without the sampling weights."""
        values = np.column_stack([residual.value[0] for residual in rows.residuals])
        if self.weights is None:
            return values
        return values / np.sqrt(self.weights / self.weights.mean())[:, None]

    def user_root(self, root: Array) -> Array:
        """A weight matrix's root on the user's moments, as a root on the system's."""
        return root[None] if self.system.to_user is None else (root @ self.system.to_user)[None]


def from_formula(
    formula: Any,
    data: Any,
    instruments: Any,
    weights: Any,
    missing: str,
    environment: Mapping[str, Any],
    exclude: BoolArray | None = None,
    excluded_for: Mapping[str, int] | None = None,
) -> Specification:
    options = {"instruments": instruments, "weights": weights, "missing": missing}
    design = build_design(formula, data, environment=environment, exclude=exclude, **options)
    if weights is not None and not isinstance(weights, str):
        options["weights"] = read_weights(weights, design.frame)[1]
    arguments = {"formula": formula, "data": design.frame, "environment": design.environment}
    arguments |= options
    dropped = {**design.dropped, **(excluded_for or {})}
    return Specification(
        recipe={"kind": "formula", **arguments, "exclude": exclude, "excluded_for": excluded_for},
        system=_checked_system(design.equations, len(design.param_names), design.weights),
        param_names=design.param_names,
        start=design.start,
        index=design.frame.index,
        rows=design.rows,
        frame=design.frame,
        equations=design.equations,
        outcomes=design.outcomes,
        weights=design.weights,
        dropped=dropped,
        notes=design.notes,
        predict=design.predict,
        without_rows=partial(_rebuilt, from_formula, arguments),
    )


def _rebuilt(
    builder: Callable[..., Specification],
    arguments: dict[str, Any],
    exclude: BoolArray,
    excluded_for: dict[str, int],
) -> Specification:
    if arguments["missing"] != "drop":
        name, count = next(iter(excluded_for.items()))
        raise GMMBootError(
            f"The cluster variable {name!r} is missing in {count} rows, and the model was made "
            f"with missing={arguments['missing']!r}. Pass missing='drop', or fill the labels in."
        )
    return builder(**arguments, exclude=exclude, excluded_for=excluded_for)


def _checked_system(equations: Sequence[Equation], p: int, weights: Array | None) -> MomentSystem:
    q = sum(len(equation.instrument_names) for equation in equations)
    check_memory(f"A model with {q} moments", 16 * q * (q + p), "Use fewer dummies or instruments.")
    for equation in equations:
        _check_sizes(equation)
    return build_system(equations, p, weights)


def _check_sizes(equation: Equation) -> None:
    instruments, residual = equation.instruments, equation.residual
    if instruments.shape[1] > len(instruments):
        check_columns(instruments, equation.instrument_names, "instruments")
    if isinstance(residual, LinearResidual):
        largest = max(
            max(x.max(initial=0), -x.min(initial=0))
            for x in (residual.outcome, residual.regressors)
        )
        if largest > LARGEST_VALUE:
            raise GMMBootError(
                f"The equation for {equation.outcome_name!r} has values as large as {largest:.1e}, "
                "whose squares cannot be summed in floating point. Rescale or mend them."
            )


def labelled(values: Any, role: str, prefix: str) -> pd.DataFrame:
    """Any one- or two-dimensional input as a frame of floats with names."""
    numbers = as_numbers(values, role)
    if numbers.ndim not in (1, 2) or not numbers.size:
        raise GMMBootError(f"{role} has shape {numbers.shape}. Give one row for each observation.")
    numbers = numbers.reshape(len(numbers), -1)
    if hasattr(values, "columns"):
        names = [str(name) for name in values.columns]
    elif getattr(values, "name", None) is not None:
        names = [str(values.name)]
    elif prefix == "y":
        names = ["y"] * numbers.shape[1]
    else:
        constant = (numbers == 1).all(axis=0)
        counter = np.cumsum(~constant)
        names = ["const" if c else f"{prefix}{k}" for c, k in zip(constant, counter, strict=True)]
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    return pd.DataFrame(numbers, index=index, columns=names)


def from_arrays(
    endog: Any,
    exog: Any,
    instrument: Any,
    missing: str,
    weights: Array | None = None,
    exclude: BoolArray | None = None,
    excluded_for: Mapping[str, int] | None = None,
) -> Specification:
    missing = check_choice("missing", missing, ("none", "drop", "raise"))
    if exog is None:
        raise GMMBootError(
            "exog is None, and the class has no momcond, so there are no moments. Give regressors, "
            "define momcond in a subclass, or use from_function."
        )
    y, x = labelled(endog, "endog", "y"), labelled(exog, "exog", "x")
    z = x if instrument is None else labelled(instrument, "instrument", "z")
    index = _common_index(y, x, z)
    dropped, incomplete = dict(excluded_for or {}), np.zeros(len(y), dtype=bool)
    for table in (y, x, z):
        absent = ~np.isfinite(table.to_numpy())
        dropped |= {n: int(k) for n, k in zip(table.columns, absent.sum(axis=0), strict=True) if k}
        incomplete |= absent.any(axis=1)
        if absent.any() and (missing != "drop" or np.isinf(table.to_numpy()).any()):
            raise GMMBootError(
                f"{table.columns[absent.any(axis=0)][0]!r} has missing or infinite values. Pass "
                "missing='drop' to leave out rows with missing ones; infinite ones must be mended."
            )
    rows = np.flatnonzero(~(incomplete if exclude is None else incomplete | exclude))
    outcome, regressors, instruments = (table.to_numpy()[rows] for table in (y, x, z))
    check_columns(regressors, list(x.columns), "regressors")
    check_columns(instruments, list(z.columns), "instruments")
    residual = LinearResidual(outcome[:, 0], regressors, np.arange(x.shape[1]))
    equation = Equation(residual, instruments, tuple(z.columns), y.columns[0])
    arguments = {"endog": y, "exog": x, "instrument": z, "missing": missing, "weights": weights}
    kept_weights = None if weights is None else weights[rows]
    return Specification(
        recipe={"kind": "arrays", **arguments, "exclude": exclude, "excluded_for": excluded_for},
        system=_checked_system([equation], x.shape[1], kept_weights),
        param_names=tuple(x.columns),
        start=np.zeros(x.shape[1]),
        index=index,
        rows=rows,
        equations=(equation,),
        outcomes=(residual.outcome,),
        weights=kept_weights,
        dropped=dropped,
        predict=partial(_predict_linear, tuple(x.columns)),
        without_rows=partial(_rebuilt, from_arrays, arguments),
    )


def _common_index(y: pd.DataFrame, x: pd.DataFrame, z: pd.DataFrame) -> pd.Index:
    if y.shape[1] != 1 or not len(y) == len(x) == len(z):
        raise GMMBootError(
            f"endog, exog and instrument have shapes {y.shape}, {x.shape} and {z.shape}. endog "
            "must be one column, and all three need the same rows."
        )
    indexes = [t.index for t in (y, x, z) if not t.index.equals(pd.RangeIndex(len(y)))]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise GMMBootError(
            "endog, exog and instrument have different indexes, so their rows may not match. "
            "Align them, or pass plain arrays."
        )
    return indexes[0] if indexes else y.index


def _predict_linear(names: tuple[str, ...], params: Array, exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.DataFrame) and set(names) <= set(exog.columns):
        exog = exog[list(names)]
    elif np.ndim(exog) == 1 and len(names) > 1:
        exog = np.reshape(np.asarray(exog), (1, -1))
    x = labelled(exog, "exog", "x")
    if x.shape[1] != len(names):
        raise GMMBootError(f"exog has {x.shape[1]} columns, but the model has {len(names)}.")
    return pd.DataFrame(x.to_numpy() @ params, index=x.index)


def placed_in(spec: Specification, frame: pd.DataFrame, rows: IntArray) -> Specification:
    """Say which rows of a larger table a specification was built from."""
    recipe = {"kind": "placed", "spec": spec.recipe, "frame": frame, "rows": rows}
    return replace(
        spec,
        recipe=recipe,
        frame=frame,
        index=frame.index,
        rows=rows,
        without_rows=None,
        predict=None,
    )
