"""The model between the steps of the compiler: smooth terms, and prox-friendly functions of smooth maps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.tags import Tag, TagName
from ncmodel.compiler.model.domain import Domain
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction

Report = Callable[[Array], None]


def ignore(multiplier: Array) -> None:
    """The report of a multiplier that nobody reads."""


@dataclass(eq=False)
class Term:
    """coefficient * source: one term of the objective as the user wrote it, to be minimised."""

    coefficient: float
    source: Expression
    claim: TagName | None = None

    @cached_property
    def text(self) -> str:
        if self.coefficient == 1:
            return text(self.source)
        return text(-self.source if self.coefficient == -1 else self.coefficient * self.source)


@dataclass(eq=False)
class Smooth:
    """A scalar with a gradient: a term, or what is left of it without its nonsmooth parts."""

    expression: Expression
    term: Term
    whole: bool = True

    @property
    def text(self) -> str:
        return self.term.text if self.whole else f"smooth part of {self.term.text}"


@dataclass(eq=False)
class Part:
    """function(argument), for a smooth argument. `report` takes a subgradient of the function at the answer.

    A part ends up absorbed into h, or as a coupling. A constraint is a part whose function is an indicator.
    """

    kind: Literal["constraint", "penalty", "max"]
    function: ProxFunction
    argument: Expression
    text: str
    report: Report = ignore
    term: Term | None = None
    condition: Condition | None = None
    absorbed: bool = False


@dataclass(eq=False)
class Condition:
    """A constraint of the user's, of a variable's declaration, or of the compiler's: `body` <= or == 0."""

    constraint: Constraint
    body: Expression
    source: Literal["constraint", "indicator", "declaration", "lifting", "support"] = "constraint"
    finite: Array | None = None  # a mask of the entries that `body` has, where some bounds are infinite
    extreme: Expression | None = None  # max(body), where the body is a spectrum
    dual: Array | None = None
    parts: list[Part] = field(default_factory=list)

    @cached_property
    def text(self) -> str:
        return text(self.constraint)

    @property
    def absorbed(self) -> bool:
        return all(part.absorbed for part in self.parts)

    def add_dual(self, multiplier: Array) -> None:
        share = np.reshape(multiplier, self.body.shape)
        self.dual = share.copy() if self.dual is None else self.dual + share

    def take_dual(self) -> Array:
        """All that was reported, in the constraint's shape."""
        dual, self.dual = np.zeros(self.body.shape) if self.dual is None else self.dual, None
        if self.finite is None:
            return dual
        full = np.zeros(self.finite.shape)
        full[self.finite] = dual
        return full


@dataclass(eq=False)
class InnerMaximum:
    """The maximum of phi over y in `choices`, which takes an inner solve."""

    node: MaxOver
    phi: Expression
    choices: ProxFunction
    domain: Domain  # of y
    term: Term | None = None
    proved_concave: bool = False

    def weighted(self, weight: float, term: Term) -> InnerMaximum:
        return replace(self, phi=self.phi if weight == 1 else weight * self.phi, term=term)


@dataclass
class Model:
    variables: list[Variable]  # the user's, then the auxiliary ones
    objective: Expression  # resolved, to be minimised, and before any splitting or lifting
    terms: list[Term] = field(default_factory=list)
    smooth: list[Smooth] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    inner_maxima: list[InnerMaximum] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    auxiliaries: dict[Variable, Expression | None] = field(default_factory=dict)  # each with its start
    tags: list[tuple[Tag, Expression]] = field(default_factory=list)  # each with its resolved form
    steps: list[str] = field(default_factory=list)
    contradiction: str = ""  # a constraint with no variable that does not hold

    def add_auxiliary(self, shape: tuple[int, ...], start: Expression | None) -> Variable:
        variable = Variable(shape, f"aux{len(self.auxiliaries) + 1}")
        self.auxiliaries[variable] = start
        self.variables.append(variable)
        return variable

    @property
    def kept(self) -> list[Part]:
        return [part for part in self.parts if not part.absorbed]


def listed(names: list[str]) -> str:
    return "; ".join(names[:6]) + (f"; and {len(names) - 6} more" if len(names) > 6 else "")
