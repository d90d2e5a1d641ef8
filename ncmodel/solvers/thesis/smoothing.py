"""What turns AIPP into AIPP.S, and AIP.QP into AIP.QP.S: a fixed smoothing of every maximum.

The smoothed maximiser y leaves the residual |y - y0| / xi, so xi = diameter / max_tol certifies it at any x.
"""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import SolverError
from ncmodel.solvers.memory import Slot
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate, Run
from ncmodel.solvers.thesis.bounds import Bounds, gather
from ncmodel.solvers.thesis.defaults import LOOSEST
from ncmodel.solvers.thesis.envelope import Envelope
from ncmodel.solvers.thesis.inner_maximum import InnerMaximum
from ncmodel.solvers.thesis.settings import Option

DIRECTIONAL = Option(
    "delta: some point within delta of the answer has no unit directional derivative below -delta"
)
INNER_SHARE = 0.01  # of a tolerance, left for the error of an inner solve
MAXIMIZERS = Slot[list[Array]]("maximizers")


def has_maxima(problem: Composite) -> bool:
    return bool(problem.saddles) or any(coupling.kind == "max" for coupling in problem.couplings)


def default_max_tol(problem: Composite, bounds: Bounds) -> float:
    """What a small move of x does to the y-gradient. A constant added to the maximum does not loosen it."""
    return LOOSEST * (bounds.Ly * min(1.0, problem.h.diameter()) or 1.0)


def smoothing_parameter(problem: Composite, bounds: Bounds, max_tol: float) -> float:
    share = INNER_SHARE if problem.saddles else 1e-9
    return bounds.diameter / (max_tol * (1 - share)) if bounds.diameter else 1.0


def smooth(envelope: Envelope) -> None:
    """Settle the tolerances, xi and the centres y0, which are the last maximisers after an earlier solve."""
    run, problem, bounds = envelope.run, envelope.problem, envelope.bounds
    tolerances = run.tolerances
    if "max_tol" in tolerances.automatic:
        tolerances.max_tol = default_max_tol(problem, bounds)
    if not tolerances.max_tol > 0:
        raise SolverError("The smoothing parameter is diameter / max_tol, so max_tol must be positive.")
    envelope.xi = xi = smoothing_parameter(problem, bounds, tolerances.max_tol)
    last = envelope.warm_multipliers()
    for coupling in problem.couplings:
        if coupling.kind == "max":
            guess = np.zeros(coupling.outer.size) if last is None else last[coupling.rows]
            envelope.centre[coupling.rows] = coupling.outer.prox(guess, 1.0).subgradient  # its projection
    starts = [saddle.start for saddle in problem.saddles]
    if [y.shape for y in run.memory.get(MAXIMIZERS) or ()] == [y.shape for y in starts]:
        starts = run.memory.get(MAXIMIZERS) or starts
    envelope.maxima = [InnerMaximum(saddle, y) for saddle, y in zip(problem.saddles, starts, strict=True)]
    # An error e in the y-gradient moves y by up to xi e, and so the x-gradient by Ly xi e.
    allowed = min(tolerances.max_tol, tolerances.tol / (xi * bounds.Ly or 1.0))
    envelope.accuracy = INNER_SHARE * allowed / max(len(starts), 1)


def unsmooth(envelope: Envelope, answer: Iterate) -> None:
    """Give the answer the value of the true maxima, and keep its maximisers for the next solve."""
    for each, y in zip(envelope.maxima, answer.maximizers, strict=False):
        answer.value += each.shortfall(answer.x, y, envelope.xi, envelope.accuracy)
    if answer.maximizers:
        envelope.run.memory[MAXIMIZERS] = list(answer.maximizers)


def aim_at_directional(run: Run[Composite], delta: float) -> None:
    """Set the tolerances that give directional stationarity. A given one stands if it is tighter."""
    problem, tolerances = run.problem, run.tolerances
    if not has_maxima(problem) or any(coupling.kind != "max" for coupling in problem.couplings):
        raise SolverError("The option directional is for a model with a maximum and no kept constraints.")
    bounds = gather(problem)
    m = max(bounds.m, 0.25)  # a larger m is valid too, and 1/4 asks least of y
    needed = {"tol": delta / 2, "max_tol": delta**2 / (32 * m * (bounds.diameter or 1.0))}
    for name, value in needed.items():
        given = math.inf if name in tolerances.automatic else getattr(tolerances, name)
        setattr(tolerances, name, min(value, given))
    tolerances.automatic = tolerances.automatic - needed.keys()
