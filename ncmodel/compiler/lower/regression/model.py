"""The sum of the terms of a linear model, as the oracle that Newton's method calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.compiler.lower.regression.terms import DataTerm, Piece, Term
from ncmodel.solvers.hessians import CALL_COST, Root
from ncmodel.solvers.oracles import NO_MAPS


def positions_of(index: Array, size: int) -> Array:
    """The place of each entry in `index`, or -1. One more -1 at the end keeps -1 as it is."""
    positions = np.full(size + 1, -1)
    positions[index] = np.arange(index.size)
    return positions


class Regression:
    def __init__(self, terms: Sequence[Term], linear: Array, constant: float) -> None:
        self.terms, self.linear, self.constant = terms, linear, constant
        self.is_quadratic = all(term.is_quadratic for term in terms)
        self.product_cost = sum(CALL_COST + term.product_cost for term in terms)
        self._last: Fit | None = None

    @property
    def saturates(self) -> bool:
        return any(term.loss.saturates for term in self.terms if isinstance(term, DataTerm))

    def __call__(self, x: Array) -> Fit:
        self._last = Fit(self.terms, x, self.linear, self.constant)
        return self._last

    def hessian(self, x: Array) -> Curvature:
        last = self._last
        fit = last if last is not None and (last.x is x or self.is_quadratic) else self(x)
        pieces = [term.hessian(saved) for term, saved in zip(self.terms, fit.saved, strict=True)]
        return Curvature(pieces, x.size, self.product_cost)

    def restricted(self, index: Array) -> Regression:
        positions = positions_of(index, self.linear.size)
        terms = [term.restricted(positions, index.size) for term in self.terms]
        return Regression(terms, self.linear[index], self.constant)


class Fit:
    """The model at one point."""

    maps = NO_MAPS

    def __init__(self, terms: Sequence[Term], x: Array, linear: Array, constant: float) -> None:
        self.terms, self.x, self.linear = terms, x, linear
        values, self.saved = zip(*(term(x) for term in terms), strict=True)
        self.value = float(sum(values)) + inner(linear, x) + constant

    def pullback(self, weight: float, multipliers: Array | None) -> Array:
        gradient = self.linear
        for term, saved in zip(self.terms, self.saved, strict=True):
            gradient = gradient + term.gradient(saved)
        return gradient if weight == 1 else weight * gradient

    def pushforward(self, direction: Array) -> Array:
        return NO_MAPS


class Curvature:
    def __init__(self, pieces: Sequence[Piece], size: int, product_cost: float) -> None:
        self.pieces, self.size, self.product_cost = pieces, size, product_cost
        self.is_sparse = all(piece.is_sparse for piece in pieces)
        self.height = sum(piece.height for piece in pieces)

    def times(self, direction: Array) -> Array:
        first, *rest = (piece.times(direction) for piece in self.pieces)
        return sum(rest, first)

    def sizes(self) -> Array:
        first, *rest = (piece.sizes() for piece in self.pieces)
        return sum(rest, first)

    def block(self, index: Array) -> Any:
        positions = positions_of(index, self.size)
        blocks = [piece.block(positions, index.size) for piece in self.pieces]
        first, *rest = (block for block in blocks if block.ndim == 2)
        total = sum(rest, first)
        for diagonal in (block for block in blocks if block.ndim == 1):
            if sp.issparse(total):
                total = total + sp.diags_array(diagonal)
            else:
                total.flat[:: index.size + 1] += diagonal
        return total

    def block_cost(self, index: Array) -> float:
        positions = positions_of(index, self.size)
        return sum(piece.block_cost(positions) for piece in self.pieces)

    def root(self, index: Array) -> Root | None:
        positions = positions_of(index, self.size)
        roots = [found for piece in self.pieces if (found := piece.root(positions, index.size)) is not None]
        if len(roots) < len(self.pieces):
            return None
        diagonal = sum((root for root in roots if root.ndim == 1), np.zeros(index.size))
        rows = [root for root in roots if root.ndim == 2]
        return Root(rows[0] if len(rows) == 1 else np.vstack(rows), diagonal)

    def convexified(self) -> Curvature | None:
        pieces = [piece.convexified() for piece in self.pieces]
        is_same = all(new is old for new, old in zip(pieces, self.pieces, strict=True))
        return None if is_same else Curvature(pieces, self.size, self.product_cost)
