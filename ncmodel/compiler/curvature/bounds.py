"""The pair (m, M) of a scalar, and the constants of an array-valued map."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.atoms.arithmetic import Combination, combine
from ncmodel.atoms.layout import Concatenate, Reshape, Transpose
from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.products import MatMul
from ncmodel.atoms.reductions import SumSquares
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.curvature.boxes import curvature_on_box
from ncmodel.compiler.curvature.chains import Chains, second
from ncmodel.compiler.curvature.composition import Composition
from ncmodel.compiler.curvature.entrywise import entry_model
from ncmodel.compiler.curvature.forms import Side
from ncmodel.compiler.curvature.hessian import Hessian, Seeds
from ncmodel.compiler.curvature.plain import Plain
from ncmodel.compiler.curvature.prover import Prover, summands
from ncmodel.compiler.curvature.ranges import Ranges, factor_lengths
from ncmodel.compiler.model.domain import Domain
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    NONNEGATIVE,
    ONE,
    SIGNS,
    UNIT,
    WHOLE,
    ZERO,
    Interval,
    interval,
    scaled,
)
from ncmodel.expressions.leaves import Constant

Basis = Literal["proved", "computed", "declared", "none"]
BASES: tuple[Basis, ...] = ("proved", "computed", "declared", "none")  # from the strongest to the weakest
ONE_BY_ONE = 200  # pieces of an array that may each get a bound of their own


class Bound(NamedTuple):
    """-m/2 |d|**2 <= f(x + d) - f(x) - <grad f(x), d> <= M/2 |d|**2.

    The basis is "none" unless both are finite.
    """

    m: float
    M: float
    basis: Basis


class Duals(NamedTuple):
    """Bounds on the norms of the vectors y of a set."""

    l1: float
    l2: float
    largest: float
    nonnegative: bool


class Bounder:
    def __init__(self, domain: Domain) -> None:
        self.ranges = Ranges(domain)
        self.signs = Composition(self.ranges)
        self.chains = Chains(self.ranges, self.signs.sign)
        self.ranges.sharpen = self.chains.span
        self.plain = Plain(self.chains, for_bounds=True)
        self.bases: set[str] = set()

    def sweep(self, bars: Seeds, reach: float = math.inf) -> tuple[Interval, bool]:
        """[-m, M] of the sum of <bar, node>, and whether the rules used may be far from tight."""
        hessian = Hessian(self.chains, bars, reach=reach, undeclared=self.of_every_entry)
        self.bases |= hessian.bases
        m, M = (Side(hessian.form, sign).largest(self.ranges) for sign in (-1, 1))
        return Interval(-m, M), hessian.is_loose and not hessian.bases

    def of_scalar(self, root: Expression, as_given: Expression | None = None) -> Interval:
        """`as_given` is the root before it was made plain, in which more atoms know their convexity."""
        bounds, is_loose = self.sweep({root: ONE})
        if as_given is not None and "declared" not in self.bases:
            bounds = self.snapped(as_given, bounds)
        if is_loose or (2 < root.degree < math.inf and self.ranges.computed and not self.bases):
            finer = curvature_on_box(root, self.ranges, bounds)
            finer = self.by_entry_model(root) if finer.is_whole else finer
            bounds = Interval(max(bounds.lo, finer.lo), min(bounds.hi, finer.hi))
        return bounds

    def by_entry_model(self, root: Expression) -> Interval:
        """For a sum over entries of one function of several affine nodes."""
        parts = summands(root, 1.0)
        if not all(isinstance(part, (Sum, SumSquares)) and not part.shape for part in parts):
            return WHOLE
        entries = [FixedPower(p.args[0], 2.0) if isinstance(p, SumSquares) else p.args[0] for p in parts]
        model = entry_model(entries, self.ranges)
        if (
            model is None
            or len(model.sources) < 2
            or len({node.shape for node in entries + model.sources}) > 1
        ):
            return WHOLE
        own = curvature_on_box(combine(model.outputs, list(parts.values())), Ranges(model.domain))
        return own if own.is_whole else own * self.squared_slope(dict.fromkeys(model.sources, ONE))

    def squared_slope(self, weights: Seeds) -> float:
        return Side(Hessian(self.chains, {}, weights).form, 1).largest(self.ranges)

    def bound(self, expr: Expression) -> Bound:
        bounds = self.of_scalar(self.plain(expr), expr)
        m, M = 0.0 - float(bounds.lo), float(bounds.hi)
        computed = self.ranges.computed or "computed" in self.bases
        basis: Basis = "declared" if "declared" in self.bases else "computed" if computed else "proved"
        return Bound(m, M, basis if max(m, M) < math.inf else "none")

    def snapped(self, expr: Expression, bounds: Interval) -> Interval:
        """0 for a side that a proof of convexity or concavity settles."""
        prover, pair = Prover(self.ranges.domain), [-bounds.lo, bounds.hi]
        plain = prover.plain(expr)
        for side, sign in enumerate((1, -1)):
            likely = expr.degree > 2 or pair[side] <= 1e-2 * pair[1 - side]
            if pair[side] and likely and prover.proves(plain, sign):
                pair[side] = 0.0
        return Interval(-pair[0], pair[1])

    def of_every_entry(self, node: Expression) -> Interval:
        entries = self.entries(node)
        return (
            self.sweep({node: UNIT}, 1.0)[0]
            if entries is None
            else Interval(-entries[0].max(), entries[1].max())
        )

    def entries(self, root: Expression) -> tuple[Array, Array] | None:
        """m and M of each entry, in some order, where they come cheaply."""
        found: list[Array] = []
        stack = [(root, 1.0)]
        while stack and len(found) <= ONE_BY_ONE:
            node, factor = stack.pop()
            if isinstance(node, (Concatenate, Reshape, Transpose)) and node.degree > 1:
                stack += [(arg, factor) for arg in node.args]
            elif isinstance(node, Combination) and [arg.size for arg in node.args if arg.degree > 1] == [
                node.size
            ]:
                stack += [
                    (a, factor * c) for a, c in zip(node.args, node.coefficients, strict=True) if a.degree > 1
                ]
            elif (own := self.of_piece(node)) is not None:
                own = (own * factor) | ZERO
                found.append(
                    np.array([np.broadcast_to(end, node.shape).ravel() for end in (-own.lo, own.hi)])
                )
            else:
                return None
        m, M = np.concatenate(found, axis=1)
        return None if stack else (m, M)

    def of_piece(self, node: Expression) -> Interval | None:
        if node.degree <= 1:
            return ZERO
        if node.size == 1:
            return self.of_scalar(node)
        if (root := self.chains.root(node)).degree == 1:
            own = self.chains.fused({node: ONE}, root, second)
            for sign in self.signs(node):
                own &= NONNEGATIVE * sign
            return own * Interval(0.0, self.row_lengths(root)) ** 2
        if node.size > ONE_BY_ONE // 4:
            return None
        each = [self.sweep({node: interval(unit)})[0] for unit in np.eye(node.size).reshape(-1, *node.shape)]
        return Interval(*np.transpose([(own.lo, own.hi) for own in each]).reshape(2, *node.shape))

    def row_lengths(self, node: Expression) -> Any:
        """Bounds on the norms of the gradients of an affine node's entries."""
        if isinstance(node, MatMul):
            for k, factor in enumerate(node.args):
                if isinstance(factor, Constant):
                    return factor_lengths(node, k) * self.ranges.gain(node.args[1 - k])
        return self.ranges.gain(node)

    def slope(self, root: Expression) -> float:
        return math.sqrt(self.squared_slope({root: ONE}))

    def bend(self, root: Expression, entries: tuple[Array, Array] | None) -> float:
        """The largest curvature of <y, root> over |y| <= 1."""
        whole = float(self.sweep({root: SIGNS}, 1.0)[0].magnitude)
        return whole if entries is None else min(whole, scaled(1.0, length(np.maximum(*entries))))

    def paired(
        self, root: Expression, duals: Duals, entries: tuple[Array, Array] | None
    ) -> tuple[float, float]:
        """m and M of <y, root>, for every y."""
        l2 = min(duals.l1, duals.l2)
        largest = min(l2, duals.largest)
        bounds = self.sweep({root: (UNIT if duals.nonnegative else SIGNS) * largest}, l2)[0]
        pair = [0.0 - float(bounds.lo), float(bounds.hi)]
        for side, own in enumerate(entries or ()):
            worst = own if duals.nonnegative else np.maximum(*entries or ())
            dual_norms = (
                scaled(duals.l1, worst.max()),
                scaled(l2, length(worst)),
                scaled(largest, worst.sum()),
            )
            pair[side] = float(min(pair[side], *dual_norms))
        return pair[0], pair[1]
