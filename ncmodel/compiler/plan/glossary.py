"""The thesis's names and symbols, each in plain words."""

from __future__ import annotations

import re

METHODS = {
    "AIPP": "inexact proximal point steps on f + h",
    "AIP.QP": "AIPP with a growing quadratic penalty on the kept constraints",
    "AIP.AL": "an augmented Lagrangian, with a multiplier for each kept constraint and lifted term",
    "AIPP.S": "AIPP on smoothed max terms",
    "AIP.QP.S": "AIP.QP on smoothed max terms",
    "AIP.AL.S": "AIP.AL with multipliers for the max terms too",
    "AICG": "proximal gradient steps on the singular values of one matrix",
    "D.AICG": "accelerated proximal gradient steps on the singular values of one matrix",
    "CG": "proximal gradient steps of a fixed length on f + h",
}

_WORDS = {
    "f, h": "The smooth terms make up f. The convex terms and sets that have a cheap prox make up h.",
    "prox": "The minimiser of h plus half the squared distance to a point; for a set, the projection.",
    "m, M": "The eigenvalues of the Hessian lie in [-m, M] wherever h is finite, so m = 0 means convex.",
    "tag": "How a term is taken: smooth by its gradient, prox by its prox, max by smoothing, and spectral "
    "through singular values or eigenvalues.",
    "basis": "Where m and M come from: proved by rule, computed from the data, declared by you, or none.",
    "absorbed": "Part of h, so that its prox takes care of it exactly.",
    "kept": "A constraint outside h, which a multiplier or a penalty enforces to within feas_tol.",
    "lifted": "A nonsmooth term outside h, which gets a variable or a multiplier of its own.",
    "dom h": "The points where h is finite: those that meet the absorbed constraints.",
    "f1, f2": "The smooth terms in the matrix X, and those in its singular values, sigma(X).",
    "ACG": "Accelerated composite gradient steps, which solve each proximal subproblem.",
    "certificate": "The residuals of the optimality conditions, checked against tol and feas_tol.",
}

_PARAMETERS = {
    "m": "the lower curvature that the method assumes",
    "M": "the upper curvature that the method assumes",
    "m1": "the lower curvature of f1",
    "M1": "the upper curvature of f1",
    "m2": "the lower curvature of f2",
    "M2": "the upper curvature of f2",
    "lam": "the length of the first prox step",
    "step": "the length of each gradient step",
    "sigma": "the relative error allowed in a prox step",
    "tau": "the relative error allowed in a prox step",
    "theta": "the tolerance of the test that accepts a prox step",
    "penalty": "the first weight on the squared violation of the constraints",
    "B0": "a bound on the norm of the kept constraints' functions",
    "B1": "a bound on the norm of their Jacobian",
    "Lg": "the Lipschitz constant of that Jacobian; 0 if they are linear",
    "Lx": "the Lipschitz constant in x of a max term's gradient",
    "Ly": "its Lipschitz constant in y, over which the maximum is taken",
    "diameter": "of the set of y",
    "xi": "the smoothing parameter; a larger one smooths less",
    "xi_max": "the most that xi may become",
}


def meaning(parameter: str, solver: str) -> str:
    if parameter == "xi" and solver.endswith("AICG"):
        return "the first curvature moved from f1 to f2"
    return _PARAMETERS.get(parameter, "")


def words_in(plan: str) -> list[tuple[str, str]]:
    """Those that the plan's text uses."""
    plan += " f, h, prox"  # the others are explained by these
    used = ((word, re.escape(word.split(",")[0])) for word in _WORDS)
    return [(word, _WORDS[word]) for word, first in used if re.search(rf"(?i)\b{first}(\b|_)", plan)]
