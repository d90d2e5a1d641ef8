"""ACG and R.ACG: accelerated composite gradient steps on psi = ps + pn.

pn is convex, and ps is taken to be mu-strongly convex. The thesis carries a weight A and a quadratic lower
model of psi. A overflows, so we carry B = 1/A; and the model's Hessian is mu I, so its gradient g at y and
its gap e at y describe it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

from ncmodel.arrays import EPS, Array, inner
from ncmodel.proximal.base import ProxPoint

KAPPA = 100.0  # a value is trusted to KAPPA * EPS of its size
MIN_GAP = 1e-6  # between L and mu, since the step is 1/(L - mu)


class Evaluation(Protocol):
    """ps at one point. The gradient is read only where it is needed, so it may be computed lazily."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


class Evaluated(NamedTuple):
    """The plainest `Evaluation`."""

    value: float
    gradient: Array


EvaluationT = TypeVar("EvaluationT", bound=Evaluation)


class ACG(Generic[EvaluationT]):
    """Iterating takes trial steps and yields whether each was accepted; it ends only if `broken`.

    `prox(u, t)` is the prox of t * pn. With `L_max` above L this is R.ACG: a trial that fails the descent
    test raises L, to 1.25 times the curvature seen if `observed`, and else by doubling L - mu. `decay` below
    1 lowers L after each accepted step. `project` keeps evaluations inside a convex set that holds dom pn.

    After an accepted step, r is an eta-subgradient of psi at y, and for all u
    psi(u) >= psi(y) + <r_tilde, u - y> + mu |u - y|^2 / 2 - eta_tilde.
    """

    at_y: EvaluationT  # ps at y
    prox_y: ProxPoint  # y, pn(y) and a subgradient of pn at y

    def __init__(
        self,
        ps: Callable[[Array], EvaluationT],
        prox: Callable[[Array, float], ProxPoint],
        y0: Array,
        mu: float,
        L: float,
        *,
        L_max: float = 0.0,
        observed: bool = False,
        decay: float = 1.0,
        project: Callable[[Array], Array] | None = None,
        at_y0: EvaluationT | None = None,
        kappa: float = KAPPA,
    ) -> None:
        self.ps, self.prox, self.project = ps, prox, project
        self.mu, self.L = mu, max(L, mu + MIN_GAP)
        self.L_max = max(L_max, self.L)
        self.observed, self.decay, self.kappa = observed, decay, kappa
        self.y0 = self.y = self.x = self.xt = y0
        self.at_y = ps(y0) if at_y0 is None else at_y0
        self.iterations = 0  # accepted steps
        self.broken = False  # ps was not finite at a step that cannot be shortened
        self.B = self.psi = math.inf
        self.g, self.e, self.noise = 0.0 * y0, 0.0, 0.0
        self.r, self.eta, self.eta_tilde = self.g, math.inf, math.inf

    def __iter__(self) -> Iterator[bool]:
        while not self.broken:
            yield self.step()

    def step(self) -> bool:
        """One trial: a gradient, a prox and two values. A rejected trial changes only L."""
        mu, L = self.mu, self.L
        K = L - mu
        w, rest = 1.0, 0.0
        if self.iterations:
            s = (self.B + mu) / K
            w = 2 / (1 + math.sqrt(1 + 4 / s))
            rest = w * w / s  # 1 - w, without cancellation
        if self.iterations < 2:  # x = y until then
            xt, at_xt = self.y, self.at_y
        else:
            xt = rest * self.y + w * self.x
            at_xt = self.ps(xt)
        if not (math.isfinite(at_xt.value) and math.isfinite(inner(at_xt.gradient, at_xt.gradient))):
            return self._reject(math.inf)
        new = self.prox(xt - at_xt.gradient / L, 1 / L)
        at_new = self.ps(new.point)
        move = new.point - xt
        moved = inner(move, move)
        noise = self.kappa * EPS * (abs(at_new.value) + abs(at_xt.value) + abs(new.value))
        D = at_new.value - at_xt.value - inner(at_xt.gradient, move)
        if math.isfinite(D) and L * moved < 10 * noise:  # the values are rounding by now
            D = inner(at_new.gradient - at_xt.gradient, move) / 2
        if not math.isfinite(D):
            return self._reject(math.inf)
        if D > L * moved / 2 and L < self.L_max:
            return self._reject(2 * D / moved if moved else math.inf)

        psi = at_new.value + new.value
        e, g = w * (D - mu * moved / 2), -w * K * move
        if self.iterations:
            d = new.point - self.y
            e += rest * (self.e + psi - self.psi - inner(self.g, d) - mu * inner(d, d) / 2)
            g += rest * (self.g + mu * d)
        self.B = rest * self.B if self.iterations else K
        self.y, self.xt, self.at_y, self.prox_y = new.point, xt, at_new, new
        self.psi, self.g, self.e, self.noise = psi, g, e, noise
        self.iterations += 1
        self._minimise_model()
        self.L = max(self.decay * L, mu + MIN_GAP)
        return True

    def _reject(self, curvature: float) -> bool:
        self.broken = self.L >= self.L_max or self.L > 1e300
        use_it = self.observed and curvature < math.inf
        self.L = min(self.L_max, 1.25 * curvature if use_it else self.mu + 2 * (self.L - self.mu))
        return False

    def _minimise_model(self) -> None:
        x = self.y - (self.g + self.B * (self.y - self.y0)) / (self.B + self.mu)
        self.x = x if self.project is None else self.project(x)
        lag = self.y - self.x
        curved = self.mu * inner(lag, lag) / 2
        self.r = self.B * (self.y0 - self.x)
        eta = self.e + inner(self.g - self.r, lag) - curved
        self.eta, self.eta_tilde = max(eta, 0.0), max(eta - curved, 0.0)

    @property
    def r_tilde(self) -> Array:
        shifted: Array = self.r + self.mu * (self.y - self.x)
        return shifted

    def subgradient(self) -> Array:
        """An exact subgradient of psi at y, to use when `noise` swamps eta. It costs the gradient at y."""
        exact: Array = self.at_y.gradient + self.prox_y.subgradient
        return exact

    def refutes_convexity(self, slack: float = 0.0) -> bool:
        """Whether B |y - x|^2 + 2 eta <= B |y - y0|^2 fails beyond rounding: ps is not mu-strongly convex."""
        lag, path = self.y - self.x, self.y - self.y0
        return self.exceeds(
            self.B * inner(lag, lag) + 2 * self.eta, self.B * inner(path, path), slack, self.B
        )

    def exceeds(self, a: float, b: float, slack: float, unit: float = 1.0) -> bool:
        """Whether a > b beyond rounding, and beyond the share `slack` of their size or of `unit` / 100."""
        return a - b > max(10 * self.noise, slack * max(abs(a), abs(b), unit / 100))


def restarted(
    ps: Callable[[Array], EvaluationT],
    prox: Callable[[Array, float], ProxPoint],
    project: Callable[[Array], Array],
    y: Array,
    mu: float,
    L: float,
) -> Iterator[ACG[EvaluationT]]:
    """R.ACG with no bound on L, started afresh whenever its momentum points uphill. Yields accepted steps."""
    at_y = ps(y)
    while math.isfinite(at_y.value):
        acg = ACG(ps, prox, y, mu, L, L_max=math.inf, observed=True, decay=0.9, project=project, at_y0=at_y)
        for _ in filter(None, acg):
            yield acg
            uphill = inner(acg.xt - acg.y, acg.y - y) > 0
            y, at_y, L = acg.y, acg.at_y, acg.L
            if uphill:
                break
        else:
            return
