"""Operands on the left of an expression whose own operators do not yield to ours."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ncmodel.arrays import refuse_masked
from ncmodel.errors import DataError, UsageError


class YieldedTo:
    """An `__array_ufunc__` that is None on instances, where masked arrays look before they yield.

    NumPy's ufuncs look on the class, and find the function.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any] | None:
        return self.function if instance is None else None


class Compared(np.ndarray[Any, Any]):
    """An expression, boxed for `masked_array <= expression`, which never yields and wants an array."""

    @classmethod
    def of(cls, expression: object) -> Compared:
        box = np.empty((), object).view(cls)
        box[()] = expression
        return box

    # Python asks a subclass on the right first, with the relation mirrored.
    def __ge__(self, data: Any) -> Any:
        return Comparison(data <= self.item())

    def __le__(self, data: Any) -> Any:
        return Comparison(data >= self.item())

    def __eq__(self, data: Any) -> Any:
        return Comparison(data == self.item())


class Comparison:
    """Stands for the array of booleans until the masked array takes its view, which is the constraint."""

    def __init__(self, constraint: Any) -> None:
        self.constraint, self.shape = constraint, constraint.shape

    def __array_function__(self, *call: object) -> NoReturn:  # == asks for this only if an entry is masked
        raise DataError(f"The data in {self.constraint} has masked entries; fill or drop them.")

    def view(self, kind: type) -> Any:
        vars(self.constraint).update(_update_from=refuse_masked, _fill_value=None)
        return self.constraint


def refuse_dask_stand_in() -> None:
    """A Dask frame on the left tries the operator on an empty pandas object, and keeps the result."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ncmodel.", "pandas.", "numpy.")):
        frame = frame.f_back
    if frame.f_globals.get("__name__", "").startswith(("dask.dataframe", "dask_expr")):
        raise UsageError(
            "A Dask Series or DataFrame cannot stand on the left of an expression: "
            "write Constant(y) - A @ x, or pass y.to_dask_array(lengths=True)."
        )
