"""Numbers as users give them, turned into arrays, sparse arrays or linear operators in double precision."""

from __future__ import annotations

import math
import sys
from copy import deepcopy
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, refuse_masked
from ncmodel.errors import DataError, UsageError
from ncmodel.expressions.foreign import refuse_dask_stand_in
from ncmodel.expressions.partitioned import Partitioned, is_dask, refuse_dask
from ncmodel.linalg.lowrank import LowRank

# Smaller arrays are copied, so that a buffer can be reused while a model is built. Larger ones are shared.
COPY_BELOW = 100_000


def is_operator(data: object) -> bool:
    module = sys.modules.get("scipy.sparse.linalg")
    return module is not None and isinstance(data, module.LinearOperator)


def read_numbers(data: Any, what: str) -> tuple[Any, bool]:
    """The data in float64 or complex128, and whether all of it is finite. NaN is refused."""
    if isinstance(data, (float, int)) and abs(data) <= sys.float_info.max:
        return np.float64(data), True
    if hasattr(data, "written"):
        raise DataError(f"{what} must be numbers, not an expression; use its .value.")
    if is_dask(data):
        rows = Partitioned(data, what)
        if rows.shape[0] <= 1 and math.prod(rows.shape) < COPY_BELOW:  # there is nothing to spread
            return read_numbers(rows.array.compute(), what)
        return rows, True  # each block is checked on its worker
    if is_operator(data):
        return data, True
    if sp.issparse(data):
        if data.ndim != 2:
            return read_numbers(data.toarray(), what)
        matrix = canonical(data, copy=data.nnz < COPY_BELOW)
        return matrix, check_finite(matrix, matrix.data, what)
    array = as_array(data, what)
    return (array if array.ndim else array[()]), check_finite(array, array, what)


def read_real_array(data: Any, what: str) -> Array:
    """For an atom's settings, such as its weights."""
    numbers = read_numbers(data, what)[0]
    if is_complex(numbers):
        raise DataError(f"{what} must be real, not complex.")
    return dense(numbers)


def canonical(data: Any, copy: bool = False) -> Any:
    """A sparse matrix as CSR in double precision, with sorted indices and no duplicates. `data` is only read.

    SciPy makes a matrix canonical in place whenever it needs to, so only one that is so may be shared.
    """
    if data.format == "lil" and not (data.rows.flags.writeable and data.data.flags.writeable):
        data = deepcopy(data)  # SciPy cannot even read it otherwise
    matrix = sp.csr_array(data)  # a new object, which finds out for itself whether it is canonical
    if data.format == "csr" and (copy or not matrix.has_canonical_format):
        matrix = matrix.copy()
    matrix.sum_duplicates()  # in the given dtype, as toarray() does
    return matrix.astype(complex if is_complex(matrix) else float, copy=False)


def as_array(data: Any, what: str) -> Array:
    refuse_cvxpy(data)
    if isinstance(data, (list, tuple)) and data:
        refuse_dask(data[0], f"{what}'s first entry")
    refuse_masked(data, what)
    if hasattr(data, "isna") and hasattr(data, "to_numpy"):  # pandas, whose missing values are not all NaN
        refuse_dask_stand_in()
        data = data.to_numpy(dtype=object, na_value=np.nan) if np.any(data.isna()) else data.to_numpy()
    try:
        array = np.asarray(data)
    except ValueError:
        raise DataError(f"{what} is not a rectangular array: its rows differ in length.") from None
    kind: type = complex if array.dtype.kind == "c" else float
    if array.dtype.kind not in "fiubc":
        for entry in array.flat:
            if hasattr(entry, "written"):
                raise DataError(f"{what} must be numbers, but holds an expression.")
            if isinstance(entry, (complex, np.complexfloating)):
                kind = complex
            elif (
                isinstance(entry, (str, bytes)) or array.dtype.kind != "O" or not hasattr(entry, "__float__")
            ):
                raise DataError(f"{what} must be numbers, but holds a {type(entry).__name__.rstrip('_')}.")
    try:
        return np.array(array, dtype=kind, copy=True if array.size < COPY_BELOW else None)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{what} cannot be read as float64: {error}") from None


def refuse_cvxpy(given: object) -> None:
    if type(given).__module__.startswith("cvxpy."):
        raise UsageError(
            f"This {type(given).__name__} is CVXPY's. The two libraries do not mix: build the whole model "
            "with ncmodel's Variable, atoms and minimize."
        )


def conjugate(data: Any) -> Any:
    return data.H.T if is_operator(data) else data.conj()


def is_complex(data: object) -> bool:
    return isinstance(data, complex) or getattr(getattr(data, "dtype", None), "kind", "") == "c"


def check_finite(data: Any, entries: Array, what: str) -> bool:
    flat = entries.ravel("K")
    with np.errstate(all="ignore"):
        if math.isfinite(np.vdot(flat, flat).real):  # one pass, with no temporary
            return True
    if np.isnan(flat).any():
        raise DataError(f"{what} {describe_first(data, np.isnan, 'NaN')}.")
    return bool(np.isfinite(flat).all())


def describe_first(data: Any, test: Any, label: str) -> str:
    """For instance "of shape (3, 2) has NaN at [1, 0]"."""
    if data.ndim == 0:
        return f"is {label}"
    if sp.issparse(data):
        entries = data.tocoo()
        first = int(np.argmax(test(entries.data)))
        where = [int(entries.row[first]), int(entries.col[first])]
    else:
        where = [int(i) for i in np.unravel_index(np.argmax(test(data)), data.shape)]
    return f"of shape {data.shape} has {label} at {where}"


def dense(data: Any) -> Array:
    """Any kind of data as a NumPy array."""
    if isinstance(data, (np.ndarray, np.float64)):
        return data  # type: ignore[return-value]
    if isinstance(data, LowRank):
        return data.dense()
    if hasattr(data, "toarray"):
        data = data.toarray()
    elif is_operator(data):
        return np.asarray(data @ np.eye(data.shape[1]))
    return np.asarray(data, complex if is_complex(data) else float)
