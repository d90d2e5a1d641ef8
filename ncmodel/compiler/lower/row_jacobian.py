"""The Jacobian of residuals that are built entry by entry, as in a curve fit, from one reverse sweep.

Row i of such a residual reads only entry i of the nodes below it, or a parameter that is broadcast. So a
sweep that sums nothing over the rows holds each row's derivative in every parameter.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import joined
from ncmodel.compiler.derivatives.affine import dense_jacobian
from ncmodel.compiler.lower.regression import places_of
from ncmodel.compiler.model.layout import Layout
from ncmodel.expressions.atom import Elementwise
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape


class RowJacobian:
    def __init__(self, residual: Expression, layout: Layout) -> None:
        def is_input(node: Expression) -> bool:
            return not (node.degree and isinstance(node, Elementwise))

        self.layout, self.shape = layout, residual.shape
        inputs = [node for node in walk([residual], is_input) if node.degree and is_input(node)]
        places = {node: None if layout.symmetric else places_of(node, layout) for node in inputs}
        self.picked = [found for found in places.values() if found is not None]
        self.others = [node for node in inputs if places[node] is None]
        self.tape = Tape([residual], [node for node in inputs if places[node] is not None] + self.others)
        self.below = Tape([joined(self.others)], layout.variables) if self.others else None
        self._fixed: Array | None = None  # the Jacobian of the others, if they are affine

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The flat residual and its Jacobian."""
        values, inner = self._others(x)
        trace = self.tape([x[places] for places in self.picked] + values)
        slopes: list[Any] = [None] * len(self.tape.fixed)
        slopes[self.tape.results[0]] = 1.0
        for (slot, node, _, moving), (args, saved) in zip(
            self.tape.steps[::-1], trace.records[::-1], strict=True
        ):
            assert isinstance(node, Elementwise)
            for k, source in moving:
                part = slopes[slot] * node.partial(k, args, saved)
                slopes[source] = part if slopes[source] is None else slopes[source] + part
        columns = np.zeros((x.size, *self.shape))
        flat = columns.reshape(x.size, -1)
        for places, slope in zip(self.picked, slopes, strict=False):
            if places.size == 1:
                columns[places.item()] += slope
            else:
                flat[self._rows(places), np.arange(flat.shape[1])] += self._rows(slope)
        for block, slope in zip(inner, slopes[len(self.picked) :], strict=False):
            flat += block.T * self._rows(slope)
        return np.ravel(trace.outputs[0]), flat.T

    def _rows(self, entries: Array) -> Array:
        return np.broadcast_to(entries, self.shape).ravel()

    def _others(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The values of the inputs that are no entries of x, and for each its Jacobian, row by row."""
        if self.below is None:
            return [], []
        trace = self.below(self.layout.unpack(x))
        jacobian = dense_jacobian(trace, self.layout) if self._fixed is None else self._fixed
        if all(node.degree == 1 for node in self.others):
            self._fixed = jacobian
        values, blocks, start = [], [], 0
        for node in self.others:
            entries = np.arange(start, start := start + node.size).reshape(node.shape)
            values.append(trace.outputs[0][entries])
            blocks.append(jacobian[self._rows(entries)])
        return values, blocks
