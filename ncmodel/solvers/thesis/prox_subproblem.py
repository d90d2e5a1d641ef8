"""The prox subproblem  min lam (F + h) + |. - z|^2 / 2  under ACG, as every outer method here solves it."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Literal, TypeAlias

from ncmodel.arrays import EPS, Array, inner, length
from ncmodel.proximal.base import ProxPoint
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.thesis.acg import ACG, KAPPA
from ncmodel.solvers.thesis.envelope import Point, Position, certified

MOST_STILL = 50  # steps whose gradient part is lost in the rounding of y

# solved: the outer problem's certificate is met. spent: rounding keeps the test from ever passing.
Verdict: TypeAlias = Literal["success", "failure", "solved", "spent", "broken"]


class Regularised:
    """lam F + |. - z|^2 / 2 at one point."""

    __slots__ = ("_gradient", "away", "lam", "point", "value")

    def __init__(self, point: Point, centre: Array, lam: float) -> None:
        self.point, self.away, self.lam = point, point.x - centre, lam
        self.value = lam * point.value + inner(self.away, self.away) / 2
        self._gradient: Array | None = None

    @property
    def gradient(self) -> Array:
        if self._gradient is None:
            self._gradient = self.lam * self.point.gradient + self.away
        return self._gradient


class Subproblem:
    """ACG from the centre with modulus mu and curvature L; or R.ACG, if it is given a lower L to start at."""

    def __init__(
        self,
        centre: Position,
        lam: float,
        mu: float,
        L: float,
        first_L: float | None = None,
        observed: bool = False,
        kappa: float = KAPPA,
    ) -> None:
        envelope, z = centre.at.envelope, centre.at.x
        self.centre = self.y = centre
        self.lam = lam
        self.exact = False  # whether the last test went by the exact subgradient

        def prox(u: Array, step: float) -> ProxPoint:
            found = envelope.prox(u, lam * step)
            return ProxPoint(found.point, lam * found.value, lam * found.subgradient)

        self.acg = ACG(
            lambda x: Regularised(envelope(x), z, lam),
            prox,
            z,
            mu,
            L if first_L is None else min(first_L, L),
            L_max=L,
            observed=observed,
            project=None if envelope.bounds.everywhere else envelope.project,
            at_y0=Regularised(centre.at, z, lam),
            kappa=kappa,
        )
        self.R = self.acg.r  # z - y + r

    def solve(
        self, test: Callable[[], Verdict | None], sigma: float, feas_tol: float = math.inf
    ) -> Generator[Iterate, None, Verdict]:
        """Step until `test`, of accuracy sigma, decides. The caller yields the last trial, once refined."""
        acg, tol = self.acg, self.centre.at.envelope.run.tolerances.tol
        still = 0
        for accepted in acg:
            if acg.broken:
                break
            if accepted:
                self.y = Position(acg.at_y.point, acg.prox_y.value / self.lam)
                self.R, self.exact = acg.r - acg.at_y.away, False
                if self.y.at.feasibility <= feas_tol and self._is_stationary(tol):
                    return "solved"
                if verdict := test():
                    return verdict
                still += length(acg.xt - acg.y) <= 10 * EPS * length(acg.y)
                if still > MOST_STILL or acg.B * acg.L_max <= 1e-6 * sigma * acg.mu:
                    return "spent"
            yield self.y.iterate()
        return "broken"

    def _is_stationary(self, tol: float) -> bool:
        """Certify y, but only when the gradient at the extrapolated point says that it is worth a call."""
        acg, lam = self.acg, self.lam
        if length(acg.L * (acg.xt - acg.y) + acg.y0 - acg.xt) > lam * tol:
            return False
        self.y = certified(self.y.at, ProxPoint(acg.y, self.y.h, acg.prox_y.subgradient / lam))
        return self.y.stationarity <= tol

    def sigma_test(self, sigma: float) -> bool:
        """|r|^2 + 2 eta <= sigma |R|^2, by gradients alone once the values are rounding."""
        acg = self.acg
        budget = sigma * inner(self.R, self.R)
        if budget < 10 * acg.noise:
            return self.exact_sigma_test(sigma)
        return inner(acg.r, acg.r) + 2 * acg.eta <= budget

    def exact_sigma_test(self, sigma: float) -> bool:
        """The same test with an exact subgradient for r, and so with eta = 0."""
        u = self.acg.subgradient()
        self.R, self.exact = u - self.acg.at_y.away, True
        return inner(u, u) <= sigma * inner(self.R, self.R)

    def is_nonconvex(self, slack: float = 0.0) -> bool:
        """Whether either failure test of R.AIPP shows that the modulus mu is wrong."""
        acg = self.acg
        model = acg.psi - inner(acg.r, acg.at_y.away) - acg.eta
        return acg.exceeds(model, self.lam * self.centre.phi, slack) or acg.refutes_convexity(slack)
