"""Index arithmetic for sparse matrices whose pattern is fixed, so that new values need no sparse algebra."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array

Sparse: TypeAlias = Any  # a SciPy sparse array
Matrix: TypeAlias = Any  # that, or a dense array


class TooLarge(Exception):
    """A matrix or its factor would not fit, so the caller stays matrix-free."""


class Pattern(NamedTuple):
    """Distinct entries, sorted by row and then by column."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    def starts(self) -> Array:
        """CSR's row pointer."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    def matrix(self, entries: Array | None = None) -> Sparse:
        """A CSR array that stores every entry, zeros too. Its `data` may be replaced."""
        data = np.zeros(self.rows.size) if entries is None else entries
        return sp.csr_array((data, self.columns.astype(np.int32), self.starts().astype(np.int32)), self.shape)


def pattern_of(matrix: Matrix) -> Pattern:
    """Of a CSR array, or of a dense one with every entry stored."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.divmod(np.arange(matrix.size), max(matrix.shape[1], 1))
        return Pattern(rows, columns, matrix.shape)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return Pattern(rows, matrix.indices.astype(np.intp), matrix.shape)


def entries_of(matrix: Matrix) -> Array:
    """In the order of `pattern_of`."""
    entries: Array = matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data
    return entries


def with_entries(matrix: Sparse, entries: Array) -> Sparse:
    """A matrix that shares the pattern of another. SciPy's constructor would check it again."""
    twin = object.__new__(type(matrix))
    twin.__dict__.update(matrix.__dict__)
    twin.data = entries
    return twin


def merged(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Pattern, Array]:
    """The pattern of some entries, which may repeat, and the slot of each in it."""
    keys = rows.astype(np.int64, copy=False) * shape[1] + columns
    if (keys[1:] > keys[:-1]).all():
        return Pattern(rows, columns, shape), np.arange(keys.size)
    if shape[0] * shape[1] <= 12 * keys.size:  # marking is cheaper than sorting
        marks = np.zeros(shape[0] * shape[1], bool)
        marks[keys] = True
        distinct, slots = np.flatnonzero(marks), np.cumsum(marks)[keys] - 1
    else:
        order = np.argsort(keys, kind="stable")  # the keys come in sorted runs
        keys = keys[order]
        is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
        distinct, slots = keys[is_new], np.empty(keys.size, np.intp)
        slots[order] = np.cumsum(is_new) - 1
    rows = distinct // shape[1]
    return Pattern(rows, distinct - rows * shape[1], shape), slots


def spread(first: Array, counts: Array) -> tuple[Array, Array]:
    """The ranges first[i] : first[i] + counts[i] end to end, after the i that each position belongs to."""
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + (first - np.cumsum(counts) + counts)[owners]


def totals(slots: Array, values: Array, size: int) -> Array:
    """The sum of the values in each slot."""
    return np.bincount(slots, values, size) if slots.size else np.zeros(size)


def largest(slots: Array, values: Array, size: int) -> Array:
    """The largest of the nonnegative values in each slot."""
    found = np.zeros(size)
    np.maximum.at(found, slots, values)
    return found


def joined_indices(parts: list[Array]) -> Array:
    return np.concatenate(parts) if parts else np.zeros(0, np.intp)
