"""What is derived from a matrix or from a graph, kept from one value of the parameters to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant

Derived = TypeVar("Derived")

MOST = 8  # entries; those of a matrix that depends on a parameter are never asked for again


class Memo:
    """It changes the time that a result takes, and never the result."""

    def __init__(self) -> None:
        self.entries: dict[Any, tuple[Any, dict[str, Any]]] = {}
        self.of_engines: dict[str, Any] = {}
        self.derived: dict[Hashable, tuple[Sequence[Expression], object]] = {}

    def of(self, matrix: Any) -> dict[str, Any]:
        key = place(matrix)
        # Holding the matrix keeps its address from being reused.
        self.entries[key] = entry = self.entries.pop(key, (matrix, {}))
        if len(self.entries) > MOST:
            del self.entries[next(iter(self.entries))]
        return entry[1]

    def of_graph(self, name: str, roots: Sequence[Expression], derive: Callable[[], Derived]) -> Derived:
        """The last result of this name, if it came from the same graph.

        It does where the parameters reach only h, as a penalty's weight or a controller's first state do.
        """
        key = name, tuple(root.shape for root in roots)
        known = self.derived.pop(key, None)
        if known is None or not are_same(known[0], roots):
            del known  # so that the two are never in memory together
            known = roots, derive()
        self.derived[key] = known
        if len(self.derived) > MOST:
            del self.derived[next(iter(self.derived))]
        return cast(Derived, known[1])


def are_same(old: Sequence[Expression], new: Sequence[Expression]) -> bool:
    """Nodes that no parameter reaches are shared, so only those above them are compared."""
    pairs, twins = list(zip(old, new, strict=True)), dict[Expression, Expression]()
    for a, b in pairs:
        if a is b or twins.get(a) is b:
            continue
        if type(a) is not type(b) or a.shape != b.shape or len(a.args) != len(b.args):
            return False
        if isinstance(a, Constant) and isinstance(b, Constant):
            are_arrays = all(isinstance(each.data, (np.ndarray, np.generic)) for each in (a, b))
            if not (are_arrays and np.array_equal(a.data, b.data)):
                return False
        elif not (isinstance(a, Atom) and isinstance(b, Atom)) or a.opaque or a.settings() != b.settings():
            return False
        twins[a] = b
        pairs += zip(a.args, b.args, strict=True)
    return True


def place(matrix: Any) -> Hashable:
    """Where all of a dense or compressed matrix lies. Two sparse matrices may share one of their arrays."""
    if sp.issparse(matrix):
        return matrix.format, matrix.shape, *map(place, (matrix.data, matrix.indices, matrix.indptr))
    return matrix.__array_interface__["data"][0], matrix.shape, matrix.strides, matrix.dtype
