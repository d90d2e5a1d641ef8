"""A model with many branches, as the plan and the result see it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ncmodel.compiler.curvature import Bound
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.records import Model
from ncmodel.expressions.leaves import Variable
from ncmodel.solvers.state import Iterate, Method


@dataclass(slots=True, kw_only=True)
class Found(Iterate):
    """An iterate of one branch. `choice` is plain data, from which another process can build that branch."""

    choice: Any
    inner: Iterate

    @classmethod
    def on(cls, choice: Any, inner: Iterate) -> Found:
        return cls(
            **{each.name: getattr(inner, each.name) for each in fields(Iterate)}, choice=choice, inner=inner
        )


class Branching(Lowered):
    """The plan describes the branch `shown`. An iterate that names no branch belongs to that one."""

    def __init__(self, model: Model, shown: Lowered) -> None:
        self.model, self.shown = model, shown
        self.problem, self.features = shown.problem, shown.features
        self.domain, self.signature = shown.domain, shown.signature

    @abstractmethod
    def branch(self, choice: Any) -> Lowered: ...

    def located(self, iterate: Iterate) -> tuple[Lowered, Iterate]:
        return (
            (self.branch(iterate.choice), iterate.inner)
            if isinstance(iterate, Found)
            else (self.shown, iterate)
        )

    def method(self, solver: str, variant: str) -> Method:
        return self.shown.method(solver, variant)

    def start(self, values: Mapping[Variable, Any], rng: np.random.Generator, scatter: bool) -> Any:
        return self.shown.start(values, rng, scatter)

    def point(self, iterate: Iterate) -> dict[Variable, Any]:
        form, inner = self.located(iterate)
        return {variable: np.zeros(variable.shape) for variable in self.model.auxiliaries} | form.point(inner)

    def total_bound(self) -> Bound:
        return self.shown.total_bound()

    def admits(self, x: Any) -> bool:
        return self.shown.admits(x)

    def parameters(self, solver: str, variant: str) -> dict[str, float]:
        return self.shown.parameters(solver, variant)
