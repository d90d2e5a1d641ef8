"""Choose the method, with a reason for it and for each one that cannot take the model."""

from __future__ import annotations

import difflib
from typing import Any

from ncmodel.compiler.lower.form import Features
from ncmodel.errors import SolverError

SPECTRAL = ("AICG", "D.AICG")
SOLVERS = ("AIPP", "AIP.QP", "AIP.AL", "AIPP.S", "AIP.QP.S", "AIP.AL.S", *SPECTRAL, "CG")
VARIANTS = ("fast", "static", "relaxed")
ENGINES = ("quasi-newton", "newton", "interior", "splitting", "proximal-gradient", "factored", "acg")

VARIANT_MEANINGS = {
    "fast": "the thesis's problem form and certificate, around other engines than its algorithms",
    "static": "the thesis's algorithm, with steps fixed by the bounds",
    "relaxed": "the thesis's adaptive algorithm",
}


def default_variant(solver: str | None) -> str:
    return "static" if solver == "CG" else "fast"


def known_name(kind: str, name: Any, known: tuple[str, ...]) -> str:
    by_case = {each.lower(): each for each in known}
    if isinstance(name, str) and name.lower() in by_case:
        return by_case[name.lower()]
    close = difflib.get_close_matches(str(name).lower(), by_case, 1)
    hint = f"Did you mean {by_case[close[0]]!r}? " if close else ""
    raise SolverError(f"Unknown {kind} {name!r}. {hint}The {kind}s are {', '.join(known)}.")


def obstacle(solver: str, variant: str, has: Features) -> str:
    """Why the solver cannot take the model; empty if it can."""
    if solver in SPECTRAL:
        if not has.spectral:
            return "the model is not f1(X) + f2(sigma(X)) + h(sigma(X)) within a Frobenius ball"
        return (
            "it needs a bounded domain"
            if solver == "D.AICG" and variant != "fast" and not has.bounded
            else ""
        )
    if solver == "AIP.AL.S" and variant != "fast":
        return "it has only the fast variant"
    if solver == "CG" and variant != "static":
        return "it has only the static variant"
    if has.maximum and not solver.endswith(".S"):
        return f"it cannot take the max term {has.maximum}"
    if solver.startswith("AIP.AL") or (solver == "AIP.QP.S" and variant == "fast"):
        return ""
    if has.nonlinear:
        return f"it cannot take the nonlinear constraint {has.nonlinear}"
    if has.lifted and solver != "AIP.QP.S":
        return f"it cannot take the lifted term {has.lifted}"
    if has.linear and solver.startswith(("AIPP", "CG")):
        return f"it cannot take the constraint {has.linear}, which is not absorbed"
    return ""


def default(variant: str, has: Features) -> tuple[str, str]:
    constrained = has.linear or has.nonlinear or has.lifted
    if has.spectral:
        if variant == "fast" or has.bounded:
            return "D.AICG", "the model is f1(X) + f2(sigma(X)) + h(sigma(X)): one decomposition a step"
        return "AICG", "the model is f1(X) + f2(sigma(X)) + h(sigma(X)), and dom h is unbounded"
    if has.maximum and not constrained:
        return "AIPP.S", "a max term is left beside f + h, and is smoothed"
    if has.maximum:
        solver = "AIP.AL.S" if variant == "fast" else "AIP.QP.S"
        return solver, "a max term is left together with constraints or lifted terms"
    if has.nonlinear or has.lifted:
        return "AIP.AL", f"{'a nonlinear constraint' if has.nonlinear else 'a lifted term'} needs multipliers"
    if not has.linear:
        return "AIPP", "only f + h is left"
    if variant != "fast" and (has.not_a_cone or not has.bounded):
        lacking = f"the set of {has.not_a_cone} is not a cone" if has.not_a_cone else "dom h is unbounded"
        return "AIP.QP", f"the constraints are linear, and {lacking}, which AIP.AL's bound does not allow"
    return "AIP.AL", "linear constraints are left, and multipliers keep the penalty small"


def dispatch(
    requested: str | None, variant: str, has: Features, has_singular_values: bool
) -> tuple[str, list[str]]:
    usual, reason = default(variant, has)
    solver = requested or usual
    if blocked := obstacle(solver, variant, has):
        remedy = f"use {usual}" if not obstacle(usual, variant, has) else "use variant='fast'"
        if solver == "CG" and not obstacle(solver, "static", has):
            remedy = "leave the variant out"
        raise SolverError(f"{solver} ({variant}) cannot solve this model: {blocked}. Instead, {remedy}.")
    reasons = [f"{solver}: {reason}." if solver == usual else f"{solver}: requested, in place of {usual}."]
    reasons.append(f"The {variant} variant is {VARIANT_MEANINGS[variant]}.")
    passed_over: dict[str, list[str]] = {}
    for other in SOLVERS[:-1]:  # CG is never a candidate, only a request
        if (has_singular_values or other not in SPECTRAL) and (why := obstacle(other, variant, has)):
            passed_over.setdefault(why, []).append(other)
    return solver, reasons + [f"Not {', '.join(names)}: {why}." for why, names in passed_over.items()]
