"""The stored form of models and results.

A pickle names only a public class, and holds a state of built-in types and NumPy arrays under a
format version. pandas and patsy objects are never in it, because their pickles do not last.
"""

from __future__ import annotations

import copyreg
import importlib
import os
import pickle
import types
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd

from gmmboot.errors import GMMBootError

FORMAT_VERSION = 1
_TAG = "gmmboot type"

S = TypeVar("S", bound="Stored")
File = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True)
class Foreign:
    """Something of the user's, to be pickled as it is."""

    value: Any


class Stored:
    """Gives ``save``, ``load`` and pickling to a class that has `_state` and `_restore`."""

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"format_version": FORMAT_VERSION, **encode(self._state())}
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise GMMBootError(
                f"This was saved in format version {state['format_version']}, and this gmmboot "
                f"reads versions up to {FORMAT_VERSION}. Upgrade gmmboot."
            )
        with np.errstate(all="ignore"):
            self._restore(decode(state))

    def save(self, fname: File) -> None:
        """Write this object, with its data, to a file.

        Parameters
        ----------
        fname : str, path or binary file
        """
        import cloudpickle

        # Unlike pickle, this stores a subclass that was defined in a script or notebook.
        content = cloudpickle.dumps(self, protocol=4)
        if isinstance(fname, str | os.PathLike):
            with open(fname, "wb") as file:
                file.write(content)
        else:
            fname.write(content)

    @classmethod
    def load(cls: type[S], fname: File) -> S:
        """Read what `save` wrote. Like any pickle it can run code: load only files you trust.

        Parameters
        ----------
        fname : str, path or binary file
        """
        return load(fname)


def load(fname: File) -> Any:
    """Read a saved model, fit or bootstrap result.

    Like any pickle, the file can run code: load only files you trust.

    Parameters
    ----------
    fname : str, path or binary file

    Returns
    -------
    The object that was saved.
    """
    if not isinstance(fname, str | os.PathLike):
        return pickle.load(fname)
    with open(fname, "rb") as file:
        return pickle.load(file)


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | bytes | int | float | np.ndarray | Stored | None):
        return value
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(encode, value))
    if isinstance(value, types.ModuleType):
        return {_TAG: "module", "name": value.__name__}
    if isinstance(value, pd.DataFrame):
        columns = [_encode_column(value.iloc[:, j]) for j in range(value.shape[1])]
        index = _encode_index(value.index)
        return {_TAG: "frame", "names": list(value.columns), "columns": columns, "index": index}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "name": value.name, "frame": encode(value.to_frame(0))}
    import cloudpickle

    foreign = value.value if isinstance(value, Foreign) else value
    return {_TAG: "foreign", "pickle": cloudpickle.dumps(foreign, protocol=4)}


def decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(decode, value))
    if not isinstance(value, dict):
        return value
    kind = value.get(_TAG)
    if kind == "module":
        return importlib.import_module(value["name"])
    if kind == "frame":
        index = _decode_index(value["index"])
        columns = dict(enumerate(map(_decode_column, value["columns"])))
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
        return frame.set_axis(index).set_axis(value["names"], axis=1)
    if kind == "series":
        return decode(value["frame"])[0].rename(value["name"])
    if kind == "foreign":
        return pickle.loads(value["pickle"])
    return {key: decode(item) for key, item in value.items()}


def _encode_column(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _encode_column(pd.Series(dtype.categories))
        return {"codes": column.cat.codes.to_numpy(), "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [
            _encode_column(pd.Series(getattr(column.array, side))) for side in ("left", "right")
        ]
        return {"ends": ends, "closed": dtype.closed}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"values": column.dt.to_timestamp().to_numpy(), "period": str(dtype)}
    values = column.astype(object).where(column.notna(), None).tolist()
    return {"objects": values, "dtype": str(dtype)}


def _decode_column(state: dict[str, Any]) -> pd.Series:
    if "codes" in state:
        levels = _decode_column(state["levels"])
        return pd.Series(pd.Categorical.from_codes(state["codes"], levels, state["ordered"]))
    if "ends" in state:
        left, right = map(_decode_column, state["ends"])
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, state["closed"]))
    if "objects" in state:
        column = pd.Series(state["objects"], dtype=object)
        try:
            # pandas 2 reads "str" as an order to turn everything, None too, into text.
            return column if state["dtype"] in ("object", "str") else column.astype(state["dtype"])
        except (TypeError, ValueError, ImportError, NotImplementedError):
            return column.convert_dtypes()
    column = pd.Series(state["values"])
    if "zone" in state:
        return column.dt.tz_localize("UTC").dt.tz_convert(state["zone"])
    if "period" in state:
        # pandas 2.2 renamed the annual frequency from A to Y.
        names = state["period"], state["period"].replace("[Y", "[A")
        try:
            return column.astype(names[0].replace("[A-", "[Y-"))
        except (TypeError, ValueError):
            return column.astype(names[1])
    return column


def _encode_index(index: pd.Index) -> dict[str, Any]:
    levels = [_encode_column(pd.Series(index.get_level_values(k))) for k in range(index.nlevels)]
    return {"names": list(index.names), "levels": levels}


def _decode_index(state: dict[str, Any]) -> pd.Index:
    levels = [_decode_column(level) for level in state["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=state["names"])
    return pd.Index(levels[0]).rename(state["names"][0])
