"""What is derived from a matrix, kept from one value of the parameters to the next."""

from __future__ import annotations

from typing import Any

from ncmodel.arrays import Array

MOST = 8  # entries; those of a matrix that depends on a parameter are never asked for again


class Memo:
    """It changes the time that a result takes, and never the result."""

    def __init__(self) -> None:
        self.entries: dict[Any, tuple[Array, dict[str, Any]]] = {}

    def of(self, matrix: Array) -> dict[str, Any]:
        key = matrix.__array_interface__["data"][0], matrix.shape, matrix.strides
        # Holding the matrix keeps its address from being reused.
        self.entries[key] = entry = self.entries.pop(key, (matrix, {}))
        if len(self.entries) > MOST:
            del self.entries[next(iter(self.entries))]
        return entry[1]
