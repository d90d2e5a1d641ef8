"""Newton directions for a quadratic model plus h, in the argument of a prox with a very short step."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.solvers.fast.descent.point import Nonsmooth
from ncmodel.solvers.fast.newton.colouring import OutOfReach
from ncmodel.solvers.fast.newton.normal_matrix import NewtonSystem

RESOLVES = 4


class NewtonStep:
    """The step leads to prox_{t h}(u + direction). `slope` is the model's subgradient where it starts."""

    def __init__(
        self, system: NewtonSystem, h: Nonsmooth, x: Array, gradient: Array, shift: float, is_dense: bool
    ) -> None:
        self._system, self._h, self._is_dense = system, h, is_dense
        sizes = system.sizes()
        self.t = t = 0.01 / (float(sizes.max()) + shift)
        if not 0 < t < math.inf:
            raise OverflowError
        self.u, self.slope, self._first = x, gradient, x
        self._free: Array | None = None
        self._extra = 1e-14 * sizes  # what rounding may have taken from the diagonal
        if h.is_zero:
            return
        self.u = x - t * gradient
        first = h.prox(self.u, t)
        if first.jacobian is None:
            raise OutOfReach
        net, self._first = gradient + first.subgradient, first.point
        self.slope = net - t * (system.times(net) + shift * net)
        slopes = first.jacobian.diagonal()
        if slopes is None:  # with t this small, the Moreau envelope of h has the curvature of h
            system.add(sp.eye_array(x.size, format="csr"), 1 / t, first.jacobian)
            self._extra += 1e-16 / t
        else:
            self._free = np.flatnonzero(slopes)
            self._extra[self._free] += (1 / slopes[self._free] - 1) / t

    def direction(self, shift: float) -> Array | None:
        """None unless the model is strictly convex with this shift."""
        return self._solved(np.zeros(self.u.size), self.slope, self._free, shift)

    def held(self, direction: Array, shift: float) -> Array | None:
        """The direction again, with the entries that it takes onto a bound or a kink held there."""
        free, found = self._free, direction
        for _ in range(RESOLVES):
            to = self._h.prox(self.u + found, self.t)
            slopes = None if to.jacobian is None else to.jacobian.diagonal()
            if free is None or slopes is None or slopes[free].all():
                break
            hit, free, fixed = free[slopes[free] == 0], free[slopes[free] > 0], found.copy()
            fixed[free], fixed[hit] = 0.0, (1 + 1e-9) * (to.point - self._first)[hit]
            again = self._solved(fixed, self.slope + self._system.times(fixed), free, shift)
            if again is None:
                break
            found = again
        return found if found is not direction and inner(self.slope, found) < 0 else None

    def _solved(self, direction: Array, slope: Array, free: Array | None, shift: float) -> Array | None:
        solve = self._system.factorise(self._extra + shift, free, self._is_dense)
        if solve is None:
            return None
        where = slice(None) if free is None else free
        direction[where] = -solve(slope[where])
        return direction if math.isfinite(inner(direction, direction)) else None
