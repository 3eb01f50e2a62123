"""Python expressions over the columns of a frame, which know the rows they are missing in.

An expression is always evaluated on the whole frame, so that `lag` sees rows that are dropped
later. Its `gaps` come first; the common sample then goes to `value`, for stateful transforms
such as splines to learn from.
"""

from __future__ import annotations

import ast
import copy
import unicodedata
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gmmboot.arrays import BoolArray, IntArray
from gmmboot.errors import GMMBootError, listing, suggest
from gmmboot.formula import frames
from gmmboot.formula.environment import UNDEFINED, Namespace
from gmmboot.formula.transforms import Categories, source_rows, take_rows

Gaps = dict[str, BoolArray]

SHIFTS = ("lag", "lead", "diff")

# An expression that uses one of these deals with missing values itself, so its result decides.
_AWARE_OF_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan", "NA", "nan_to_num"),
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "to_numeric", "mask"),
    *("shift", "diff", "pct_change", "rolling", "expanding", "map", "cut"),
}


class Table:
    """A frame whose columns are each converted once; `fitting` is False for new data."""

    def __init__(self, frame: pd.DataFrame, *, fitting: bool) -> None:
        self.frame = frame
        self.fitting = fitting
        self.all_rows = np.ones(len(frame), dtype=bool)
        self._columns: dict[Hashable, pd.Series] = {}
        # Python normalises identifiers, so that a micro sign arrives as a Greek mu.
        self.names = {
            unicodedata.normalize("NFKC", name): name
            for name in frames.column_names(frame)
            if isinstance(name, str)
        }

    def column(self, name: Hashable) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = frames.plain_column(frames.read_column(self.frame, name))
        return self._columns[name]

    def has_rows(self, value: Any) -> bool:
        """Say whether `value` has one entry for each row."""
        return tuple(getattr(value, "shape", ()))[:1] == (len(self.frame),)

    def union(self, gaps: Gaps) -> BoolArray:
        return np.logical_or.reduce([~self.all_rows, *gaps.values()])


class Part(Protocol):
    """A piece of an expression that depends on the rows."""

    def gaps(self, table: Table) -> Gaps:
        """Return the rows that lack a value, by the name of the cause."""

    def value(self, table: Table, rows: BoolArray) -> Any:
        """Return a value for the whole frame that is right at least in `rows`."""


def _missing_in(name: str, value: Any) -> Gaps:
    value = value.values if isinstance(value, Categories) else value
    missing = np.asarray(pd.isna(getattr(value, "array", value)))
    if missing.ndim > 1:
        missing = missing.reshape(len(missing), -1).any(axis=1)
    return {name: missing} if missing.any() else {}


def _merge(parts: Iterable[Part], table: Table) -> Gaps:
    return {name: mask for part in parts for name, mask in part.gaps(table).items()}


class Expression:
    """Python code in which names are columns first, then the caller's variables."""

    def __init__(self, node: ast.expr, label: str, table: Table, namespace: Namespace) -> None:
        self.label = label
        binder = _Binder(node, table, namespace)
        bound = binder.visit(node if isinstance(node, ast.Name) else copy.deepcopy(node))
        self._parts, self._constants = binder.parts, binder.constants
        self.columns: list[Hashable] = binder.columns
        self._lone_name = bound.id if isinstance(bound, ast.Name) else None
        self._code = ast.unparse(bound)
        nodes = list(ast.walk(bound))
        words = {item.attr for item in nodes if isinstance(item, ast.Attribute)} | binder.words
        self._aware_of_missing = bool(words & _AWARE_OF_MISSING)
        self._may_overflow = "power" in words or any(
            isinstance(item, ast.Pow | ast.Mult) for item in nodes
        )

    def gaps(self, table: Table) -> Gaps:
        if not self._aware_of_missing:
            return _merge(self._parts.values(), table)
        value = self.value(table, table.all_rows)
        value = value.values if isinstance(value, Categories) else value
        return _missing_in(self.label, value) if table.has_rows(value) else {}

    def value(self, table: Table, rows: BoolArray) -> Any:
        try:
            with np.errstate(all="ignore"):
                values = {name: part.value(table, rows) for name, part in self._parts.items()}
                if self._lone_name in values:
                    return values[self._lone_name]
                operands = {name: self._operand(value) for name, value in values.items()}
                result = eval(self._code, {**self._constants, **operands})
            return frames.align(result, table.frame.index)
        except GMMBootError:
            raise
        except Exception as error:
            raise self._failure(error, table) from error

    def _operand(self, value: Any) -> Any:
        if not isinstance(value, pd.Series):
            return value
        if self._may_overflow and value.dtype.kind == "i":
            return value.astype(float)
        if isinstance(value.dtype, pd.BooleanDtype) and not self._aware_of_missing:
            return value.fillna(False).astype(bool)  # those rows are gaps, and are never used
        return value.copy()  # the code may write to its arguments

    def text_columns(self, table: Table) -> list[Hashable]:
        return [name for name in self.columns if table.column(name).dtype == object]

    def _failure(self, error: Exception, table: Table) -> GMMBootError:
        text = self.text_columns(table)
        remedy = (
            f"There is text, not numbers, in {listing(text)}; pd.to_numeric converts it."
            if text
            else "It must be Python code that gives one value for each row."
        )
        return GMMBootError(
            f"{self.label!r} could not be evaluated ({type(error).__name__}: {error}). {remedy}"
        )


