"""Whether a model, a constraint or a part is proved convex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncmodel.compiler.curvature import queries
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Condition, Model, Part
from ncmodel.proximal import OnEigenvalues, Separable, SupportFunction


@dataclass
class Convexity:
    """The verdict on a model, worked out when it is first called for."""

    model: Model
    domain: Domain
    known: bool | None = None

    def __call__(self) -> bool:
        if self.known is None:
            self.known = model_is_convex(self.model, self.domain)
        return self.known


def model_is_convex(model: Model, domain: Domain) -> bool:
    stated = [condition for condition in model.conditions if condition.source != "lifting"]
    if any(c.constraint.relation == "==" and c.body.degree > 1 and not c.absorbed for c in stated):
        return False
    return (
        all(inner.proved_concave for inner in model.inner_maxima)
        and queries.is_convex(model.objective, domain)
        and all(condition_is_convex(condition, domain) for condition in stated)
    )


def condition_is_convex(condition: Condition, domain: Domain) -> bool:
    if condition.body.degree <= 1 or (condition.absorbed and condition.body.is_smooth):
        return True
    if condition.constraint.is_semidefinite:
        return queries.is_matrix_convex(condition.body, domain)
    body = condition.body if condition.extreme is None else condition.extreme
    return condition.constraint.relation != "==" and queries.is_convex(body, domain)


def part_is_convex(part: Part, domain: Domain) -> bool:
    function, argument = part.function, part.argument
    if argument.degree <= 1:
        return True
    if part.condition is not None:
        if isinstance(function, OnEigenvalues):
            return queries.is_matrix_convex(argument, domain)
        if not isinstance(function, Separable):
            return condition_is_convex(part.condition, domain)
    return is_nondecreasing(part) and queries.is_convex(argument, domain)


def is_nondecreasing(part: Part) -> bool:
    function = part.function
    if isinstance(function, SupportFunction):
        return bool(np.all(function.set.bounds()[0] >= 0))
    return isinstance(function, Separable) and bool(
        np.all((function.lower == -np.inf) & (function.left >= 0))
    )
