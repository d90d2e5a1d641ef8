"""All linear nodes of a graph as one sparse matrix, found in a single sweep from the top."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.layout import Concatenate, Index, Reshape, Scatter, Transpose
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.sums import Cumsum, Sum
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.model.terms import constant_arguments
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense, is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.linalg.patterns import Sparse, TooLarge, pattern_of, spread, totals

MOST_PRODUCTS = 2000  # a map with no rule here is read by one product for each row, or for each column
MOST_COPIES = 8  # an entry may be listed this often before its weights are added up


class Reads(NamedTuple):
    """Row rows[i] of the matrix takes weights[i] times entry entries[i] of some node."""

    rows: Array
    entries: Array
    weights: Array
    copies: int = 1  # a bound on how often one pair of row and entry is listed

    def at(self, kept: Array) -> Reads:
        return Reads(self.rows[kept], self.entries[kept], self.weights[kept], self.copies)


class Collapse:
    """Pass `descend` each linear node, and `settle` each other one, after all the nodes that use it."""

    def __init__(self, shape: tuple[int, int], most: int) -> None:
        self.shape, self.most = shape, most
        self.pending: dict[Expression, list[Reads]] = {}
        self.found: list[Reads] = []  # with columns for entries
        self.constants: list[tuple[Array, Array]] = []
        self.count = 0

    def read(self, node: Expression, reads: Reads) -> None:
        if not reads.rows.size:
            return
        if node.degree:
            self.pending.setdefault(node, []).append(reads)
        else:
            self.constants.append((reads.rows, reads.weights * value_of(node).ravel()[reads.entries]))

    def take(self, node: Expression) -> Reads | None:
        parts = self.pending.pop(node, None)
        if parts is None:
            return None
        reads = parts[0] if len(parts) == 1 else Reads(*joined(parts), sum(part.copies for part in parts))
        if reads.rows.size > self.most:
            raise TooLarge
        if reads.copies <= MOST_COPIES:
            return reads
        return listed(*self.compressed(reads, node.size))

    def settle(self, reads: Reads, first_column: int) -> None:
        self.found.append(reads._replace(entries=reads.entries + first_column))
        self.count += reads.rows.size
        if self.count > self.most:
            raise TooLarge

    def descend(self, node: Atom) -> None:
        if (reads := self.take(node)) is not None:
            for arg, below in self.below(node, reads):
                self.read(arg, below)

    def result(self) -> tuple[Sparse, Array]:
        """The matrix, and the constant of each row."""
        matrix = sp.csr_array(self.shape)
        if self.found:
            rows, columns, weights = joined(self.found)
            matrix = sp.csr_array((weights, (rows, columns)), self.shape)
        if not self.constants:
            return matrix, np.zeros(self.shape[0])
        rows, values = (np.concatenate(side) for side in zip(*self.constants, strict=True))
        return matrix, totals(rows, values, self.shape[0])

    def below(self, node: Atom, reads: Reads) -> Iterator[tuple[Expression, Reads]]:
        rows, entries, weights, copies = reads
        x = node.args[0]
        if isinstance(node, (Reshape, Tag)):
            yield x, reads
        elif isinstance(node, Index):
            yield x, Reads(rows, node.positions.ravel()[entries], weights, copies + (not node.is_basic))
        elif isinstance(node, Transpose):
            yield x, Reads(rows, node.evaluate(numbered(x.shape)).ravel()[entries], weights, copies)
        elif isinstance(node, Combination):
            for arg, factor in zip(node.args, node.coefficients, strict=True):
                if factor:
                    own = weights if factor == 1 else factor * weights
                    yield arg, Reads(rows, sources(arg.shape, node.shape, entries), own, copies)
        elif isinstance(node, Multiply):
            fixed, x = node.args if node.args[1].degree else node.args[::-1]
            weights = weights * value_of(fixed).ravel()[sources(fixed.shape, node.shape, entries)]
            reads = Reads(rows, sources(x.shape, node.shape, entries), weights, copies)
            yield x, reads if weights.all() else reads.at(weights != 0)
        elif isinstance(node, Concatenate):
            yield from split(node, reads)
        elif isinstance(node, Scatter):
            places = np.full(node.size, -1)
            places[node.positions] = np.arange(x.size)
            yield x, Reads(rows, places[entries], weights, copies).at(places[entries] >= 0)
        elif isinstance(node, Sum):
            kept = [axis for axis in range(x.ndim) if axis not in node.axes]
            terms = numbered(x.shape).transpose([*kept, *node.axes]).reshape(node.size, -1)
            self.require(rows.size * terms.shape[1])
            count = terms.shape[1]
            yield x, Reads(rows.repeat(count), terms[entries].ravel(), weights.repeat(count), copies)
        else:
            for k, arg in enumerate(node.args):
                if arg.degree:
                    yield arg, self.through(self.local_matrix(node, k), reads)

    def require(self, count: float) -> None:
        if count > self.most:
            raise TooLarge

    def compressed(self, reads: Reads, size: int) -> tuple[Sparse, Array]:
        """As a matrix over the rows that occur, and those rows."""
        used, rows = np.unique(reads.rows, return_inverse=True)
        return sp.csr_array((reads.weights, (rows, reads.entries)), (used.size, size)), used

    def through(self, local: Sparse, reads: Reads) -> Reads:
        counts = np.diff(local.indptr)[reads.entries]
        if (reads.rows[1:] > reads.rows[:-1]).all():  # one entry a row, so there is nothing to add up
            self.require(counts.sum())
            owners, places = spread(local.indptr[reads.entries], counts)
            return Reads(
                reads.rows[owners], local.indices[places], reads.weights[owners] * local.data[places]
            )
        left, used = self.compressed(reads, local.shape[0])
        self.require(min(counts.sum(), used.size * local.shape[1]))
        self.require(counts.sum() / 100)  # the work, at a hundredth of the cost of storing an entry
        return listed(left @ local, used)

    def local_matrix(self, node: Atom, k: int) -> Sparse:
        """The Jacobian of a linear step in argument k, as CSR."""
        arg, data = node.args[k], constant_arguments(node)
        if isinstance(node, MatMul) and not is_operator(factor := data[1 - k]):
            rows = factor.reshape(1, -1) if factor.ndim == 1 else factor if k else factor.T
            copies = arg.size // rows.shape[1]
            self.require(copies * (rows.nnz if sp.issparse(rows) else np.count_nonzero(rows)))
            return repeated(as_csr(rows), copies, interleaved=bool(k))
        if isinstance(node, Cumsum):
            length = node.shape[node.axis]
            self.require(node.size * (length + 1) / 2)
            inner = int(np.prod(node.shape[node.axis + 1 :]))
            along = repeated(as_csr(np.tri(length)), inner, interleaved=True)
            return repeated(along, node.size // (length * inner), interleaved=False)
        self.require(node.size * arg.size)
        if min(node.size, arg.size) > MOST_PRODUCTS:
            raise TooLarge
        if node.size <= arg.size:
            return as_csr(
                np.array([np.ravel(node.pullback(k, unit, data, None)) for unit in units(node.shape)])
            )
        others: list[Array | None] = [None] * len(node.args)
        images = (
            node.pushforward([*others[:k], unit, *others[k + 1 :]], data, None) for unit in units(arg.shape)
        )
        return as_csr(np.array([np.ravel(image) for image in images]).T)


def joined(parts: list[Reads]) -> tuple[Array, Array, Array]:
    rows, entries, weights = (np.concatenate([part[k] for part in parts]) for k in (0, 1, 2))
    return rows, entries, weights


def listed(matrix: Sparse, rows: Array) -> Reads:
    pattern = pattern_of(matrix)
    return Reads(rows[pattern.rows], pattern.columns, matrix.data)


def value_of(node: Expression) -> Array:
    return np.asarray(dense(node.data if isinstance(node, Constant) else node.value))


def numbered(shape: Shape) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def units(shape: Shape) -> Iterator[Array]:
    size = int(np.prod(shape))
    return ((np.arange(size) == k).astype(float).reshape(shape) for k in range(size))


def sources(shape: Shape, whole: Shape, entries: Array) -> Array:
    """The entries of an array that broadcasting puts at some entries of the whole."""
    if shape == whole:
        return entries
    if not shape:
        return np.zeros(entries.size, np.intp)
    return np.broadcast_to(numbered(shape), whole).ravel()[entries]


def split(node: Concatenate, reads: Reads) -> Iterator[tuple[Expression, Reads]]:
    edges = np.cumsum([0, *(arg.size for arg in node.args)])
    places = reads.entries
    if node.axis:
        numbers = [first + numbered(arg.shape) for first, arg in zip(edges, node.args, strict=False)]
        places = node.evaluate(*numbers).ravel()[places]
    order = np.argsort(places, kind="stable")
    rows, places, weights = reads.rows[order], places[order], reads.weights[order]
    cuts = np.searchsorted(places, edges).tolist()
    for arg, first, start, stop in zip(node.args, edges.tolist(), cuts, cuts[1:], strict=False):
        yield arg, Reads(rows[start:stop], places[start:stop] - first, weights[start:stop], reads.copies)


def as_csr(matrix: Sparse | Array) -> Sparse:
    if isinstance(matrix, np.ndarray) and matrix.all():  # SciPy would sort what is sorted
        rows, columns = matrix.shape
        indices = np.tile(np.arange(columns, dtype=np.int32), rows)
        return sp.csr_array(
            (matrix.ravel(), indices, np.arange(rows + 1, dtype=np.int32) * columns), matrix.shape
        )
    return sp.csr_array(matrix)


def repeated(matrix: Sparse, copies: int, interleaved: bool) -> Sparse:
    """kron(matrix, I) if `interleaved`, and otherwise kron(I, matrix)."""
    if copies == 1:
        return matrix
    rows, columns = matrix.shape
    every = np.arange(rows * copies)
    row, copy = np.divmod(every, copies) if interleaved else np.divmod(every, rows)[::-1]
    counts = np.diff(matrix.indptr)[row]
    owners, places = spread(matrix.indptr[row], counts)
    own = matrix.indices[places].astype(np.intp)
    indices = own * copies + copy[owners] if interleaved else own + columns * copy[owners]
    starts = np.concatenate([[0], np.cumsum(counts)])
    return sp.csr_array((matrix.data[places], indices, starts), (rows * copies, columns * copies))
