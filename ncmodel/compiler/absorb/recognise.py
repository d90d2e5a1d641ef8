"""Recognise simple maps however they are spelled, from a few products with them and with their adjoints."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape, Trace


class Selection(NamedTuple):
    """scale * x[entries] + offset, all flat. A scale of 0 marks a constant entry."""

    entries: Array
    scale: Array
    offset: Array


class RowSums(NamedTuple):
    """(weights * x[entries]).sum(axis=1) + offset, where no entry of x appears twice."""

    entries: Array
    weights: Array
    offset: Array


class Spheres(NamedTuple):
    """weights * ((x[entries] - centers)**2).sum(axis=1) + offset, where no entry of x appears twice."""

    entries: Array
    weights: Array
    centers: Array
    offset: Array


class Probe:
    """An expression as a function of the entries of its own variables. Symmetry is ignored."""

    def __init__(self, expression: Expression, layout: Layout) -> None:
        variables = variables_of([expression])
        self.local, self.shape, self.rows = Layout(variables), expression.shape, expression.size
        self.entries = layout.entries(variables)
        self.tape = Tape([expression], variables)
        self.origin = self.at(np.zeros(self.local.size))
        self.offset = np.ravel(self.origin.outputs[0])

    def at(self, x: Array) -> Trace:
        return self.tape(self.local.unpack(x))

    def forward(self, direction: Array) -> Array:
        return np.ravel(self.origin.pushforward(self.local.unpack(direction))[0])

    def backward(self, weights: Array, trace: Trace | None = None) -> Array:
        parts = (trace or self.origin).pullback([weights.reshape(self.shape)])
        sizes = (variable.size for variable in self.local.variables)
        return np.concatenate(
            [np.zeros(n) if p is None else np.ravel(p) for p, n in zip(parts, sizes, strict=True)]
        )


def generic(size: int) -> Array:
    """Fixed numbers in (1, 2) with no linear relation between them that a model would have."""
    if size > 1 << 16:
        return np.random.default_rng(0).uniform(1, 2, size)
    return seeded_numbers(max(size, 1024).bit_length())[:size]


@functools.cache
def seeded_numbers(bits: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, 1 << bits)


def positions(numbered: Array, scale: Array, count: int) -> Array | None:
    """The whole numbers numbered / scale, if they all are and lie below `count`; 0 where the scale is 0."""
    exact = numbered / np.where(scale == 0, 1.0, scale)
    whole = np.rint(exact)
    fits = np.abs(exact - whole).max() < 1e-4 and 0 <= whole.min() and whole.max() < count
    return whole.astype(np.intp) if fits else None


def agree(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= 1e-14 * np.abs(b)).all())


def as_selection(expression: Expression, layout: Layout) -> Selection | None:
    if expression.degree != 1:
        return None
    if isinstance(expression, Variable):
        return Selection(layout.entries([expression]), np.ones(expression.size), np.zeros(expression.size))
    probe = Probe(expression, layout)
    size = probe.local.size
    scale = probe.forward(np.ones(size))
    index = positions(probe.forward(np.arange(size, dtype=float)), scale, size)
    if index is None or not agree(probe.forward(generic(size)), scale * generic(size)[index]):
        return None
    others = probe.backward(generic(probe.rows))  # a row's sum hides a coefficient 1e-14 times another
    others[index[scale != 0]] = 0.0
    if others.any():
        return None
    return Selection(probe.entries[index], scale, probe.offset)


def grouped(coefficients: Array, numbered: Array, rows: int) -> Array | None:
    """The entries with a coefficient, one row for each output, if all rows are equally long."""
    used = np.flatnonzero(coefficients)
    row = positions(numbered[used], coefficients[used], rows) if used.size else None
    if row is None or (np.bincount(row, minlength=rows) * rows != used.size).any():
        return None
    return used[np.argsort(row, kind="stable")].reshape(rows, -1)


def as_row_sums(expression: Expression, layout: Layout) -> RowSums | None:
    if expression.degree != 1:
        return None
    probe = Probe(expression, layout)
    rows = probe.rows
    weights = probe.backward(np.ones(rows))
    index = grouped(weights, probe.backward(np.arange(rows, dtype=float)), rows)
    if index is None:
        return None
    expected = np.zeros(weights.size)
    expected[index] = weights[index] * generic(rows)[:, None]
    if not agree(probe.backward(generic(rows)), expected):
        return None
    return RowSums(probe.entries[index], weights[index], probe.offset)


def as_spheres(expression: Expression, layout: Layout) -> Spheres | None:
    if expression.degree != 2:
        return None
    probe = Probe(expression, layout)
    rows, size = probe.rows, probe.local.size
    far = 2.0**100  # the linear part vanishes in the rounding of a gradient this far out
    even, uneven = probe.at(np.full(size, far)), probe.at(far * generic(size))
    bends = probe.backward(np.ones(rows), even) / far
    index = grouped(bends, probe.backward(np.arange(rows, dtype=float), even) / far, rows)
    if index is None or not (bends[index] > 0).all() or not agree(bends[index], bends[index[:, :1]]):
        return None
    expected, slopes, center = np.zeros(size), probe.backward(np.ones(rows)), np.zeros(size)
    expected[index] = bends[index] * generic(rows)[:, None] * generic(size)[index]
    if not agree(probe.backward(generic(rows), uneven) / far, expected):
        return None
    center[index] = -slopes[index] / bends[index]
    middle = probe.at(center)
    scale = np.abs(slopes) * 1e-12  # each row must be level at the centre, not only their sum
    if (np.abs(probe.backward(generic(rows), middle)) > scale).any():
        return None
    return Spheres(probe.entries[index], bends[index[:, 0]] / 2, center[index], np.ravel(middle.outputs[0]))
