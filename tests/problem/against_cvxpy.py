"""Compare one random convex model with CVXPY's answer."""

import warnings

import cvxpy as cp
import numpy as np

import ncmodel as nc
from tests.problem.convex_models import build

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def reference(seed, solver, build=build, **options):
    problem = build(cp, seed)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver, **options)
        except cp.SolverError:
            return None
    return problem


def duals(problem):
    return np.concatenate([np.zeros(0), *(np.ravel(c.dual_value) for c in problem.constraints)])


def agree(a, b):
    return np.allclose(a, b, rtol=0, atol=1e-4 * max(1, np.abs(b).max(initial=0)))


def disagreement(seed):
    """What differs; empty if nothing. Duals count as unique where two unlike solvers give the same."""
    theirs = reference(seed, "CLARABEL", **TIGHT) or reference(seed, "CLARABEL")
    ours, names = build(nc, seed)
    ours.solve(time_limit=30)
    if ours.status != theirs.status.removesuffix("_inaccurate"):
        return f"{names}: {ours.result}, not {theirs.status} at {theirs.value}. {ours.result.message}"
    if ours.status != "optimal":
        return ""
    if not agree(ours.value, theirs.value):
        return f"{names}: value {ours.value}, not {theirs.value}"
    if not agree(duals(ours), duals(theirs)):
        second = reference(seed, "SCS", eps=1e-9, max_iters=20000)
        if second is not None and second.status == "optimal" and agree(duals(ours), duals(second)):
            return ""
        if not attains_value(seed, ours):
            return f"{names}: duals {duals(ours)}, not {duals(theirs)}"
    return ""


def attains_value(seed, ours):
    """Other duals are right too if the Lagrangian with them has the optimal value as its minimum."""
    problem = build(cp, seed)[0]
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sign * problem.objective.expr
    for theirs, mine in zip(problem.constraints, ours.constraints, strict=True):
        dual = -mine.dual_value if mine.is_semidefinite else mine.dual_value
        dual = np.maximum(dual, 0) if mine.relation in ("<=", ">=") else dual
        lagrangian += cp.sum(cp.multiply(dual, theirs.expr))
    (x,), (answer,) = problem.variables(), ours.variables()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        least = cp.Problem(cp.Minimize(lagrangian), [cp.abs(x - answer.value) <= 1]).solve("CLARABEL")
    return abs(least - sign * ours.value) <= 1e-5 * max(1, abs(least))
