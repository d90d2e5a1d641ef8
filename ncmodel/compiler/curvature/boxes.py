"""The curvature of a function of a few numbers on a box, by subdividing the box."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.reductions import QuadForm, SumSquares
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.curvature.chains import is_entrywise
from ncmodel.compiler.curvature.forms import fixed
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.model.terms import variables_of
from ncmodel.expressions.atom import Linear, Multilinear
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import WHOLE, ZERO, Interval, interval, ordered
from ncmodel.expressions.interval_maps import image

MOST_UNKNOWNS, MOST_NODES, MOST_ENTRIES = 24, 300, 128
# Subdividing aims at a bound within 2%, and ends sooner if PATIENCE rounds together gain less than that.
TOLERANCE, ROUNDS, PATIENCE = 0.02, 60, 6
MOST_WORK, NODE_ENTRIES = 30_000_000, 5000  # entries in all, and those that cost as much as a step
ROUND_ENTRIES = 600_000  # of Hessians, over all nodes, in one round


class Taylor(NamedTuple):
    """Bounds on each cell, of shapes (cells, entries), (n, cells, entries) and (n, n, cells, entries)."""

    value: Interval
    gradient: Interval = ZERO
    hessian: Interval = ZERO


def copies(shape: Shape, to: Shape) -> Array:
    """For each entry of `to`, the entry of `shape` that broadcasts to it."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), to).ravel()


def products_in(node: Any) -> tuple[Array, Array]:
    """The node as a linear map of products of one entry of each factor: those entries, and the map."""
    if isinstance(node, SumSquares):
        return np.tile(np.arange(node.args[0].size), (2, 1)), np.ones((node.args[0].size, 1))
    if isinstance(node, QuadForm):
        matrix = fixed(node, node.args[1]) @ np.eye(node.args[0].size)
        return np.array(np.nonzero(matrix)), matrix[np.nonzero(matrix)][:, None]
    units = [
        np.eye(arg.size).reshape(-1, *arg.shape) if arg.degree else [fixed(node, arg)] for arg in node.args
    ]
    rows = np.array([np.ravel(node.evaluate(*args)) for args in itertools.product(*units)])
    used = np.flatnonzero(rows.any(axis=1))
    return np.array(np.unravel_index(used, [node.args[k].size for k in moving(node)])), rows[used]


def is_supported(node: Expression) -> bool:
    if is_entrywise(node) or not node.args:
        return True
    if isinstance(node, (Multilinear, QuadForm)):
        exact = not any(arg.has_parameters and not arg.degree for arg in node.args)
        return exact and math.prod(node.args[k].size for k in moving(node)) <= 1000
    return isinstance(node, (Linear, SumSquares)) and not isinstance(node, Tag)


