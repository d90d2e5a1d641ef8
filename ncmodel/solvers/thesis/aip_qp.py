"""AIP.QP and R.AIP.QP: AIPP or R.AIPP on a quadratic penalty, which doubles until the point is feasible."""

from __future__ import annotations

import math

from ncmodel.arrays import length
from ncmodel.solvers.state import Outcome, Steps
from ncmodel.solvers.thesis import aipp
from ncmodel.solvers.thesis.bounds import Bounds
from ncmodel.solvers.thesis.defaults import Defaults
from ncmodel.solvers.thesis.envelope import Envelope, Position
from ncmodel.solvers.thesis.penalty import Penalty
from ncmodel.solvers.thesis.relaxed_aipp import relaxed_aipp
from ncmodel.solvers.thesis.settings import Settings


def first_penalty(bounds: Bounds, settings: Settings, relaxed: bool, xi: float) -> float:
    """It gives the penalty about as much curvature as the rest has."""
    M = bounds.M + xi * bounds.Ly**2
    if settings.penalty or not bounds.slope:
        return settings.penalty or 1.0
    if settings.tables:
        return max(1.0, M / bounds.slope**2)
    if relaxed:
        return bounds.balanced_penalty(max(bounds.m, M))
    return (M + 1 / aipp.parameters(bounds, settings)["lam"]) / bounds.slope**2


def aip_qp(start: Position, settings: Settings, relaxed: bool, defaults: Defaults) -> Steps:
    envelope = start.at.envelope
    first = first_penalty(envelope.bounds, settings, relaxed, envelope.xi)
    penalty = Penalty(envelope, settings.penalty or max(first, _warm_penalty(envelope)))
    z, violation = start.renewed(), 0.0
    while True:
        ending = yield from (relaxed_aipp if relaxed else aipp.aipp)(z, settings)
        if ending.status != "converged":
            after = yield from penalty.explain(ending, start)
        else:
            previous, violation = violation, ending.position.at.feasibility
            allowed = defaults.allowed_violation(ending.position.at)
            if violation <= allowed:
                envelope.run.tolerances.feas_tol = allowed
                return ending.outcome()
            factor = 2.0 if relaxed else _static_factor(previous, violation, allowed)
            after = yield from penalty.multiply(ending.position, factor)
        if isinstance(after, Outcome):
            return after
        z = after if relaxed else start.renewed()  # the static method's bound needs the same start each time


def _static_factor(previous: float, violation: float, feas_tol: float) -> float:
    """Rounds from one start are independent, so skip the doublings that are sure to end infeasible.

    The violation falls no faster than 1/c. Until it falls nearly that fast, the problem may be infeasible.
    """
    if violation > 0.6 * previous or not feas_tol > 0:
        return 2.0
    return min(max(2.0, 1.3 * violation / feas_tol), 1e9)


def _warm_penalty(envelope: Envelope) -> float:
    """The violation is |p| / c, so the last solve's multipliers say what penalty will be needed."""
    last, feas_tol = envelope.warm_multipliers(), envelope.run.tolerances.feas_tol
    if last is None or not feas_tol > 0:
        return 0.0
    sizes = (length(last[each.rows]) for each in envelope.problem.couplings if each.kind != "max")
    return 1.1 * math.hypot(*sizes) / feas_tol
