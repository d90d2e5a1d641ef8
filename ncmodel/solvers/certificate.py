"""Recompute a certificate from the oracles alone, trusting nothing that the method reports."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.proximal.base import ProxFunction
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Run
from ncmodel.solvers.tolerances import Scale

ROUNDING = 1000 * EPS


def refute(run: Run[Composite], iterate: Iterate, scale: Scale | None = None) -> str:
    """What is wrong with the certificate; empty if it holds. The residuals are set to those found."""
    problem, x, tolerances = run.problem, iterate.x, run.tolerances
    if iterate.subgradient is None or (problem.couplings and iterate.multipliers is None):
        return "the method gave no subgradient or no multipliers"
    scale = scale or Scale(run, x, iterate.multipliers, iterate.maximizers)
    at, gradient = scale.at, scale.gradient
    squares = {"constraint": 0.0, "lifted": 0.0, "max": 0.0}
    for saddle, y in zip(problem.saddles, iterate.maximizers, strict=True):
        ascent = saddle.at(x)(y)[1]
        step = 1e-6 * (length(y) or 1.0) / (length(ascent) or 1.0)
        moved = length(saddle.domain.project(y + step * ascent) - y) - 10 * EPS * length(y)
        if not moved <= step * tolerances.max_tol * 1.001:
            return f"y does not maximise {saddle.name}"
    if not np.isfinite(at.value):
        return "the objective is not finite"
    run.counts.prox_calls += 1
    if not is_subgradient(problem.h, x, iterate.subgradient, tolerances.tol):
        return "the vector given is no subgradient of h"
    for coupling in problem.couplings:
        assert iterate.multipliers is not None and iterate.residuals is not None
        g, p, q = at.maps[coupling.rows], iterate.multipliers[coupling.rows], iterate.residuals[coupling.rows]
        slack = tolerances.max_tol if coupling.kind == "max" else tolerances.feas_tol
        if not is_subgradient(coupling.outer, g - q, p, 0.0, 1e-3 * slack + ROUNDING * length(g)):
            return f"the multiplier of {coupling.name} is not complementary"
        squares[coupling.kind] += length(q) ** 2
    if not math.isfinite(length(gradient)):
        gradient = np.where(held_by_bounds(problem.h, x, gradient), -iterate.subgradient, gradient)
    iterate.stationarity = length(gradient + iterate.subgradient)
    iterate.feasibility = (squares["constraint"] + squares["lifted"]) ** 0.5
    iterate.max_residual = max(iterate.max_residual, squares["max"] ** 0.5)
    if not tolerances.met_by(iterate):
        residuals = f"{iterate.stationarity:.3g}, {iterate.feasibility:.3g} and {iterate.max_residual:.3g}"
        return f"its residuals are {residuals}"
    return ""


def held_by_bounds(h: ProxFunction, x: Array, gradient: Array) -> Array:
    """The entries that an infinite slope presses against a bound, as sqrt does at 0."""
    lower, upper = h.bounds()
    held: Array = ((gradient == math.inf) & (x <= lower)) | ((gradient == -math.inf) & (x >= upper))
    return held


def is_subgradient(h: ProxFunction, x: Array, w: Array, tol: float, distance: float = 0.0) -> bool:
    """w is a subgradient at x exactly when prox_{t h}(x + t w) = x. t balances the rounding of x and w."""
    size, slope = length(x) + h.offset_length(), length(w)
    step = (size or distance or 1.0) / (slope or tol or 1.0)
    moved = length(h.prox(x + step * w, step).point - x)
    return moved <= distance + 1e-3 * step * tol + ROUNDING * (size + step * slope)
