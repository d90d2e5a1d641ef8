"""Picking entries: of the flat vector, of an array, and of a product that is never formed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.layout import Concatenate, Index, Reshape
from ncmodel.atoms.products import MatMul
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import matrix_of, rebuilt
from ncmodel.expressions.atom import Atom, Linear, Multilinear, Values
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Accumulating
from ncmodel.linalg.lowrank import sampled_product

SAMPLED_BELOW = 0.03  # of a product's entries; BLAS forms all of them in the time that this share takes alone


class Slice(Accumulating, Linear):
    """x[key] in `shape`, for a key of integers and slices."""

    def __init__(self, x: Expression, key: Any, shape: Shape, picked: Shape) -> None:
        self.key, self.picked, self.reshapes = key, picked, picked != shape
        super().__init__([x], shape)

    def evaluate(self, *args: Array) -> Array:
        entries: Array = args[0][self.key]
        return entries.reshape(self.shape) if self.reshapes else entries

    def accumulate(self, total: Array, bar: Array) -> None:
        total[self.key] += bar.reshape(self.picked) if self.reshapes else bar


class SampledProduct(Multilinear):
    """(L @ R)[rows, columns]."""

    def __init__(self, left: Expression, right: Expression, positions: Array) -> None:
        self.full = left.shape[0], right.shape[1]
        self.rows, self.columns = np.divmod(positions.ravel(), self.full[1])
        self.order = np.argsort(self.rows, kind="stable")
        starts = np.searchsorted(self.rows[self.order], np.arange(self.full[0] + 1))
        self.pattern = sp.csr_array((np.ones(positions.size), self.columns[self.order], starts), self.full)
        super().__init__([left, right], positions.shape)

    def evaluate(self, *args: Array) -> Array:
        return sampled_product(args[0], args[1].T, self.rows, self.columns).reshape(self.shape)

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        spread = sp.csr_array((bar.take(self.order), self.pattern.indices, self.pattern.indptr), self.full)
        gradient: Array = (spread.T @ args[0]).T if k else spread @ args[1].T
        return gradient


def entry_kernel(
    node: Atom, new: Mapping[Expression, Expression], uses: Mapping[Expression, int]
) -> list[Expression]:
    """The faster node, if there is one."""
    if not isinstance(node, Index):
        return []
    (x,) = node.args
    if isinstance(x, MatMul) and x.ndim == 2 and uses[x] == 1 and 0 < node.size < SAMPLED_BELOW * x.size:
        has_arrays = all(factor.degree or isinstance(matrix_of(factor), np.ndarray) for factor in x.args)
        if has_arrays and x.size * x.args[0].shape[1] >= 1e6:
            return [SampledProduct(new[x.args[0]], new[x.args[1]], node.positions)]
    return [Slice(new[x], node.key, node.shape, node.shape)] if node.is_basic and x.shape else []


def on_flat_vector(roots: Sequence[Expression], layout: Layout) -> tuple[list[Expression], Variable]:
    """The roots as functions of one vector, in which variables put side by side are one gather."""
    flat = Variable(layout.size, "x")
    places: dict[Expression, Array] = {}
    new: dict[Expression, Expression] = {}

    def picked(node: Expression) -> Expression:
        if node not in new:
            entries = places[node].ravel()
            if not entries.size or np.any(np.diff(entries) != 1):
                new[node] = Index(flat, (places[node],))
            else:
                new[node] = Slice(flat, slice(entries[0], entries[-1] + 1), node.shape, entries.shape)
        return new[node]

    for node in walk(roots, lambda node: not node.degree):
        if isinstance(node, Variable):
            where = layout.slices[node]
            places[node] = np.arange(where.start, where.stop).reshape(node.shape)
        elif isinstance(node, (Reshape, Concatenate, Index)) and all(arg in places for arg in node.args):
            places[node] = np.asarray(node.evaluate(*(places[arg] for arg in node.args)))
        else:
            new.update({arg: picked(arg) for arg in node.args if arg in places})
            new[node] = rebuilt(node, new)
    return [picked(root) for root in roots], flat
