"""A model's size and kind, in the words of any textbook."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.fit import as_fit
from ncmodel.compiler.model.records import Model
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.text import text

NAMED_VARIABLES = 5


def counted(count: int, one: str, several: str = "") -> str:
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def joined(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def size(model: Model, stated: Sequence[Constraint]) -> str:
    """Constraints are counted entry by entry."""
    variables = [variable for variable in model.variables if variable not in model.auxiliaries]
    names = [text(variable, 20) for variable in variables[:NAMED_VARIABLES]]
    names += [f"{len(variables) - NAMED_VARIABLES:,} more"] * (len(variables) > NAMED_VARIABLES)
    unknowns = counted(sum(variable.size for variable in variables), "unknown")
    counts: Counter[str] = Counter()
    for constraint in stated:
        kind = "matrix inequality" if constraint.is_semidefinite else "inequality"
        entries = 1 if constraint.is_semidefinite else math.prod(constraint.shape)
        counts["equality" if constraint.relation == "==" else kind] += entries
    parts = [counted(count, kind, kind[:-1] + "ies") for kind, count in sorted(counts.items())]
    declared = [c for c in model.conditions if c.source == "declaration"]
    if bounds := sum(c.body.size for c in declared if not c.constraint.is_semidefinite):
        parts.append(counted(bounds, "bound"))
    if definite := sum(c.constraint.is_semidefinite for c in declared):
        parts.append(counted(definite, "semidefinite variable"))
    return f"{unknowns}{f' ({joined(names)})' * bool(names)}, with {joined(parts) or 'no constraints'}."


def kind(lowered: Lowered) -> str:
    if lowered.is_convex():
        return f"{_family(lowered)}. It is convex, so an answer that converges is a global optimum."
    return (
        f"{_family(lowered)}. It is not proved convex, so the answer may be a local one; "
        "several starts look for others."
    )


def _family(lowered: Lowered) -> str:
    model, features = lowered.model, lowered.features
    bodies = [c.body for c in model.conditions if c.source != "lifting"]
    is_matrix = any(c.constraint.is_semidefinite for c in model.conditions)
    is_linear = all(body.degree <= 1 for body in bodies)
    degree = model.objective.degree
    if features.spectral:
        return "A problem in the singular values of a matrix, such as a low-rank fit"
    if is_linear and degree <= 1:
        return "A semidefinite program" if is_matrix else "A linear program"
    fit = as_fit(model.objective)
    if fit.squares and not fit.others:
        is_affine = all(each.residuals.degree <= 1 for each in fit.squares)
        objective = f"A {'linear' if is_affine else 'nonlinear'} least-squares problem"
    elif is_linear and degree == 2 and not is_matrix:
        return "A quadratic program"
    elif features.maximum:
        objective = "A min-max problem"
    elif not model.objective.is_smooth:
        objective = "A nonsmooth objective"
    else:
        shape = {0: "constant", 1: "linear", 2: "quadratic"}.get(int(min(degree, 3)), "smooth nonlinear")
        objective = f"A {shape} objective"
    if bodies and not is_matrix and all(c.source == "declaration" for c in model.conditions):
        return f"{objective} with bounds"
    constraints = ["linear" if is_linear else "nonlinear", *["semidefinite"] * is_matrix]
    return (
        f"{objective} with {joined(constraints[is_linear and is_matrix :])} constraints"
        if bodies
        else objective
    )
