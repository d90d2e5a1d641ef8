"""A loss as a function of the image of its affine map, laid out as rows."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ncmodel.arrays import Array, inner
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape, Trace

SHORT_ROW = 16  # entries; the Hessians of longer rows are applied by the tape


class Loss:
    """The sum of <weights, node>. Its Hessian is diagonal, or if it `mixes`, has one block for each row."""

    def __init__(self, image: Expression, summands: Sequence[tuple[Array, Expression]], mixes: bool) -> None:
        self.image, self.nodes = image, [node for _, node in summands]
        self.seeds = [weights for weights, _ in summands]
        self.own_shape, self.mixes = image.shape, mixes
        self.shape = image.shape if image.ndim == 2 else (image.size, 1)
        self.is_quadratic = all(node.degree <= 2 for _, node in summands)

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.nodes, [self.image])

    @cached_property
    def at_zero(self) -> float:
        return self(np.zeros(self.shape))[0]

    @cached_property
    def saturates(self) -> bool:
        """Whether it is seen to curve down, as robust and sigmoid losses do."""
        if self.is_quadratic:
            return False
        with np.errstate(all="ignore"):
            return self.bends(self(3 * np.random.default_rng(0).standard_normal(self.shape))[1]).curves_down

    def on_rows(self, rows: Array) -> Loss:
        """The share of these rows."""
        height = self.own_shape[0]
        new: dict[Expression, Expression] = {self.image: Variable((rows.size, *self.own_shape[1:]), "rows")}
        for node in walk(self.nodes, lambda node: node is self.image or not node.degree):
            if node.degree and node not in new:
                assert isinstance(node, Atom)
                args = [
                    new[arg]
                    if arg.degree
                    else Constant(dense(arg.value)[rows])
                    if arg.ndim == node.ndim and arg.shape[:1] == (height,)
                    else arg
                    for arg in node.args
                ]
                new[node] = part = node.with_args(args)
                part.shape = (rows.size, *node.shape[1:]) if node.shape else ()
        pairs = zip(self.seeds, self.nodes, strict=True)
        summands = [(seed[rows] if seed.shape else seed, new[node]) for seed, node in pairs]
        return Loss(new[self.image], summands, self.mixes)

    def flattened(self) -> Loss:
        flat = copy.copy(self)
        flat.shape = (self.shape[0] * self.shape[1], 1)
        return flat

    def __call__(self, image: Array) -> tuple[float, Trace]:
        trace = self.tape([image.reshape(self.own_shape)])
        return sum(map(inner, self.seeds, trace.outputs)), trace

    def slopes(self, trace: Trace) -> Array:
        (found,) = trace.pullback(self.seeds)
        return np.zeros(self.shape) if found is None else np.reshape(found, self.shape)

    def bends(self, trace: Trace) -> Bends:
        return Bends(self, HessianProduct(trace, self.seeds))


class Bends:
    """The Hessian of a loss at one point."""

    def __init__(self, loss: Loss, product: HessianProduct) -> None:
        self.shape, self.own_shape, self.mixes, self.product = loss.shape, loss.own_shape, loss.mixes, product

    def times(self, direction: Array) -> Array:
        if self.mixes and self.shape[1] > SHORT_ROW:
            return self._exactly(direction)
        product: Array = (
            np.einsum("abi,bi->ia", self.rows, direction.T.copy())
            if self.mixes
            else self.diagonal * direction
        )
        return product

    def _exactly(self, direction: Array) -> Array:
        (found,) = self.product([direction.reshape(self.own_shape)])
        return np.zeros(self.shape) if found is None else np.reshape(found, self.shape)

    @cached_property
    def rows(self) -> Array:
        """Entry [a, b, i] is the derivative in entries a and b of row i."""
        height, width = self.shape
        rows = np.empty((width, width, height))
        for a, unit in enumerate(np.eye(width)):
            rows[a] = self._exactly(np.tile(unit, (height, 1))).T
        return rows

    @cached_property
    def diagonal(self) -> Array:
        diagonal: Array = (
            np.einsum("aai->ia", self.rows) if self.mixes else self._exactly(np.ones(self.shape))
        )
        return diagonal

    @cached_property
    def curves_down(self) -> bool:
        return bool(self.diagonal.min(initial=0.0) < 0)

    def convexified(self) -> Bends:
        """Its diagonal, without the entries below 0."""
        if not self.curves_down:
            return self
        convex = copy.copy(self)
        convex.mixes, convex.diagonal, convex.curves_down = False, np.maximum(self.diagonal, 0.0), False
        return convex
