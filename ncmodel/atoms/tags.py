"""Tags: the user's claims about a term, which the compiler checks."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DomainError, UsageError
from ncmodel.expressions.atom import Atom, Rearrangement, Values
from ncmodel.expressions.calls import atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.text import Written, text

TagName = Literal["smooth", "prox", "spectral"]


class Tag(Rearrangement):
    """Its argument, with a claim. `m` and `M` are declared bounds on the curvature of each entry."""

    def __init__(self, x: Expression, tag: TagName, m: float | None = None, M: float | None = None) -> None:
        self.tag, self.m, self.M = tag, m, M
        super().__init__([x], x.shape)

    def settings(self) -> Hashable:
        return self.tag, self.m, self.M

    def evaluate(self, *args: Array) -> Array:
        return args[0]

    def pullback(self, k: int, bar: Array, args: Values, saved: Any) -> Array:
        return bar


class Indicator(Atom):
    """Its arguments are the two sides of each constraint."""

    nonsmooth = True
    opaque = True

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.constraints = list(constraints)
        super().__init__([side for constraint in constraints for side in constraint.args], ())

    def settings(self) -> Hashable:
        return tuple(map(id, self.constraints))

    def evaluate_data(self, *args: Any) -> Any:
        violations = [constraint.violation() for constraint in self.constraints]
        if any(violation is None for violation in violations):
            return None
        # An answer meets its constraints only to a tolerance.
        return np.float64(0.0 if all(np.all(violation <= 1e-6) for violation in violations) else np.inf)


def declared_bound(name: str, bound: Any) -> float | None:
    if bound is not None and not (isinstance(bound, (int, float, np.number)) and bound >= 0):
        raise DomainError(f"A declared {name} is a number >= 0, not {text(bound)}.")
    return None if bound is None else float(bound)


@atom()
def smooth(e: Expression, m: float | None = None, M: float | None = None) -> Expression:
    """Says that e has a continuous gradient, and perhaps that its curvature lies in [-m, M]."""
    return Tag(e, "smooth", declared_bound("m", m), declared_bound("M", M))


@atom()
def prox(e: Expression) -> Expression:
    """Says that e is convex and goes into h, lifted if it must be."""
    return Tag(e, "prox")


@atom()
def spectral(e: Expression) -> Expression:
    """Says that e depends only on singular values or eigenvalues."""
    return Tag(e, "spectral")


@atom()
def indicator(constraints: Sequence[Constraint]) -> Expression:
    """Zero where the constraints hold, and infinite elsewhere: it puts them into h."""
    return Indicator(constraints)


def constraint(c: Constraint) -> Constraint:
    """Says that c stays in g, and is never absorbed into h."""
    if not isinstance(c, Constraint):
        raise UsageError(f"constraint tags one constraint, such as x >= 0, not {text(c)}.", c)
    tagged = copy.copy(c)
    tagged.tagged, tagged.written = c, Written("constraint", (c,), {})
    return tagged


ATOMS["constraint"] = constraint
