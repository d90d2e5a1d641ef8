"""The scales of a programme, and a first point strictly inside its bounds."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array
from ncmodel.linalg.patterns import largest, totals
from ncmodel.solvers.fast.interior.newton import Breakdown, Newton, State
from ncmodel.solvers.fast.interior.program import Point, Program, Standard
from ncmodel.solvers.fast.interior.progress import greatest
from ncmodel.solvers.oracles import Composite

STEEPEST = 100.0  # a nonlinear programme's rows and objective are scaled to slopes of at most this
RUIZ_PASSES = 4
WARM_LEAST = 1e-7  # a warm start is moved at least this far inside
BLOWN_UP = 1e12  # times f at the start; the steps do not find their way back from there


def pushed(program: Program, z: Array, share: float) -> Array:
    """At least this share of a bound's size, or of the width between two, away from it."""
    lower, upper = program.lower, program.upper
    low, high = (share * np.minimum(np.maximum(np.abs(end), 1.0), upper - lower) for end in (lower, upper))
    return np.asarray(np.fmin(np.fmax(z, lower + low), upper - high))


def tie_edges(program: Program, z: Array, point: Point) -> bool:
    """Set the slacks of atoms' domains to their arguments. False unless the point is inside them all."""
    slacks, rows = program.edges
    if slacks.size:
        z[slacks] += point.rows[rows]
        point.rows[rows] = 0.0
    return math.isfinite(point.value + float(point.rows.sum())) and (not slacks.size or z[slacks].min() > 0)


def first_point(program: Standard, x: Array, share: float) -> tuple[Array, Point]:
    """x moves off its bounds by less, where the whole move would leave an atom's domain."""
    share = tame_share(program.problem, x, share)
    for _ in range(8):
        inside = program.x(pushed(program, program.placed(x), share))
        z = pushed(program, program.lifted(inside), share)
        z[program.edges[0]] = 0.0
        point = program(z)
        if (
            tie_edges(program, z, point)
            and np.isfinite(point.gradient()).all()
            and np.isfinite(point.jacobian()).all()
        ):
            return z, point
        share /= 10
        x = off_edges(program.problem, x, share)
    raise Breakdown


def tame_share(problem: Composite, x: Array, share: float) -> float:
    """Less, if x has entries so small that the move blows f up, as it does a GARCH likelihood."""
    lower, upper = problem.h.bounds()
    low, high = (np.minimum(np.maximum(np.abs(end), 1.0), upper - lower) for end in (lower, upper))
    value = problem.evaluate(x).value
    for _ in range(8):
        moved = np.fmin(np.fmax(x, lower + share * low), upper - share * high)
        if np.array_equal(moved, x) or not problem.evaluate(moved).value > value + BLOWN_UP * (
            1 + abs(value)
        ):
            break
        share /= 10
    return share


def off_edges(problem: Composite, x: Array, share: float) -> Array:
    """A step up the slope of the distances to the edges that x lies on."""
    if not (problem.couplings and problem.couplings[-1].is_domain):
        return x
    at = problem.evaluate(x)
    is_on = (np.arange(problem.rows) >= problem.couplings[-1].rows.start) & (at.maps <= 0)
    slope = np.nan_to_num(at.pullback(0.0, 1.0 * is_on), posinf=0.0, neginf=0.0)
    return np.asarray(x + share * max(1.0, greatest(x)) / (greatest(slope) or 1.0) * slope)


def by_cones(program: Program, sizes: Array) -> Array:
    """The rows of one cone share the largest of their sizes."""
    for cone, at in program.batches(program.equalities):
        sizes[at] = sizes[at].reshape(cone.count, -1).max(axis=1).repeat(cone.width)
    return sizes


def follow_rows(program: Standard, scale: Array, row_scale: Array) -> Array:
    """A slack keeps the units of its row."""
    columns, rows = program.slacks
    scale[columns] = 1 / row_scale[rows]
    return scale


def slopes_without_slacks(program: Standard, point: Point) -> Array:
    is_slack = np.bincount(program.slacks[0], minlength=program.lower.size) > 0
    return np.where(is_slack[program.jacobian.columns], 0.0, np.abs(point.jacobian()))


