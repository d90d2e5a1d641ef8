"""Where curved sets touch, rounding in the constraints buys far more than rounding in the point.

`norm([y, z]) <= y` leaves only z = 0, yet it holds to 1e-13 of y while z is below 4e-7 y.
"""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.proximal.base import ProxFunction
from ncmodel.solvers.oracles import Composite, Coupling
from ncmodel.solvers.tolerances import scrambled, term_sizes
from ncmodel.solvers.verdicts.restoration import Restoration
from ncmodel.solvers.verdicts.spots import Spot, evened

UNSEEN_IN_A_SET = 1e-5  # of the largest entries: the distance from the set changes with its square
UNSEEN_IN_A_ROW = UNSEEN_IN_A_SET**2
SHORT = 1e-3  # of an entry


def unseen_entries(spot: Spot) -> Array:
    """A mask of the entries that a binding curved constraint depends on, but too faintly to check them."""
    problem, x, at = spot.problem, spot.x, spot.at
    curved = ~problem.h.separable()
    unseen = np.zeros(x.size, bool)
    if curved.any() and _is_near_edge(problem.h, x, (least := UNSEEN_IN_A_SET * length(x[curved])) * curved):
        unseen = curved & (np.abs(x) < least)
    if not (kept := _curved_constraints(problem)):
        return unseen
    sizes, weights = evened(problem, term_sizes(x, at)), np.zeros(problem.rows)
    for each in kept:
        g, own = at.maps[each.rows], sizes[each.rows]
        if each.outer.separable().all():
            lower, upper = each.outer.bounds()
            binds, own = np.minimum(g - lower, upper - g) <= UNSEEN_IN_A_ROW * own, UNSEEN_IN_A_ROW * own
        else:
            binds, own = _is_near_edge(each.outer, g, UNSEEN_IN_A_ROW * own), UNSEEN_IN_A_SET * own
        weights[each.rows] = binds / np.where(own > 0, own, np.inf)
    shares = np.abs(x * at.pullback(0.0, scrambled(weights)))
    return np.asarray(unseen | ((shares > 0) & (shares < 1)))


def is_asymptote(spot: Spot, units: Array) -> bool:
    """Whether the violation is small only because x is far along, as for exp(x) <= 0.

    Near a feasible point Newton's steps onto the constraints are short. Here they stay long, or gain nothing.
    """
    if spot.problem.h.separable().all() and not _curved_constraints(spot.problem):
        return False
    long_steps, last = 0, None
    for each in Restoration(units, 0.0).steps(spot):
        if last is not None:
            is_long = bool((np.abs(each.x - last.x) > SHORT * np.maximum(np.abs(last.x), units)).any())
            if (long_steps := long_steps + is_long) > 1:
                return True
            if not is_long and length(each.violations) < length(last.violations) / 2:
                return False
        if each.is_feasible(20 * EPS):
            return False
        last = each
    return True


def _curved_constraints(problem: Composite) -> list[Coupling]:
    kept = (each for each in problem.couplings if each.kind == "constraint")
    return [each for each in kept if not (each.affine and each.outer.separable().all())]


def _is_near_edge(function: ProxFunction, point: Array, reach: Array) -> bool:
    moves = scrambled(reach), -scrambled(reach)
    return any(
        length(function.project(point + d) - point - d) > 1e-3 * length(d) / np.sqrt(d.size) for d in moves
    )
