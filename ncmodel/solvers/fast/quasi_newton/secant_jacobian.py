"""A stand-in for the Jacobian of a prox that supplies none."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array, inner, length
from ncmodel.proximal.base import ProxJacobian, ProxPoint
from ncmodel.solvers.fast.descent.point import Nonsmooth


class SecantJacobian(ProxJacobian):
    """A diagonal from one probe, with a symmetric rank-one correction for each prox seen since."""

    def __init__(self, h: Nonsmooth, u: Array, step: float, at: ProxPoint) -> None:
        self._u, self._z = u, at.point
        self._corrections: list[tuple[Array, float]] = []
        # Along u itself, so that a symmetric matrix stays symmetric. The ratio is exact for a separable h.
        probe = 1e-6 * np.where(u == 0, length(u) / u.size or 1.0, u)
        ratio = (h.prox(u + probe, step).point - at.point) / probe
        self._diagonal = np.clip(ratio, 0.0, 1.0).round(6)

    def apply(self, rows: Array) -> Array:
        result: Array = rows * self._diagonal
        for vector, weight in self._corrections:
            result += np.outer(weight * (rows @ vector), vector)
        return result

    def observe(self, u: Array, z: Array) -> bool:
        """Learn that the prox takes u to z, and say whether that was foreseen."""
        du, dz = u - self._u, z - self._z
        self._u, self._z = u, z
        error = dz - self.apply(du[None])[0]
        overlap = inner(error, du)
        if abs(overlap) > 1e-6 * length(error) * length(du):
            self._corrections.append((error, 1 / overlap))
        return length(error) <= 0.2 * length(dz)
