"""What can be promised of a method on a given problem."""

from __future__ import annotations

import math

from ncmodel.solvers.oracles import Composite
from ncmodel.solvers.state import NO_BOUND
from ncmodel.solvers.thesis.settings import Settings
from ncmodel.solvers.thesis.smoothing import has_maxima

_AIPP = {
    "static": "O(sqrt(M/m + 1) (m gap / tol^2 + log(M/m))) iterations",
    "relaxed": "O(sqrt(m max(m, M)) theta (1 + tau) gap / tol^2) iterations up to a logarithm",
}
_GAP = "where gap is the start's height above the infimum, which is assumed finite"


def guarantee(problem: Composite, solver: str, variant: str, settings: Settings) -> str:
    constraints = [each for each in problem.couplings if each.kind != "max"]
    if settings.tables:
        return f"{NO_BOUND}: R.AIPP as it was run for the thesis's tables has no proof."
    if doubt := _doubt(problem, solver, variant):
        return f"{NO_BOUND}: {doubt}."
    if solver == "CG":
        return f"O(max(m, M) gap / tol^2) iterations, {_GAP}."
    if solver == "AIP.AL":
        bound = "O((tol^-3 + tol^-2 feas_tol^-1/2) log(1/tol + 1/feas_tol)) iterations"
        slater = (
            ", if some interior point of dom h meets the constraints, the inequalities strictly (a Slater "
        )
        return bound + (f"{slater}point, which was not checked)." if constraints else ".")
    if constraints:
        cost = "tol^-2 (max_tol^-1/2 + 1/feas_tol)" if has_maxima(problem) else "1 / (tol^2 feas_tol)"
        assumed = "the constraints can be met"
        if problem.h.radius() == math.inf:
            assumed += " and the penalised objective is bounded below (neither was checked)"
        return f"O({cost}) iterations up to logarithms, if {assumed}."
    if has_maxima(problem):
        inexact = " and each inner maximisation is taken as exact" if problem.saddles else ""
        return f"O(tol^-2 max_tol^-1/2) iterations, if the objective is bounded below{inexact}."
    constants = problem.constants()
    if variant == "relaxed" and (settings.lam or constants.m <= 1e-8 * constants.M):
        rate = "sqrt((max(m, M) + r) r) theta (1 + tau) gap / tol^2 + sqrt(lam (max(m, M) + r))"
        return f"O({rate}) iterations up to a logarithm, with r = max(1/lam, 4 m), {_GAP}."
    if settings.lam or constants.m <= 1e-8 * constants.M:  # the default lam is then not a multiple of 1/m
        return f"O(sqrt(lam M + 1) (gap / (lam tol^2) + 1)) iterations up to a logarithm, {_GAP}."
    return f"{_AIPP[variant]}, {_GAP}."


def _doubt(problem: Composite, solver: str, variant: str) -> str:
    """The first assumption of the method's theorem that could not be shown."""
    if solver == "AIP.AL" and variant == "relaxed":
        return "the practical variant of AIP.AL has no proof"
    constraints = [each for each in problem.couplings if each.kind != "max"]
    for each in constraints:
        if each.kind == "lifted":
            return f"the theorem covers constraints, and not the lifted term {each.name}"
        if solver == "AIP.AL" and not (each.affine or each.convex()):
            return f"{each.name} could not be shown to be convex"
        if solver == "AIP.AL" and not each.outer.is_cone:
            return f"the theorem covers cones, and the set of {each.name} is not one"
    needs_compact = solver == "AIP.AL" or (constraints and variant == "relaxed")
    if needs_compact and problem.h.radius() == math.inf:
        return "the theorem needs dom h to be compact, which could not be shown"
    return ""
