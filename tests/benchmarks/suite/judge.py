"""An instance with hand-written oracles, and a judge that trusts no solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm

Array = np.ndarray


@dataclass
class Verdict:
    ok: bool
    objective: float
    stationarity: float  # residual / rho: at most 1 when ok
    feasibility: float  # residual / eta (min-max: the y residual / rho_y)


@dataclass
class Case:
    """min f(x) + h(x) subject to g(x) in S, or min_x max_{y in Y} f(x, y) + h(x)."""

    family: str
    data: dict[str, Any]  # all that a model of the problem needs
    x0: Array
    f_grad: Callable[..., tuple[float, Array]]  # (x), or (x, y) for min-max
    prox: Callable[[Array, float], Array]
    step: float  # about 1/M: the step at which the judge measures residuals
    rho: float  # absolute bound on the stationarity residual
    h: Callable[[Array], float] = lambda x: 0.0  # without its indicator part
    eta: float = 0.0  # absolute bound on the constraint residual
    g: Callable[[Array], Array] | None = None
    g_adjoint: Callable[[Array, Array], Array] | None = None  # (x, p) -> g'(x)* p
    project_S: Callable[[Array], Array] | None = None
    rho_y: float = 0.0
    y0: Array | None = None
    grad_y: Callable[[Array, Array], Array] | None = None
    project_Y: Callable[[Array], Array] | None = None
    curvature: tuple[float, float] | None = None  # the tightest (m, M), where known

    def judge(self, x: Array, p: Array | None = None, y: Array | None = None) -> Verdict:
        """Prox-gradient residuals, each a lower bound on the norm of any true certificate."""
        x = np.asarray(x, float).reshape(self.x0.shape)
        feasibility = 0.0
        if self.y0 is not None:
            value, gradient = self.f_grad(x, y)
            t = 1e-6
            ascent = norm(y - self.project_Y(y + t * self.grad_y(x, y))) / t
            feasibility = ascent / self.rho_y
        else:
            value, gradient = self.f_grad(x)
        if self.g is not None:
            gx = self.g(x)
            p = np.asarray(p, float).reshape(gx.shape)
            gradient = gradient + self.g_adjoint(x, p)
            feasibility = norm(gx - self.project_S(gx + p)) / self.eta
        residual = norm(x - self.prox(x - self.step * gradient, self.step)) / self.step
        stationarity = residual / self.rho
        ok = bool(stationarity <= 1.001 and feasibility <= 1.001)
        return Verdict(ok, float(value + self.h(x)), float(stationarity), float(feasibility))


def relative(tol: float, residual: Array) -> float:
    return tol * (1 + float(norm(residual)))