class _Column:
    def __init__(self, name: Hashable) -> None:
        self.name = name

    def gaps(self, table: Table) -> Gaps:
        return _missing_in(str(self.name), table.column(self.name))

    def value(self, table: Table, rows: BoolArray) -> Any:
        return table.column(self.name)


class _CallersArray:
    def __init__(self, name: str, values: Any, table: Table) -> None:
        self.name = name
        self.values = frames.align(values, table.frame.index)

    def gaps(self, table: Table) -> Gaps:
        return _missing_in(self.name, self.value(table, table.all_rows))

    def value(self, table: Table, rows: BoolArray) -> Any:
        if not table.fitting:
            if self.name in table.names or not table.has_rows(self.values):
                return table.column(self.name)
        if np.ndim(self.values) > 1:
            return self.values
        column = pd.Series(getattr(self.values, "array", self.values), index=table.frame.index)
        return frames.plain_column(column)


class _Shift:
    """A call of lag, lead or diff."""

    def __init__(self, kind: str, label: str, arguments: dict[str, Expression]) -> None:
        self.kind, self.label, self.arguments = kind, label, arguments

    def _sources(self, table: Table) -> IntArray:
        given = {
            name: argument.value(table, table.all_rows)
            for name, argument in self.arguments.items()
            if name != "x"
        }
        steps, by = given.get("k", 1), given.get("by")
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer):
            raise GMMBootError(
                f"In {self.label!r}, k must be a whole number of rows, not of type "
                f"{type(steps).__name__}. Groups go by keyword: {self.kind}(x, 1, by=unit)."
            )
        groups, n_rows = None, len(table.frame)
        if by is not None:
            by = by.values if isinstance(by, Categories) else by
            codes = np.array([code for _, code in frames.read_labels(by, table.frame, n_rows)])
            joint = (
                codes[0] if len(codes) == 1 else np.unique(codes, axis=1, return_inverse=True)[1]
            )
            groups = np.where((codes < 0).any(axis=0), -1, joint.ravel())
        frames.check_time_order(table.frame.index, self.label, groups)
        if groups is None:
            groups = np.zeros(n_rows, dtype=np.intp)
        return source_rows(groups, -int(steps) if self.kind == "lead" else int(steps))

    def gaps(self, table: Table) -> Gaps:
        sources, missing = self._sources(table), table.union(self.arguments["x"].gaps(table))
        shifted = (sources < 0) | missing[sources]
        return {self.label: shifted | missing if self.kind == "diff" else shifted}

    def value(self, table: Table, rows: BoolArray) -> Any:
        values, index = self.arguments["x"].value(table, table.all_rows), table.frame.index
        if not table.has_rows(values.values if isinstance(values, Categories) else values):
            raise GMMBootError(
                f"The first argument of {self.label!r} must have one value for each row. "
                f"Name a column without quotes, as in {self.kind}(x)."
            )
        if self.kind != "diff":
            return take_rows(values, self._sources(table), index)
        numbers = frames.as_numbers(values, self.arguments["x"].label)
        return numbers - take_rows(numbers, self._sources(table), index)


class _Stateful:
    """A call of a transform that learns from the sample, such as center or bs."""

    def __init__(self, kind: type, arguments: list[Expression], named: dict[str, Expression]):
        self.kind, self.arguments, self.named = kind, arguments, named
        self.learnt: Any = None

    def gaps(self, table: Table) -> Gaps:
        return _merge([*self.arguments, *self.named.values()], table)

    def value(self, table: Table, rows: BoolArray) -> Any:
        given: dict[Any, Expression] = {**dict(enumerate(self.arguments)), **self.named}  # type: ignore[dict-item]
        values = {key: argument.value(table, rows) for key, argument in given.items()}
        by_row = [
            key
            for key, value in values.items()
            if table.has_rows(value) and (given[key].columns or key == 0)
        ]
        usable = rows & ~table.union(self.gaps(table))
        for key in by_row:
            values[key] = frames.as_numbers(values[key], given[key].label)
            usable &= np.isfinite(values[key]).reshape(len(usable), -1).all(axis=1)
        if self.learnt is not None and not usable.any():
            result = np.empty((0, *self.shape))
        else:
            values.update({key: values[key][usable] for key in by_row})
            arguments = [values.pop(position) for position in range(len(self.arguments))]
            if table.fitting:
                self.learnt = self.kind()
                self.learnt.memorize_chunk(*arguments, **values)
                self.learnt.memorize_finish()
            result = np.asarray(self.learnt.transform(*arguments, **values), dtype=float)
            self.shape: tuple[int, ...] = result.shape[1:]
        whole = np.full((len(usable), *self.shape), np.nan)
        whole[usable] = result
        return pd.Series(whole, index=table.frame.index) if whole.ndim == 1 else whole


