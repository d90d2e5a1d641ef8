"""What is derived from a matrix, kept from one value of the parameters to the next."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import scipy.sparse as sp

MOST = 8  # entries; those of a matrix that depends on a parameter are never asked for again


class Memo:
    """It changes the time that a result takes, and never the result."""

    def __init__(self) -> None:
        self.entries: dict[Any, tuple[Any, dict[str, Any]]] = {}

    def of(self, matrix: Any) -> dict[str, Any]:
        key = place(matrix)
        # Holding the matrix keeps its address from being reused.
        self.entries[key] = entry = self.entries.pop(key, (matrix, {}))
        if len(self.entries) > MOST:
            del self.entries[next(iter(self.entries))]
        return entry[1]


def place(matrix: Any) -> Hashable:
    """Where all of a dense or compressed matrix lies. Two sparse matrices may share one of their arrays."""
    if sp.issparse(matrix):
        return matrix.format, matrix.shape, *map(place, (matrix.data, matrix.indices, matrix.indptr))
    return matrix.__array_interface__["data"][0], matrix.shape, matrix.strides, matrix.dtype
