"""A model in the form that one family of methods takes, with the ways in and out."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.compiler import curvature
from ncmodel.compiler.curvature import Bound, assumptions
from ncmodel.compiler.curvature.verdict import Convexity
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.records import Model
from ncmodel.errors import DomainError
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.solvers.state import NO_BOUND, Iterate, Method, Run


@dataclass(frozen=True)
class Features:
    """What is left beside f + h. Each text names the first such term or constraint, and is empty if none."""

    linear: str = ""
    nonlinear: str = ""
    lifted: str = ""
    maximum: str = ""
    not_a_cone: str = ""
    bounded: bool = False  # dom h is
    spectral: bool = False  # f1(X) + f2(sigma(X)) + h(sigma(X))


class Lowered(ABC):
    """By the end of `__init__`, each part of the model is marked absorbed or not, and the steps are noted."""

    model: Model
    problem: Any  # what the methods take
    features: Features
    domain: Domain
    signature: Any  # equal for two models when a method's memory of one suits the other

    @abstractmethod
    def method(self, solver: str, variant: str) -> Method: ...

    @abstractmethod
    def start(self, values: Mapping[Variable, Any], rng: np.random.Generator, scatter: bool) -> Any:
        """A start from the values given (dense or `LowRank`); with `scatter`, a random one around them."""

    @abstractmethod
    def point(self, iterate: Iterate) -> dict[Variable, Any]:
        """Each variable's value, dense or `LowRank`."""

    @abstractmethod
    def report(self, iterate: Iterate) -> None:
        """Pass each part its multiplier, and each inner maximum its maximiser."""

    @abstractmethod
    def total_bound(self) -> Bound:
        """(m, M) of all that is not in h."""

    def admits(self, x: Any) -> bool:
        """Whether the point is known to lie inside every atom's domain."""
        return False

    @cached_property
    def convexity(self) -> Convexity:
        return Convexity(self.model, self.domain)

    def is_convex(self) -> bool:
        return self.convexity()

    def guarantee(self, solver: str, variant: str, options: Mapping[str, Any]) -> str:
        promise = self.method(solver, variant).guarantee(self.problem, options)
        return f"{promise} {self.caveats(solver, variant, options)}".strip()

    def caveats(self, solver: str, variant: str, options: Mapping[str, Any]) -> str:
        """Each assumption that was not proved, for the guarantee and for the result's message."""
        found = [
            f"It is assumed, and not proved, that {claim}; if not, the value may be wrong."
            for claim in assumptions.of_the_value(self.model)
        ]
        if variant != "fast":
            method, claims = self.method(solver, variant), self._assumed_by_bounds
            if (own := method.assumes(options)) and not method.guarantee(self.problem, options).startswith(
                NO_BOUND
            ):
                claims = claims + own
            if claims:
                found.append(f"The method's theory assumes, unproved, that {', and that '.join(claims)}.")
        return " ".join(found)

    @cached_property
    def _assumed_by_bounds(self) -> list[str]:
        return assumptions.of_the_bounds(self.model, self.domain)

    def bound(self, smooth: Expression) -> Bound:
        return curvature.bound(smooth, self.domain)

    def parameters(self, solver: str, variant: str) -> dict[str, float]:
        method = self.method(solver, variant)
        found = method.parameters(self.problem)
        with contextlib.suppress(DomainError), np.errstate(all="ignore"):  # a solve will name the cause
            found |= (
                method.first_values(Run(self.problem, self.first_start())) if self.model.variables else {}
            )
        return found

    def first_start(self) -> Any:
        """From the values that the user assigned."""
        given = {variable: variable.start for variable in self.model.variables if variable.start is not None}
        return self.start(given, np.random.default_rng(0), False)
