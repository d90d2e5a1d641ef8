"""Move into h the constraints and penalties that have an exact prox, the most valuable first."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.powers import FixedPower
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.absorb.blocks import add_function, add_sums, add_trace
from ncmodel.compiler.absorb.edges import Edge
from ncmodel.compiler.absorb.recognise import Selection, as_row_sums, as_selection, as_spheres
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.records import Part
from ncmodel.expressions.expression import Expression
from ncmodel.proximal import CallableProx, GroupNorm, NormBall, OnEigenvalues, OnSingularValues, Separable

CHAIN_ORDER = (CallableProx, Separable, GroupNorm, NormBall)  # each may chain with those before it


class Absorber:
    """With `eager`, any weights make a simplex, and it needs no bounds: for a set that must be in h."""

    def __init__(self, layout: Layout, eager: bool = False) -> None:
        self.layout, self.eager = layout, eager
        self.h = Assembly(layout.size, layout.mirror)
        self.outranked: list[Part] = []  # these have a prox, but it chains with nothing that is in h
        self.edges: list[Edge] = []
        self.too_steep: list[Part] = []  # these have a projection, but it would land on one of the edges

    def absorb(
        self, parts: Sequence[Part], guarded: bool = False, positive: Collection[Expression] = frozenset()
    ) -> None:
        """`guarded`: bounds keep some atom in its domain. `positive`: the matrices under log_det."""
        offers = [(part, as_selection(part.argument, self.layout)) for part in parts if is_offered(part)]
        ranked = sorted(offers, key=lambda offer: rank(offer[0], offer[1], guarded, positive))
        for part, selection in ranked:
            part.absorbed = self.add(part, selection)
            if not part.absorbed and selection is not None:
                self.outranked.append(part)

    def add(self, part: Part, selection: Selection | None) -> bool:
        function = part.function
        if selection is not None:
            return add_function(self.h, selection, function, part.report)
        if not (isinstance(function, Separable) and function.is_indicator):
            return False
        equality = np.all(function.lower == 0)
        if part.argument.degree == 2:
            return not equality and self.add_spheres(part)
        bounded = "lower" in self.h.fields or any(block.spectrum for block in self.h.blocks)
        eager = self.eager or (part.condition is not None and part.condition.source == "indicator")
        sums = as_row_sums(part.argument, self.layout) if bounded or eager else None
        if sums is None:
            return False
        if add_trace(self.h, sums, bool(equality), part.report):
            return True
        box = self.h.separable(sums.entries.ravel())
        is_simplex = not np.ptp(sums.weights, axis=1).any() and (
            np.isfinite(box.lower).all() or np.isfinite(box.upper).all()
        )
        if is_simplex and not eager and self.reaches_edge(sums.entries):
            self.too_steep.append(part)
            return False
        return bool(eager or is_simplex) and add_sums(self.h, sums, bool(equality), part.report)

    def reaches_edge(self, entries: Array) -> bool:
        """Whether the bounds let one of the entries onto an edge."""
        for own, places in self.edges:
            box = self.h.separable(own)
            if np.isin(own[(box.lower <= places) & (places <= box.upper)], entries).any():
                return True
        return False

    def add_edges(self, nodes: Sequence[Expression]) -> list[Expression]:
        """Bound the bases of powers such as x**1.5: only they can be stationary on the edge of a domain."""
        powers = [n for n in nodes if isinstance(n, FixedPower) and n.exponent > 1 and n.exponent % 1]
        offers = [(node, as_selection(node.args[0], self.layout)) for node in powers]
        return [
            n for n, base in offers if base is not None and self.h.add_separable(base, Separable(n.size, 0.0))
        ]

    def add_spheres(self, part: Part) -> bool:
        """A bound on a sum of squares is a ball, whose multiplier is that of the square times its slope."""
        spheres = as_spheres(part.argument, self.layout)
        if spheres is None or not (spheres.offset < 0).all():
            return False
        (rows, columns), radii = spheres.entries.shape, np.sqrt(-spheres.offset / spheres.weights)
        selection = Selection(spheres.entries.ravel(), np.ones(rows * columns), -spheres.centers.ravel())
        slopes = 2 * spheres.weights * radii
        if columns == 1:
            return self.h.add_separable(
                selection, Separable(rows, -radii, radii), lambda p: part.report(abs(p) / slopes)
            )
        return add_function(
            self.h,
            selection,
            NormBall(rows, columns, radii),
            lambda p: part.report(np.linalg.norm(p.reshape(rows, -1), axis=1) / slopes),
        )


def is_offered(part: Part) -> bool:
    tagged = part.condition is not None and part.condition.constraint.tagged is not None
    return part.kind != "max" and not tagged and part.argument.degree in (1, 2)


def rank(
    part: Part, selection: Selection | None, guarded: bool, positive: Collection[Expression]
) -> tuple[int, float]:
    """The order that measured fastest: spectral sets, bounds, singular-value penalties, then the rest."""
    function, source = part.function, part.condition.source if part.condition else None
    if source == "support" and selection is not None:  # the zeros of a count must be exact
        return -1, 0
    is_bound = isinstance(function, Separable) and function.is_indicator and selection is not None
    if isinstance(function, (OnEigenvalues, OnSingularValues)):
        implied = isinstance(function, OnEigenvalues) and function.is_cone
        if implied and any(arg in positive for arg in part.argument.args):
            return 3, 0
        place = 1 if function.is_indicator else 2 if isinstance(function, OnEigenvalues) else 3.5
    elif is_bound:
        place = 0 if guarded else 3
    elif selection is None:  # perhaps a simplex, or a ball written with squares
        place = 8
    else:
        place = next((4 + i for i, kind in enumerate(CHAIN_ORDER) if isinstance(function, kind)), 9)
    forced = source in ("declaration", "indicator", "lifting") and selection is not None
    return (0 if forced or (is_bound and guarded) else 1 if source == "indicator" else 2), place