class Cells:
    """Interval Hessians of one expression, on many boxes at once."""

    def __init__(self, order: list[Any], ranges: Ranges) -> None:
        self.order, self.ranges, self.variables = order, ranges, variables_of(order[-1:])
        self.n, self.count = sum(variable.size for variable in self.variables), 0
        self.maps: dict[Expression, Any] = {}
        for node in order:
            if node.args and node.degree and not is_entrywise(node):
                if isinstance(node, Linear):
                    units = np.eye(node.size).reshape(-1, *node.shape)
                    pulled = [
                        [node.pullback(k, u, (), None).ravel() for u in units] for k in range(len(node.args))
                    ]
                    self.maps[node] = [np.transpose(rows) for rows in pulled]
                else:
                    self.maps[node] = products_in(node)

    def shapes(self, size: int) -> list[Shape]:
        return [(self.n,) * order + (self.count, size) for order in range(3)]

    def taken(self, x: Taylor, size: int, entries: Array) -> Taylor:
        return Taylor(
            *(p.moved(s, lambda end: end[..., entries]) for p, s in zip(x, self.shapes(size), strict=True))
        )

    def mapped(self, x: Taylor, matrix: Array) -> Taylor:
        pairs = zip(x, self.shapes(len(matrix)), strict=True)
        return Taylor(*(image(np.matmul, [part, interval(matrix)], [s, matrix.shape]) for part, s in pairs))

    def outer(self, a: Interval, b: Interval, size: int) -> Interval:
        return a.moved(self.shapes(size)[1], lambda end: end[:, None]) * b

    def times(self, a: Taylor, b: Taylor, size: int) -> Taylor:
        cross = self.outer(a.gradient, b.gradient, size) + self.outer(b.gradient, a.gradient, size)
        gradient = a.gradient * b.value + a.value * b.gradient
        return Taylor(a.value * b.value, gradient, a.hessian * b.value + a.value * b.hessian + cross)

    def step(self, node: Any, args: list[Taylor]) -> Taylor:
        if isinstance(node, Linear) and node in self.maps:
            return added(
                [self.mapped(arg, matrix) for arg, matrix in zip(args, self.maps[node], strict=True)]
            )
        if node in self.maps:
            entries, matrix = self.maps[node]
            places = moving(node) if isinstance(node, Multilinear) else [0, 0]
            first, *others = (
                self.taken(args[k], node.args[k].size, e) for k, e in zip(places, entries, strict=True)
            )
            for other in others:
                first = self.times(first, other, len(matrix))
            return self.mapped(first, matrix) if len(matrix) else Taylor(ZERO)
        for k, arg in enumerate(node.args):
            if 1 < arg.size < node.size:
                args[k] = self.taken(args[k], arg.size, copies(arg.shape, node.shape))
        if isinstance(node, Combination):
            return added(
                [Taylor(*(p * c for p in arg)) for arg, c in zip(args, node.coefficients, strict=True)]
            )
        if isinstance(node, Multiply):
            return self.times(args[0], args[1], node.size)
        x = args[0]
        value, slope, second = node.jet(x.value & node.defined_on(0).hull(), *(arg.value for arg in args[1:]))
        bend = second * self.outer(x.gradient, x.gradient, node.size)
        return Taylor(value, slope * x.gradient, slope * x.hessian + bend)

    def __call__(self, lo: Array, hi: Array) -> Array:
        """For each box: bounds on minus the least eigenvalue, and on the largest."""
        self.count, start = len(lo), 0
        found: dict[Expression, Taylor] = {}
        for x in self.variables:
            own, start = slice(start, start + x.size), start + x.size
            found[x] = Taylor(Interval(lo[:, own], hi[:, own]), interval(np.eye(self.n)[:, None, own]))
        for node in self.order:
            if not node.degree:
                found[node] = Taylor(self.ranges(node).moved(node.shape, np.ravel))
            elif node.args:
                found[node] = self.step(node, [found[arg] for arg in node.args])
        hessian = found[self.order[-1]].hessian
        hessian = ordered(hessian.lo, hessian.hi)
        low, high = (np.broadcast_to(end, self.shapes(1)[2])[..., 0].T for end in (hessian.lo, hessian.hi))
        finite = (np.abs(low) + np.abs(high) < 1e150).all(axis=(1, 2))
        low, high = (np.where(finite[:, None, None], end, 0.0) for end in (low, high))
        # Rohn's bound, with the diagonal at its extreme.
        middle, radius = (low + high) / 2, (high - low) / 2
        diagonal = radius * np.eye(self.n)
        spread = np.linalg.eigvalsh(radius - diagonal)[:, -1] + 1e-13 * (np.abs(middle) + radius).max(
            axis=(1, 2)
        )
        ends = [np.linalg.eigvalsh(sign * middle + diagonal)[:, -1] + spread for sign in (-1, 1)]
        return np.where(finite[:, None], np.transpose(ends), math.inf)


def added(parts: list[Taylor]) -> Taylor:
    return Taylor(*(sum(column, ZERO) for column in zip(*parts, strict=True)))


