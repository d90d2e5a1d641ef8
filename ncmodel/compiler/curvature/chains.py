"""Chains: elementwise nodes that all stem from one node, their root, fused into a function of one number."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.arithmetic import Combination, Multiply
from ncmodel.atoms.elementwise import Cos, Sin
from ncmodel.compiler.curvature.ranges import Ranges, compact, moving
from ncmodel.compiler.curvature.subdivide import Search
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.interval import NONNEGATIVE, ONE, WHOLE, ZERO, Interval, Jet

Exits = Mapping[Expression, Interval]  # a weighted sum of chains
Measure = Callable[[Interval, Jet], Interval]

FUSE_UP_TO = 200  # nodes
MOST_CLASSES = 256  # of entries that are bounded together


def value(t: Interval, jet: Jet) -> Interval:
    return jet.value


def slope(t: Interval, jet: Jet) -> Interval:
    return jet.slope


def second(t: Interval, jet: Jet) -> Interval:
    return jet.second


def radial(t: Interval, jet: Jet) -> Interval:
    """The second derivative of r -> f(r**2), where t = r**2."""
    return 2 * jet.slope + 4 * t * jet.second


ORDERS: dict[Measure, int] = {value: 0, slope: 1, second: 2}


def is_entrywise(node: Expression) -> bool:
    return isinstance(node, (Combination, Multiply)) or (isinstance(node, Curve) and moving(node) == [0])


def is_straight_step(node: Expression) -> bool:
    return isinstance(node, (Combination, Multiply)) and len(moving(node)) == 1


def weighted(weights: Sequence[Any], jets: Sequence[Jet]) -> Jet:
    parts = zip(*jets, strict=True)
    return Jet(*(sum((a * w for a, w in zip(part, weights, strict=True)), ZERO) for part in parts))


def step(node: Expression, args: Sequence[Jet]) -> Jet:
    """The chain rule."""
    if isinstance(node, Combination):
        return weighted(node.coefficients, args)
    if isinstance(node, Curve):
        inner, limits = args[0], node.defined_on(0).hull()
        outer = node.jet(inner.value & limits, *(arg.value for arg in args[1:]))
        bend = outer.second * inner.slope**2 + outer.slope * inner.second
        return Jet(outer.value, outer.slope * inner.slope, bend)
    (a, da, dda), (b, db, ddb) = args
    return Jet(a * b, da * b + a * db, dda * b + 2 * (da * db) + a * ddb)


class Program:
    """The steps from `start` to the exits, with the constants that they read."""

    def __init__(self, exits: Sequence[Expression], root: Expression, peel: bool) -> None:
        order = walk(exits, lambda node: node is root or not node.degree)
        self.exits, self.start = exits, root
        self.steps = [node for node in order if node.degree and node is not root]
        self.peeled: list[Any] = []  # leading affine steps: their array constants do not concern the function
        users: dict[Expression, list[Expression]] = {}
        for node in self.steps:
            for arg in node.args:
                users.setdefault(arg, []).append(node)
        while peel and self.start not in set(exits) and len(users[self.start]) == 1:
            if not is_straight_step(users[self.start][0]):
                break
            self.start = users[self.start][0]
            self.peeled.append(self.start)
        self.steps = self.steps[len(self.peeled) :]
        self.constants = list(
            dict.fromkeys(arg for node in self.steps for arg in node.args if not arg.degree)
        )

    def jets(self, t: Interval, constants: Sequence[Interval], steps: Sequence[Expression]) -> dict[Any, Jet]:
        jets = {
            node: Jet(bounds, ZERO, ZERO) for node, bounds in zip(self.constants, constants, strict=False)
        }
        jets[self.start] = Jet(t, ONE, ZERO)
        for node in steps:
            jets[node] = step(node, [jets[arg] for arg in node.args])
        return jets

    def lines(self, constants: Sequence[Interval]) -> dict[Expression, Jet]:
        """The nodes that are affine in t, with their values at 0 and their slopes."""
        straight: dict[Expression, None] = {self.start: None}
        for node in self.steps:
            if is_straight_step(node) and node.args[moving(node)[0]] in straight:
                straight[node] = None
        jets = self.jets(ZERO, constants, list(straight)[1:])
        return {node: jets[node] for node in straight}

    def restricted(self, span: Interval, constants: Sequence[Interval]) -> Interval:
        """The part of the span in which the atoms of an affine function of it are defined."""
        limited = [n for n in self.steps if isinstance(n, Curve) and not n.defined_on(0).is_whole]
        if not limited:
            return span
        lines = self.lines(constants)
        for node in limited:
            if line := lines.get(node.args[0]):
                span &= (node.defined_on(0) - line.value) * line.slope**-1
        return span

    def period(self, constants: Sequence[Interval]) -> float:
        """A common period, if t enters only through waves whose frequencies have a small common multiple."""
        if not any(isinstance(node, (Sin, Cos)) for node in self.steps):
            return math.inf
        lines, rates = self.lines(constants), []
        for node in self.steps:
            if node not in lines and any(arg in lines for arg in node.args):
                rate = abs(lines[node.args[0]].slope).hull() if isinstance(node, (Sin, Cos)) else WHOLE
                if not 0 < rate.lo == rate.hi < math.inf:
                    return math.inf
                rates.append(float(rate.hi))
        if any(node in lines for node in self.exits):
            return math.inf
        ratios = [Fraction(rate) / Fraction(rates[0]) for rate in rates]
        if any(ratio.denominator > 16 for ratio in ratios):
            return math.inf
        return math.lcm(*(ratio.denominator for ratio in ratios)) * math.tau / rates[0]

    def signature(self) -> tuple[Any, ...]:
        places = {node: k for k, node in enumerate((self.start, *self.constants, *self.steps))}
        steps: list[Any] = self.steps
        rows = tuple((type(node), node.settings(), tuple(map(places.get, node.args))) for node in steps)
        return rows, tuple(map(places.get, self.exits))


def classes(columns: Sequence[Array]) -> Array:
    """A number for each entry, the same for entries that are equal in every column, or close if need be."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    for bins in (math.inf, max(2, int(MOST_CLASSES ** (1 / len(columns))))):
        code = np.zeros(len(columns[0]), np.intp)
        for rank in ranks:
            count = int(rank.max()) + 1
            kept = int(min(bins, count))
            code = np.unique(code * kept + rank * kept // count, return_inverse=True)[1]
        if code.max() < MOST_CLASSES:
            break
    return code % MOST_CLASSES


def grouped(items: Sequence[Interval], shape: Shape) -> tuple[list[Interval], Array | None]:
    """The hull of each item over each class of entries, and the class of every entry."""
    columns = [
        np.broadcast_to(e, shape).ravel()
        for i in items
        for e in {id(e): e for e in (i.lo, i.hi)}.values()
        if e.ndim
    ]
    if not columns:
        return list(items), None
    code = classes(columns)
    order = np.argsort(code, kind="stable")
    starts = np.flatnonzero(np.diff(code[order], prepend=-1))

    def hull(item: Interval) -> Interval:
        item = item.moved(shape, lambda end: end.ravel()[order])
        return (
            item
            if item.is_uniform
            else Interval(np.minimum.reduceat(item.lo, starts), np.maximum.reduceat(item.hi, starts))
        )

    return [hull(item) for item in items], code.reshape(shape)


class Chains:
    """With `rough`, ranges are sampled and may be too narrow; `guessed` then says whether any was."""

    def __init__(self, ranges: Ranges, convexity: Callable[[Expression], int], rough: bool = False) -> None:
        self.ranges, self.convexity, self.rough, self.guessed = ranges, convexity, rough, False
        self.roots: dict[Expression, Expression] = {}
        self.found: dict[Hashable, Interval] = {}

    def root(self, node: Expression) -> Expression:
        """The node itself, unless it is a chain."""
        roots = self.roots
        for part in walk([node], lambda part: part in roots or not part.degree or not is_entrywise(part)):
            if part.degree and part not in roots:
                below = {roots[arg] for arg in part.args if arg.degree} if is_entrywise(part) else set()
                roots[part] = below.pop() if len(below) == 1 else part
        return roots[node]

    def span(self, node: Expression) -> Interval:
        """The range of a chain in which the root appears more than once."""
        if node.degree <= 1 or node.depth > 40 or len(moving(node)) < 2 or self.root(node) is node:
            return WHOLE
        return self.fused({node: ONE}, self.root(node), value)

    def total(
        self, exits: Exits, root: Expression, measure: Measure, span: Interval | None = None
    ) -> Interval:
        """The measure of the weighted sum, added up over all that stems from each entry of the root."""
        parts: dict[Expression, Interval] = {}
        for node, weight in exits.items():
            own = self.fused({node: ONE}, root, measure, span)
            if measure is second and root.degree == 1 and not own.sign() and (sign := self.convexity(node)):
                own &= NONNEGATIVE * float(sign)
            parts[node] = (weight * own).unbroadcast(node.shape, root.shape)
        # Bounding the sum as one function gains nothing for terms whose second derivative is constant.
        varied = {
            n: w
            for n, w in exits.items()
            if measure is not second or n.degree > 2 * root.degree or root.degree > 2
        }
        shapes = {node.shape for node in varied}
        if 1 < len(varied) <= FUSE_UP_TO // 4 and len(shapes) == 1:
            together = self.fused(varied, root, measure, span).unbroadcast(shapes.pop(), root.shape)
            parts[root] = sum((parts.pop(node) for node in varied), ZERO) & together
        return sum(parts.values(), ZERO)

    def fused(
        self, exits: Exits, root: Expression, measure: Measure, span: Interval | None = None
    ) -> Interval:
        """Entry by entry, for exits of one shape. `span` replaces the root's own range."""
        program = Program(list(exits), root, peel=span is None and measure in ORDERS)
        factor = ONE
        for node in program.peeled:
            factor *= node.slopes(moving(node)[0], self.ranges.known(node.args)) ** ORDERS[measure]
        inputs = [self.ranges(node) for node in program.constants] + list(exits.values())
        span = program.restricted(span or self.ranges(program.start), inputs)
        if measure in ORDERS and (period := program.period(inputs)) < math.inf:
            span = span.unless(span.hi - span.lo > period, Interval(0.0, period * 1.001))

        def evaluate(t: Interval, inputs: Sequence[Interval]) -> tuple[Interval, Any]:
            jets = program.jets(t, inputs, program.steps)
            jet = weighted(inputs[len(program.constants) :], [jets[node] for node in exits])
            singular = measure is not value and np.isinf(jet.value.magnitude + jet.slope.magnitude)
            return measure(t, jet), singular

        single = (
            len(program.steps) == 1 and measure in ORDERS and getattr(program.steps[0], "is_sharp", False)
        )
        if single or not program.steps:
            return factor * evaluate(span, inputs)[0]
        if len(program.steps) > FUSE_UP_TO:
            bounds, singular = evaluate(span, inputs)
            return factor * bounds.unless(singular, WHOLE)
        items = [
            Interval(compact(item.lo), compact(item.hi))
            if item.lo is not item.hi
            else Interval(*[compact(item.lo)] * 2)
            for item in (span, *inputs)
        ]
        return factor * self.search(evaluate, items, next(iter(exits)).shape, (program.signature(), measure))

    def search(self, evaluate: Any, items: list[Interval], shape: Shape, name: Hashable) -> Interval:
        (span, *inputs), code = grouped(items, shape)
        key = (name, *((item.lo.tobytes(), item.hi.tobytes()) for item in (span, *inputs)))
        if key not in self.found:
            count = 1 if code is None else int(code.max()) + 1

            def family(t: Interval, members: Array) -> Any:
                return evaluate(t, [item.moved((count,), lambda end: end[members]) for item in inputs])

            search = Search(family, np.broadcast_to(span.lo, count), np.broadcast_to(span.hi, count))
            self.found[key] = search.sampled() if self.rough else search.enclosure()
            self.guessed = self.rough
        found = self.found[key]
        return found.hull() if code is None else Interval(found.lo[code], found.hi[code])
