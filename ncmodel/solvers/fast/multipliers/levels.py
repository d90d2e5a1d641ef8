"""The penalty of each row: a level for its kind of coupling, times the square of the row's weight."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.solvers.fast.scaling.columns import has_own_row_weights
from ncmodel.solvers.fast.scaling.units import power_of_two
from ncmodel.solvers.oracles import Composite, Linearization

GROWTH = 4.0  # the factor on a penalty whose residual falls, but too slowly
EVEN = 3.0  # rows whose lengths differ by less than this share one weight


@dataclass
class Level:
    """The penalty of one kind of coupling, and the rule that raises it."""

    value: float
    first: float
    at_halving: float = 0.0  # the value when the residual last halved
    eased: int = 0
    _least: float = math.inf
    _previous: Array | None = None
    _sizes: list[float] = field(default_factory=list)  # of the residual, at the present value

    def update(self, residual: Array, eager: bool, exact: bool) -> None:
        """Raise the penalty if the weighted residual is falling slowly. `exact` rounds need no caution."""
        size, before = length(residual), self._previous
        self._previous = residual
        self._sizes.append(size)
        if size <= self._least / 2:
            self._least, self.at_halving = size, self.value
        # The inner product ignores the overshoot that inexact rounds cause.
        kept = inner(residual, before) / (inner(before, before) or 1.0) if before is not None else 0.0
        if exact and before is not None and size > 0.25 * length(before):
            self.multiply(10 if size > 0.7 * length(before) else GROWTH)
        elif eager or kept > 0.5 or (len(self._sizes) >= 3 and size > self._sizes[-3] / 2):
            self.multiply(GROWTH)

    def multiply(self, factor: float) -> None:
        self.value *= factor
        self._sizes.clear()

    def ease(self, factor: float) -> None:
        self.multiply(factor)
        self.first = min(self.first, self.value)
        self.rest()
        self.eased += 1

    def rest(self) -> None:
        """The residual is within its tolerance."""
        self._least, self.at_halving, self._previous = math.inf, self.value, None


def row_weights(
    problem: Composite, at: Linearization, norms: Array, reach: float, old: Array | None
) -> Array:
    """One over each row's length. A nonlinear row may be flat where it is violated, so its value counts."""
    weights = np.empty(problem.rows)
    for coupling in problem.couplings:
        rows = coupling.rows
        if coupling.affine and old is not None:
            weights[rows] = old[rows]
            continue
        sizes, g = norms[rows], at.maps[rows]
        if not coupling.affine:
            off = np.abs(g - coupling.outer.project(g)) if coupling.kind == "constraint" else 0.0
            sizes = np.maximum(sizes, np.maximum(off, 0.01 * np.abs(g)) / reach)
        typical = length(sizes) / math.sqrt(sizes.size or 1)
        own = np.full(
            sizes.size, 1 / typical if typical > 1e-150 else 1.0 if old is None else old[rows].min()
        )
        if sizes.size > 1 and has_own_row_weights(coupling):
            live = sizes > 1e-150
            if live.any() and sizes.max() > EVEN * sizes[live].min():
                own[live] = 1 / sizes[live]
        if old is None:
            weights[rows] = power_of_two(own)
        else:  # a weight that flips back and forth would shake the penalty
            change = (own / old[rows]).clip(1 / 8, 8)
            weights[rows] = old[rows] * np.where((change > 0.5) & (change < 2), 1.0, power_of_two(change))
    return weights
