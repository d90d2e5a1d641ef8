"""A Dask array as data. Its rows are samples, and nothing here ever gathers them."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any, NoReturn

from ncmodel.errors import DataError

ALLOWED = (
    "A Dask array can only be the data of a sum over its rows, such as sum(huber(A @ x - b)). "
    "If it fits in memory, pass its .compute()."
)


def is_dask(data: object) -> bool:
    return "dask" in sys.modules and hasattr(type(data), "__dask_graph__")


class Partitioned:
    def __init__(self, data: Any, what: str) -> None:
        array = frame_as_array(data, what) if hasattr(data, "to_dask_array") else data
        if not getattr(array, "ndim", 0):
            raise DataError(f"{what} is a lazy Dask value with no rows. {ALLOWED}")
        if array.dtype.kind not in "fiub":
            hint = " Write A @ x, not A.dot(x)." if array.dtype.kind == "O" else ""
            raise DataError(f"{what} is a Dask array of {array.dtype}, not of real numbers.{hint}")
        array = array.copy()  # of the description only: the user may assign to theirs later
        self.array = array if all(n == n for n in array.shape) else array.compute_chunk_sizes()
        self.shape, self.ndim = self.array.shape, array.ndim
        self.held: list[Any] = []  # keeps its persisted blocks alive

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        raise DataError(f"The Dask array of shape {self.shape} would have to be gathered here. {ALLOWED}")

    def __getstate__(self) -> Any:
        return {**vars(self), "held": []}


def frame_as_array(frame: Any, what: str) -> Any:
    """Nullable and mixed columns would give an array of objects. A missing value becomes NaN."""
    for name, dtype in frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]:
        if dtype.kind not in "fiub":
            raise DataError(f"{what} has the column {name!r} of {dtype}, not of real numbers.")
    return frame.astype(float).to_dask_array(lengths=True)


def is_partitioned(node: Any) -> bool:
    return isinstance(getattr(node, "data", None), Partitioned)


def any_partitioned(nodes: Iterable[Any]) -> bool:
    return "dask" in sys.modules and any(is_partitioned(node) for node in nodes if not node.args)


def refuse_dask(data: object, what: str) -> None:
    if is_dask(data) or isinstance(data, Partitioned):
        raise DataError(f"{what} is a Dask array. {ALLOWED}")