def scale_by_slopes(program: Standard, z: Array, point: Point) -> bool:
    """Scale down what is steep, and up a flat objective or linear row. Returns whether anything changed."""
    sizes = by_cones(
        program, largest(program.jacobian.rows, slopes_without_slacks(program, point), point.rows.size)
    )
    row_scale = STEEPEST / np.maximum(sizes, STEEPEST)
    row_scale = np.where(program.is_linear & (sizes > 0), row_scale / np.minimum(sizes, 1.0), row_scale)
    scale = follow_rows(program, np.ones(z.size), row_scale)
    slope = float(np.abs(point.gradient() * scale).max(initial=0.0))
    if slope < 1:  # the start may be stationary, so the curvature has a say
        curvature = point.hessian(1.0, np.zeros(point.rows.size))
        long = totals(
            program.factors.columns,
            curvature.factors**2 * np.abs(curvature.weights)[program.factors.rows],
            z.size,
        )
        bend = float(np.abs(np.append(curvature.lower, long)).max(initial=0.0))
        slope = min(max(slope, bend), 1.0) if bend < math.inf else 1.0
    weight = 1 / (slope or 1.0) if slope <= 1 else min(STEEPEST / slope, 1.0)
    program.rescale(scale, row_scale, weight)
    return weight != 1 or bool((row_scale != 1).any())


def equilibrate(program: Standard, point: Point) -> None:
    """Ruiz's scaling of a quadratic programme: the largest entry in each row of [H J^T; J 0] nears 1."""
    jacobian, hessian, factors = program.jacobian, program.hessian, program.factors
    rows, size = jacobian.shape
    slopes, curvature = slopes_without_slacks(program, point), point.hessian(1.0, np.zeros(rows))
    is_diagonal, gradient = hessian.rows == hessian.columns, np.abs(point.gradient())
    bends = totals(hessian.rows[is_diagonal], np.abs(curvature.lower[is_diagonal]), size)
    bends += totals(factors.columns, curvature.factors**2 * np.abs(curvature.weights)[factors.rows], size)
    scale, row_scale = np.ones(size), np.ones(rows)

    def weight() -> float:
        sizes = np.maximum(gradient * scale, bends * scale**2)
        return 1 / float(sizes[sizes > 0].mean()) if sizes.any() else 1.0

    for _ in range(RUIZ_PASSES):
        sizes = slopes * row_scale[jacobian.rows] * scale[jacobian.columns]
        across = by_cones(program, largest(jacobian.rows, sizes, rows))
        down = np.maximum(largest(jacobian.columns, sizes, size), weight() * bends * scale**2)
        row_scale /= np.sqrt(np.where(across > 0, across, 1.0))
        scale /= np.sqrt(np.where(down > 0, down, 1.0))
        follow_rows(program, scale, row_scale)
    program.rescale(scale, row_scale, weight())


def centred(newton: Newton, z: Array, point: Point, margin: float) -> State:
    """With multipliers of 1, and each cone's point at least the margin inside."""
    s = newton.gaps(z, point.rows)
    if newton.batches:
        least = newton.least(s)[newton.bounds :]
        s[newton.bounds :] += newton.identity[newton.bounds :] * np.maximum(
            np.maximum(-least, margin) - least, 0.0
        )
    return State(z, np.zeros(newton.program.equalities), s, newton.identity.copy())


def warm_point(program: Standard, newton: Newton, x: Array, last: State) -> tuple[State, Point, float]:
    """The last answer, moved inside by about as much as it is now wrong, and the mu that suits it."""
    z, point = first_point(program, x, WARM_LEAST)
    newton.set_jacobian(point.jacobian())
    gradient = point.gradient()
    residuals = newton.residuals(last._replace(z=z, s=newton.gaps(z, point.rows)), gradient, point.rows)
    error = max(
        greatest(residuals.rows) / max(1.0, greatest(z)),
        greatest(residuals.dual) / max(1.0, greatest(gradient)),
    )
    share = min(max(error / 10, WARM_LEAST), 1e-2)
    z, point = first_point(program, x, share)
    state = centred(newton, z, point, share)
    state = state._replace(
        y=last.y, w=last.w + share * newton.identity / np.maximum(newton.least(state.s), 1.0)
    )
    return state, point, min(newton.mu(state), share) or share


def units(program: Standard, newton: Newton) -> State:
    """What the engine's state is multiplied by to be free of the programme's scales."""
    gaps = np.append(program.scale[newton.at], 1 / program.row_scale[program.equalities :])
    return State(
        program.scale,
        program.row_scale[: program.equalities] / program.weight,
        gaps,
        1 / (gaps * program.weight),
    )


def in_user_units(program: Standard, newton: Newton, state: State) -> State:
    return State(*map(np.multiply, state, units(program, newton)))


def in_own_units(program: Standard, newton: Newton, state: State) -> State:
    return State(*map(np.divide, state, units(program, newton)))
