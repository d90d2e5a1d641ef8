"""The kinds of term in a linear model, each with its value, its gradient and the parts of its Hessian."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.compiler.lower.regression.designs import MOST_KEPT, Design, KeptGram
from ncmodel.compiler.lower.regression.losses import Bends, Loss
from ncmodel.expressions.tape import Trace
from ncmodel.solvers.hessians import product_cost

FLAT = 1e-3  # a row on a straight piece of its loss counts with this share of the mean curvature
Saved = TypeVar("Saved")


class Piece(ABC):
    """Rows and columns of a term's Hessian. `positions` sends each entry of x to its row, or to -1."""

    is_sparse = True
    height = math.inf  # of its root

    @abstractmethod
    def times(self, direction: Array) -> Array: ...

    @abstractmethod
    def sizes(self) -> Array: ...

    @abstractmethod
    def block(self, positions: Array, count: int) -> Any:
        """A new dense or sparse matrix, or a vector for a diagonal one."""

    def block_cost(self, positions: Array) -> float:
        return 0.0

    def root(self, positions: Array, count: int) -> Array | None:
        """R with block = R^T R, or the vector for a diagonal block."""
        return None

    def convexified(self) -> Piece:
        return self


class TermOf(ABC, Generic[Saved]):
    is_quadratic: bool
    product_cost: float

    @abstractmethod
    def __call__(self, x: Array) -> tuple[float, Saved]: ...

    @abstractmethod
    def gradient(self, saved: Saved) -> Array: ...

    @abstractmethod
    def hessian(self, saved: Saved) -> Piece: ...

    @abstractmethod
    def restricted(self, positions: Array, size: int) -> Term:
        """In other variables, where entry i is entry positions[i], or is 0 if that is -1."""

    def fresh(self) -> Term:
        """With nothing kept from an earlier solve."""
        return self


Term = TermOf[Any]


def placed(block: Any, rows: Array, count: int) -> Any:
    """A square block at these rows and columns of a larger matrix."""
    if rows.size == count and (rows[1:] > rows[:-1]).all():
        return block
    if sp.issparse(block):
        block = block.tocoo()
        return sp.csr_array((block.data, (rows[block.row], rows[block.col])), (count, count))
    whole = np.zeros((count, count))
    whole[np.ix_(rows, rows)] = block
    return whole


class OwnTerm(TermOf[Trace]):
    """A loss of entries of x themselves: a ridge, or the concave part of a penalty."""

    def __init__(self, loss: Loss, places: Array, size: int, constant: float = 0.0) -> None:
        self.loss, self.places, self.size, self.constant = loss, places, size, constant
        self.is_quadratic, self.product_cost = loss.is_quadratic, places.size / 500

    def picked(self, x: Array) -> Array:
        entries: Array = np.append(x, 0.0)[self.places]
        return entries

    def spread(self, entries: Array) -> Array:
        whole = np.zeros(self.size + 1)
        whole[self.places] = entries
        return whole[:-1]

    def __call__(self, x: Array) -> tuple[float, Trace]:
        value, trace = self.loss(self.picked(x))
        return value + self.constant, trace

    def gradient(self, saved: Trace) -> Array:
        return self.spread(self.loss.slopes(saved))

    def hessian(self, saved: Trace) -> Piece:
        return OwnPiece(self, self.loss.bends(saved))

    def restricted(self, positions: Array, size: int) -> Term:
        places = positions[self.places]
        rows = np.flatnonzero(places.max(axis=1) >= 0)
        if self.loss.mixes or self.loss.image.ndim not in (1, 2) or not 0 < 2 * rows.size < len(places):
            return OwnTerm(self.loss, places, size, self.constant)
        part = self.loss.on_rows(rows)
        return OwnTerm(part, places[rows], size, self.constant + self.loss.at_zero - part.at_zero)


