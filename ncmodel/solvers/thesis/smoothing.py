"""What turns AIPP into AIPP.S, and AIP.QP into AIP.QP.S: a fixed smoothing of every maximum.

The smoothed maximiser y leaves the residual |y - y0| / xi, so xi = diameter / max_tol certifies it at any x.
"""

from __future__ import annotations

import numpy as np

from ncmodel.errors import SolverError
from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import Iterate
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.envelope import Envelope
from ncmodel.solvers.thesis.inner_maximum import InnerMaximum
from ncmodel.solvers.thesis.settings import Option, Settings

DIRECTIONAL = Option(
    "delta: some point within delta of the answer has no unit directional derivative below -delta"
)
RELATIVE = 1e-4
INNER_SHARE = 0.01  # of a tolerance, left for the error of an inner solve


def has_maxima(problem: Composite) -> bool:
    return bool(problem.saddles) or any(coupling.kind == "max" for coupling in problem.couplings)


def default_max_tol(problem: Composite, bounds: Bounds) -> float:
    """What a small move of x does to the y-gradient. A constant added to the maximum does not loosen it."""
    return RELATIVE * (bounds.Ly * min(1.0, problem.h.diameter()) or 1.0)


def smoothing_parameter(problem: Composite, bounds: Bounds, max_tol: float) -> float:
    share = INNER_SHARE if problem.saddles else 1e-9
    return bounds.diameter / (max_tol * (1 - share)) if bounds.diameter else 1.0


def smooth(envelope: Envelope, settings: Settings) -> None:
    """Settle the tolerances, xi and the centres y0, which are the last maximisers after an earlier solve."""
    run, problem, bounds = envelope.run, envelope.problem, envelope.bounds
    tolerances = run.tolerances
    if settings.directional is not None:
        _aim_at_directional(envelope, settings.directional)
    elif "max_tol" in tolerances.automatic:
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
    if [y.shape for y in run.memory.get("maximizers", ())] == [y.shape for y in starts]:
        starts = run.memory.get("maximizers", starts)
    envelope.maxima = [InnerMaximum(saddle, y) for saddle, y in zip(problem.saddles, starts, strict=True)]
    # An error e in the y-gradient moves y by up to xi e, and so the x-gradient by Ly xi e.
    allowed = min(tolerances.max_tol, tolerances.tol / (xi * bounds.Ly or 1.0))
    envelope.accuracy = INNER_SHARE * allowed / max(len(starts), 1)


def unsmooth(envelope: Envelope, answer: Iterate) -> None:
    """Give the answer the value of the true maxima, and keep its maximisers for the next solve."""
    for each, y in zip(envelope.maxima, answer.maximizers, strict=False):
        answer.value += each.shortfall(answer.x, y, envelope.xi, envelope.accuracy)
    if answer.maximizers:
        envelope.run.memory["maximizers"] = list(answer.maximizers)


def _aim_at_directional(envelope: Envelope, delta: float) -> None:
    """A tolerance that the user gave stands if it is tighter."""
    tolerances, bounds = envelope.run.tolerances, envelope.bounds
    m = max(bounds.m, 0.25)  # a larger m is valid too, and 1/4 asks least of y
    needed = {"tol": delta / 2, "max_tol": delta**2 / (32 * m * (bounds.diameter or 1.0))}
    for name, value in needed.items():
        setattr(
            tolerances, name, value if name in tolerances.automatic else min(value, getattr(tolerances, name))
        )
    tolerances.automatic = tolerances.automatic - needed.keys()