class _Binder(ast.NodeTransformer):
    """Replaces each name, and each call that needs the sample, by a part or a constant."""

    def __init__(self, root: ast.expr, table: Table, namespace: Namespace) -> None:
        self.root, self.table, self.namespace = root, table, namespace
        self.parts: dict[str, Part] = {}
        self.constants: dict[str, Any] = {}
        self.columns: list[Hashable] = []
        self.words: set[str] = set()
        self.local_names = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(root)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def _bind(self, store: dict[str, Any], item: Any) -> ast.Name:
        name = f"_bound{len(self.parts) + len(self.constants)}"
        store[name] = item
        return ast.Name(name, ast.Load())

    def _column(self, name: Hashable) -> ast.Name:
        self.table.column(name)
        self.columns.append(name)
        return self._bind(self.parts, _Column(name))

    def _argument(self, node: ast.expr) -> Expression:
        argument = Expression(node, ast.unparse(node), self.table, self.namespace)
        self.columns += argument.columns
        return argument

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local_names:
            return node
        if node.id in self.table.names:
            return self._column(self.table.names[node.id])
        return self._variable(node.id, alone=node is self.root)

    def _variable(self, name: str, *, alone: bool) -> ast.Name:
        value = self.namespace.variable(name)
        if value is UNDEFINED or (alone and (callable(value) or isinstance(value, ModuleType))):
            raise frames.unknown_column(name, self.table.frame)
        if self.table.has_rows(value) and not isinstance(value, pd.DataFrame):
            return self._bind(self.parts, _CallersArray(name, value, self.table))
        self.words.add(name)
        return self._bind(self.constants, value)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and node.value.id in ("np", "pd")
        if is_module and node.value.id in self.table.names and not hasattr(pd.Series, node.attr):  # type: ignore[attr-defined]
            node.value = self._variable(ast.unparse(node.value), alone=False)
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name == "Q":
            return self._quoted(node)
        if name in SHIFTS:
            return self._shift(name, node)
        if name is None or name in self.local_names:
            function = self._module_member(node.func)
            node.func = self.visit(node.func)
        else:
            function = self.namespace.function(name)
            if function is UNDEFINED:
                raise GMMBootError(
                    f"There is no function {name!r}.{suggest(name, self.namespace.function_names())}"
                    " Define or import it where the formula is given, or write * for a product."
                )
            self.words.add(name)
            node.func = self._bind(self.constants, function)
        kind = getattr(function, "__patsy_stateful_transform__", None)
        if kind is not None:
            named = {str(item.arg): self._argument(item.value) for item in node.keywords}
            arguments = [self._argument(item) for item in node.args]
            return self._bind(self.parts, _Stateful(kind, arguments, named))
        node.args = [self.visit(item) for item in node.args]
        node.keywords = [self.visit(item) for item in node.keywords]
        return node

    def _module_member(self, node: ast.expr) -> Any:
        if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
            return None
        if node.value.id in self.table.names or node.value.id in self.local_names:
            return None
        module = self.namespace.variable(node.value.id)
        return getattr(module, node.attr, None) if isinstance(module, ModuleType) else None

    def _quoted(self, node: ast.Call) -> ast.Name:
        name = None
        if len(node.args) == 1 and not node.keywords:
            name = self._argument(node.args[0]).value(self.table, self.table.all_rows)
        if not isinstance(name, str | int):
            raise GMMBootError("Q takes one column name in quotes, as in Q('hours worked').")
        if isinstance(name, str) and name not in frames.column_names(self.table.frame):
            return self._variable(name, alone=True)
        return self._column(name)

    def _shift(self, kind: str, node: ast.Call) -> ast.Name:
        given = dict(zip(("x", "k", "by"), node.args, strict=False))
        given.update({str(item.arg): item.value for item in node.keywords})
        complete = len(given) == len(node.args) + len(node.keywords)
        if not complete or "x" not in given or set(given) - {"x", "k", "by"}:
            raise GMMBootError(
                f"{ast.unparse(node)!r} does not fit the form {kind}(x, k=1, by=None)."
            )
        arguments = {name: self._argument(item) for name, item in given.items()}
        return self._bind(self.parts, _Shift(kind, ast.unparse(node), arguments))