class OwnPiece(Piece):
    def __init__(self, term: OwnTerm, bends: Bends) -> None:
        self.term, self.bends, self.diagonal = term, bends, term.spread(bends.diagonal)
        self.height = math.inf if bends.mixes else 0.0

    def times(self, direction: Array) -> Array:
        if self.bends.mixes:
            return self.term.spread(self.bends.times(self.term.picked(direction)))
        product: Array = self.diagonal * direction
        return product

    def sizes(self) -> Array:
        return np.abs(self.diagonal)

    def block(self, positions: Array, count: int) -> Any:
        if not self.bends.mixes:
            return self.diagonal[positions[:-1] >= 0]
        own = positions[self.term.places]
        used = np.flatnonzero(own.max(axis=1) >= 0)
        rows, columns = np.broadcast_arrays(own[used].T[:, None], own[used].T)
        kept = (rows >= 0) & (columns >= 0)
        return sp.csr_array((self.bends.rows[:, :, used][kept], (rows[kept], columns[kept])), (count, count))

    def root(self, positions: Array, count: int) -> Array | None:
        return None if self.bends.mixes else self.block(positions, count)

    def convexified(self) -> Piece:
        return OwnPiece(self.term, self.bends.convexified()) if self.bends.curves_down else self


class QuadraticTerm(TermOf[Array], Piece):
    """weight / 2 * x[places] @ matrix @ x[places], for a symmetric matrix."""

    is_quadratic = True

    def __init__(self, matrix: Any, weight: float, places: Array, size: int) -> None:
        self.matrix, self.weight, self.places, self.size = matrix, weight, places, size
        self.is_whole = places.size == size and bool((places[1:] > places[:-1]).all())
        self.product_cost = product_cost(matrix) / 2
        self.is_sparse = sp.issparse(matrix)
        self._sizes: Array | None = None

    def spread(self, entries: Array) -> Array:
        if self.is_whole:
            return entries
        whole = np.zeros(self.size)
        whole[self.places] = entries
        return whole

    def times(self, direction: Array) -> Array:
        return self.spread(
            self.weight * (self.matrix @ (direction if self.is_whole else direction[self.places]))
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        gradient = self.times(x)
        return inner(x, gradient) / 2, gradient

    def gradient(self, saved: Array) -> Array:
        return saved

    def hessian(self, saved: Array) -> Piece:
        return self

    def sizes(self) -> Array:
        if self._sizes is None:
            self._sizes = self.spread(np.abs(self.weight * self.matrix.diagonal()))
        return self._sizes

    def part(self, kept: Array) -> Any:
        if sp.issparse(self.matrix):
            return self.matrix[kept][:, kept]
        return self.matrix.take(kept, 0).take(kept, 1)

    def block(self, positions: Array, count: int) -> Any:
        rows = positions[self.places]
        kept = np.flatnonzero(rows >= 0)
        return placed(self.weight * self.part(kept), rows[kept], count)

    def restricted(self, positions: Array, size: int) -> Term:
        kept = np.flatnonzero(positions[self.places] >= 0)
        return QuadraticTerm(self.part(kept), self.weight, positions[self.places][kept], size)


class DataTerm(TermOf[Trace]):
    """loss(design @ x + offset)."""

    def __init__(self, loss: Loss, design: Design, offset: Array) -> None:
        self.loss, self.design, self.offset = loss, design, offset
        self.is_quadratic = loss.is_quadratic
        self.product_cost = design.product_cost + offset.size / (100 if loss.mixes else 1000)
        self.gram: KeptGram | None = None
        self._constant: DataPiece | None = None
        self._latest: tuple[DataTerm, Array] | None = None  # of its restrictions, with their columns

    def fresh(self) -> Term:
        return DataTerm(self.loss, self.design, self.offset)

    def __call__(self, x: Array) -> tuple[float, Trace]:
        return self.loss(self.design.times(x) + self.offset)

    def gradient(self, saved: Trace) -> Array:
        return self.design.transposed_times(self.loss.slopes(saved))

    def hessian(self, saved: Trace) -> Piece:
        if self._constant is not None:
            return self._constant
        bends, design = self.loss.bends(saved), self.design
        if not self.is_quadratic:
            return DataPiece(design, bends, None)
        is_shared = not bends.mixes and (bends.diagonal == bends.diagonal[:, :1]).all()
        if is_shared and self.gram is None and not design.is_sparse and len(design.places) <= MOST_KEPT:
            self.gram = KeptGram(design)
        self._constant = DataPiece(design, bends, self.gram)
        return self._constant

    def restricted(self, positions: Array, size: int) -> Term:
        design, columns = self.design.restricted(positions, size)
        part = DataTerm(self.loss, design, self.offset)
        if self._latest is not None and (gram := self._latest[0].gram) and columns.size <= MOST_KEPT:
            part.gram = KeptGram(design)
            part.gram.inherit(gram, self._latest[1], columns)
        self._latest = part, columns
        return part


class DataPiece(Piece):
    """A^T D A."""

    def __init__(self, design: Design, bends: Bends, gram: KeptGram | None) -> None:
        self.design, self.bends, self.gram = design, bends, gram
        self.is_sparse = design.is_sparse and design.width == 1
        self.height = math.inf if design.width > 1 or design.is_sparse or bends.curves_down else design.height
        self._sizes: Array | None = None

    def times(self, direction: Array) -> Array:
        return self.design.transposed_times(self.bends.times(self.design.times(direction)))

    def sizes(self) -> Array:
        if self._sizes is None:
            weights = np.abs(self.bends.diagonal)
            self._sizes = self.design.diagonal(weights + (FLAT * weights.mean() or 1.0))
        return self._sizes

    def chosen(self, positions: Array) -> tuple[Array, Array]:
        """The columns of the data that take part, and for each its rows in the block."""
        rows = positions[self.design.places]
        used = np.flatnonzero(rows.max(axis=1) >= 0)
        return used, rows[used]

    def pairs(self) -> list[tuple[int, int]]:
        outputs = range(self.design.width)
        if self.bends.mixes:
            return list(itertools.combinations_with_replacement(outputs, 2))
        return [(a, a) for a in outputs]

    def block_cost(self, positions: Array) -> float:
        used = self.chosen(positions)[0]
        if self.gram is not None:
            return self.gram.cost(used)
        others = 2 * used.size if self.bends.mixes else used.size
        return len(self.pairs()) * (50 + self.design.gram_cost(used.size, others))

    def block(self, positions: Array, count: int) -> Any:
        design, bends = self.design, self.bends
        used, rows = self.chosen(positions)
        shared = None if self.gram is None else self.gram.block(used, bends.diagonal[:, 0])
        columns = design.columns(used) if shared is None else None
        if design.width == 1:
            found = design.gram(columns, bends.diagonal[:, 0]) if shared is None else shared
            return placed(found, rows[:, 0], count)
        whole = np.zeros((count + 1, count + 1))  # the last row and column take what is left out
        for a, b in self.pairs():
            found = shared
            if found is None:
                found = design.gram(columns, bends.rows[a, b] if bends.mixes else bends.diagonal[:, a])
                found = found.toarray() if design.is_sparse else found
            whole[np.ix_(rows[:, a], rows[:, b])] = whole[np.ix_(rows[:, b], rows[:, a])] = found
        return whole[:-1, :-1]

    def root(self, positions: Array, count: int) -> Array | None:
        design = self.design
        if self.height == math.inf:
            return None
        used, rows = self.chosen(positions)
        scaled: Array = design.columns(used) * np.sqrt(self.bends.diagonal)
        if used.size == count and (np.diff(rows[:, 0]) > 0).all():
            return scaled
        root = np.zeros((design.height, count))
        root[:, rows[:, 0]] = scaled
        return root

    def convexified(self) -> Piece:
        return DataPiece(self.design, self.bends.convexified(), None) if self.bends.curves_down else self
