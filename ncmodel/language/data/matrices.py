"""What the readers of arrays share: size checks, sparse assembly, and files of several arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.wording import choices, listing, quoted


class Archive:
    """Arrays by name, each read when it is first used."""

    def __init__(self, file: str, readers: Mapping[str, Callable[[], Any]]) -> None:
        self.file = file
        self.names = list(readers)
        self._readers = readers
        self._read: dict[str, Any] = {}

    def member(self, name: str) -> Any:
        if name not in self._readers:
            raise DataError(f"{self.file} has no array {quoted(name)}. {choices(name, self.names)}")
        if name not in self._read:
            self._read[name] = self._readers[name]()
        return self._read[name]

    def whole(self) -> Any:
        if not self.names:
            raise DataError(f"{self.file} holds no arrays.")
        if len(self.names) > 1:
            raise DataError(
                f"{self.file} holds several arrays: {listing(self.names)}. Pick one, as in FILE.NAME."
            )
        return self.member(self.names[0])


def unpacking_limit(packed: int) -> int:
    return min(limits.DATA_BYTES, max(limits.FREELY_UNPACKED_BYTES, limits.COMPRESSION * packed))


def check_unpacked_size(
    size: int, packed: int, where: str, advice: str = "Store it as a sparse matrix, or without compression."
) -> None:
    if size > (limit := unpacking_limit(packed)):
        raise DataError(
            f"{where} unpacks to {size:,} bytes; the limit for its packed size is {limit:,}. {advice}"
        )


def check_sparse_shape(shape: Shape, where: str) -> None:
    if len(shape) != 2 or min(shape) < 0 or max(shape) > limits.SPARSE_SIDE:
        raise DataError(
            f"{where} is sparse, of shape {shape}; the limit is {limits.SPARSE_SIDE:,} rows or columns."
        )


def numbers(array: Array, where: str) -> Array:
    """Real or complex floats, or the integers and booleans that can serve as indices and masks."""
    if array.dtype.kind not in "biufc":
        raise DataError(f"{where} holds text, objects or records; only numbers can be used.")
    if array.dtype.kind == "b":
        return array
    check_unpacked_size(8 * array.size, array.nbytes, where)
    if array.dtype.kind in "iu" and int(array.max(initial=0)) < 2**63:
        return array.astype(np.int64, copy=False)
    with np.errstate(all="ignore"):
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def sparse_matrix(values: Array, rows: Array, columns: Array, shape: Shape, where: str) -> Any:
    """Stored zeros stay stored, and entries at one position add up."""
    check_sparse_shape(shape, where)
    if not values.shape == rows.shape == columns.shape == (values.size,):
        raise DataError(f"{where} is damaged: its values and positions differ in number.")
    for indices, side in zip((rows, columns), shape, strict=True):
        if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= side):
            raise DataError(f"{where} is damaged: an entry lies outside its shape {shape}.")
    positions = (rows.astype(np.int64), columns.astype(np.int64))
    return sp.csr_array((numbers(values, where) * 1.0, positions), shape=shape)


def expand_pointers(pointers: Array, count: int, where: str) -> Array:
    """The row (or column) of each of the first entries of a compressed sparse matrix."""
    if pointers.ndim != 1 or pointers.dtype.kind not in "iu" or not pointers.size:
        raise DataError(f"{where} is damaged: its index is not a vector of whole numbers.")
    lengths: Array = np.diff(pointers.astype(np.int64))
    if pointers[0] != 0 or pointers.min() < 0 or pointers.max() > count or (lengths < 0).any():
        raise DataError(f"{where} is damaged: its index does not match its entries.")
    return np.repeat(np.arange(len(lengths)), lengths)