def curvature_on_box(root: Expression, ranges: Ranges, known: Interval = WHOLE) -> Interval:
    """[-m, M] for a scalar; the whole line if it is too large for this, or its variables are unbounded."""
    order, variables = walk([root], lambda node: not node.degree), variables_of([root])
    curved = [node for node in order if node.degree]
    if sum(x.size for x in variables) > MOST_UNKNOWNS or len(curved) > MOST_NODES:
        return WHOLE
    if root.degree == math.inf and sum(x.size for x in variables) > MOST_UNKNOWNS // 4:
        return WHOLE
    if not all(0 < node.size <= MOST_ENTRIES and is_supported(node) for node in curved):
        return WHOLE
    lo, hi = (
        np.concatenate([np.broadcast_to(getattr(ranges(x), end), x.shape).ravel() for x in variables])
        for end in ("lo", "hi")
    )
    if not np.isfinite(hi - lo).all():
        return WHOLE
    cells = Cells(order, ranges)
    products = sum(len(found[1]) for found in cells.maps.values() if isinstance(found, tuple))
    width = products + sum(node.size for node in curved)
    entries = 4 * cells.n**2 * width  # for a box's halves and their corners
    batch = int(np.clip(ROUND_ENTRIES / entries, 16, 500))
    affordable = MOST_WORK // (batch * entries + NODE_ENTRIES * len(curved))
    rounds = min(affordable, ROUNDS) // (1 if root.degree < math.inf else 5)  # polynomials get the most
    m, M = subdivided(cells, lo, hi, batch, rounds, np.array([-known.lo, known.hi]))
    return Interval(-m, M)


def subdivided(cells: Cells, lo: Array, hi: Array, batch: int, rounds: int, known: Array) -> Array:
    """Halve the boxes with the worst bounds, across the side that matters most, until corners come close."""
    rng, n, widths = np.random.default_rng(0), len(lo), np.maximum(hi - lo, 1e-300)
    inside, alone = lo + widths * rng.uniform(0.2, 0.8, n), np.eye(n, dtype=bool)
    probes = cells(
        np.vstack([np.where(alone, lo, inside), inside]), np.vstack([np.where(alone, hi, inside), inside])
    )
    effect = np.nan_to_num((probes[:-1] - probes[-1]).sum(axis=1), nan=1.0, posinf=1e300)
    importance = np.where(effect > 1e-9 * np.abs(probes[-1]).max(), 1.0, 1e-2) / widths
    left, right = lo[None], hi[None]
    bounds, reached = cells(left, right), np.maximum(probes[-1], 0.0)
    history = [np.full(2, math.inf)] * PATIENCE
    for turn in range(rounds):
        floor = np.maximum(reached, 1e-2 * reached.max() + 1e-300)
        history.append(np.maximum(bounds.max(axis=0), floor))
        # A side is left alone once what was known is close, or its bound no longer falls.
        falls = (history[-1] < (1 - TOLERANCE) * history[-1 - PATIENCE]) | (turn < PATIENCE)
        wanted = falls & (known > reached + TOLERANCE * floor)
        excess = np.nan_to_num(np.where(wanted, (bounds - reached) / floor, 0.0), nan=0.0).max(axis=1)
        worst = np.argsort(-excess)[: min(batch, np.count_nonzero(excess > TOLERANCE))]
        if not worst.size:
            break
        new_left, new_right = left[worst], right[worst]
        while len(new_left) == worst.size or len(new_left) <= min(batch, 8 * worst.size):
            side = np.eye(n, dtype=bool)[((new_right - new_left) * importance).argmax(axis=1)]
            middle = (new_left + new_right) / 2
            new_left = np.vstack([new_left, np.where(side, middle, new_left)])
            new_right = np.vstack([np.where(side, middle, new_right), new_right])
        # A corner of each box, on the boundary where it can be: that is where a polynomial curves most.
        either = np.where(rng.random(new_left.shape) < 0.5, new_left, new_right)
        corners = np.where((new_left == lo) == (new_right == hi), either, np.where(new_left == lo, lo, hi))
        found = cells(np.vstack([new_left, corners]), np.vstack([new_right, corners]))
        reached = np.maximum(reached, found[len(corners) :].max(axis=0))
        left, right = (
            np.vstack([np.delete(a, worst, 0), b]) for a, b in ((left, new_left), (right, new_right))
        )
        bounds = np.vstack([np.delete(bounds, worst, 0), found[: len(corners)]])
    largest: Array = np.maximum(bounds.max(axis=0), 0.0)
    return largest
