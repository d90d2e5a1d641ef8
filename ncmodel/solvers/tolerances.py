"""Default tolerances that are free of scale: a fixed fraction of the sizes met at the start."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ncmodel.arrays import EPS, Array, length
from ncmodel.solvers.oracles import Composite, Linearization
from ncmodel.solvers.state import Run

RELATIVE = 1e-7
NAMES = ("tol", "feas_tol", "max_tol")


def set_defaults(run: Run[Composite], known: tuple[Array, Linearization, Array] | None = None) -> None:
    """Fill in the automatic tolerances. `known` is a start with its linearisation and the gradient of f."""
    tolerances, problem = run.tolerances, run.problem
    wanted = [name for name in NAMES if name in tolerances.automatic]
    kinds = {coupling.kind for coupling in problem.couplings}
    applies = {"tol": True, "feas_tol": bool(kinds - {"max"}), "max_tol": "max" in kinds or problem.saddles}
    if "sizes" not in run.memory and any(applies[name] for name in wanted):
        if known is None:
            x = problem.h.project(np.asarray(run.start, float))
            at = problem.evaluate(x)
            known = x, at, at.pullback(1.0, None)
            run.counts.gradient_calls += 1
        run.memory["sizes"] = _sizes(run, *known)
    for name in wanted:
        setattr(tolerances, name, RELATIVE * run.memory["sizes"][name] if applies[name] else 0.0)


def term_sizes(x: Array, at: Linearization, constants: float = 1.0) -> Array:
    """For each row of g, the size of the terms that it adds up. Random signs keep them from cancelling."""
    signs = np.random.default_rng(0).uniform(0.5, 1.5, x.size) * np.resize([1.0, -1.0, -1.0], x.size)
    linear = at.pushforward(x)
    sizes: Array = np.maximum(np.abs(linear), np.abs(at.pushforward(signs * x)))
    return np.nan_to_num(np.maximum(sizes, constants * np.abs(at.maps)), posinf=0.0)


def term_slopes(problem: Composite, at: Linearization) -> Array:
    """A subgradient of each lifted term and maximum near g(x), and 0 for the constraints."""
    slopes = np.zeros(problem.rows)
    for term in problem.couplings:
        if term.kind != "constraint":
            g = at.maps[term.rows]
            slopes[term.rows] = term.outer.prox(g, _short_step(g, term.outer.lipschitz())).subgradient
    return slopes


def _sizes(run: Run[Composite], x: Array, at: Linearization, gradient: Array) -> dict[str, float]:
    problem = run.problem
    slope, ascent = _slopes(run, x, at, gradient)
    rows = term_sizes(x, at) if problem.couplings else np.empty(0)
    offset = np.random.default_rng(0).standard_normal(x.size)
    offset = offset if problem.symmetrize is None else problem.symmetrize(offset)
    offset *= (length(x) or 1.0) / (length(offset) or 1.0)
    # At a start that is (nearly) stationary the gradient says nothing, so look a little further.
    near = problem.h.project(x + 1e-3 * offset)
    at_near = problem.evaluate(near)
    run.counts.gradient_calls += 1
    if math.isfinite(at_near.value):
        other = at_near.pullback(1.0, None)
        change = 1e3 * length(other - gradient)
        if not run.start_is_given and length(x) < 0.1 and slope < 10 * change < math.inf:
            slope = max(slope, 0.1 * change / (length(x) or 1.0))  # as if the start had ordinary length
        nearby = _slopes(run, near, at_near, other)[0] if slope <= change else 0.0
        slope = max(slope, nearby) if nearby < math.inf else slope

    def size(parts: Sequence[slice]) -> float:
        found = math.hypot(*(length(rows[part]) for part in parts))
        if parts and not found > 0:
            moved = at.pushforward(offset)
            found = math.hypot(*(length(moved[part]) for part in parts))
        return found

    sizes = {
        "tol": slope,
        "feas_tol": size([each.rows for each in problem.couplings if each.kind != "max"]),
        "max_tol": math.hypot(size([each.rows for each in problem.couplings if each.kind == "max"]), ascent),
    }
    return {name: value if EPS**8 < value < math.inf else 1.0 for name, value in sizes.items()}


def _slopes(run: Run[Composite], x: Array, at: Linearization, gradient: Array) -> tuple[float, float]:
    """The size of the objective's slope in x, term by term, and of its slope in y."""
    problem = run.problem
    parts, ascents = [length(gradient)], []
    if any(coupling.kind != "constraint" for coupling in problem.couplings):
        parts.append(length(at.pullback(0.0, term_slopes(problem, at))))
        run.counts.gradient_calls += 1
    for saddle in problem.saddles:
        y = saddle.domain.project(saddle.start)
        parts.append(length(saddle.gradient(x, y)[1]))
        ascents.append(length(saddle.at(x)(y)[1]))
    if not problem.h.is_indicator and not any(parts):
        parts.append(length(problem.h.prox(x, _short_step(x, problem.h.lipschitz())).subgradient))
        run.counts.prox_calls += 1
    return math.hypot(*parts), math.hypot(*ascents)


def _short_step(x: Array, lipschitz: float) -> float:
    """A step at which a prox returns a subgradient at a point close to x."""
    return 1e-3 * (length(x) or 1.0) / (lipschitz if 0 < lipschitz < math.inf else 1.0)
