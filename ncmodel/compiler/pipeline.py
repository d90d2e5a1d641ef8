"""The compiler's steps in order, and what is kept from one solve to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.atoms.spectral import SingularValues
from ncmodel.compiler.batching import batch, collector_paused
from ncmodel.compiler.classify import Classifier, Source
from ncmodel.compiler.dispatch import SPECTRAL, dispatch
from ncmodel.compiler.general import General
from ncmodel.compiler.kernels.memo import Memo
from ncmodel.compiler.lowered import Lowered
from ncmodel.compiler.model import Model
from ncmodel.compiler.plan import Plan
from ncmodel.compiler.tags import check_own_functions, check_tags
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Parameter


class Compiler:
    """For one problem. When parameters change, only what depends on them is resolved again."""

    def __init__(self, objective: Expression, sign: float, constraints: Sequence[Constraint]) -> None:
        self.constraints = list(constraints)
        with collector_paused():
            batched, conditions = batch(objective, list(dict.fromkeys(constraints)))
            self.source = Source(batched, sign, conditions)
        reached = walk(self.source.roots, lambda node: not node.has_parameters)
        self.parameters = [node for node in reached if isinstance(node, Parameter)]
        self.has_singular_values = any(isinstance(node, SingularValues) for node in self.source.nodes)
        self.memo = Memo()
        self.values: list[Any] = []
        self.lowered: dict[bool, Lowered] = {}  # by whether the spectral form was allowed

    def compile(self, solver: str | None, variant: str) -> tuple[Plan, Lowered]:
        values = [parameter.value for parameter in self.parameters]
        if len(values) != len(self.values) or not all(map(equal_values, values, self.values)):
            self.lowered.clear()
        spectral = self.has_singular_values and (solver is None or solver in SPECTRAL)
        if spectral not in self.lowered:
            self.lowered[spectral] = self.lower(spectral)
            self.values = [value.copy() for value in values]
        lowered = self.lowered[spectral]
        chosen, reasons = dispatch(solver, variant, lowered.features)
        if variant != "fast":
            lowered.method(chosen, variant).parameters(lowered.problem)  # raises if a bound is infinite
        return Plan(lowered, chosen, variant, reasons, self.constraints), lowered

    def lower(self, spectral: bool) -> Lowered:
        with np.errstate(all="ignore"), collector_paused():
            model = Classifier(self.source).model
            lowered = (recognise_spectral(model) if spectral else None) or General(model, self.memo)
            check_tags(model, lowered.domain)
            if any(hasattr(node, "verify") for node in self.source.nodes):
                check_own_functions(lowered)
        return lowered


def recognise_spectral(model: Model) -> Lowered | None:
    from ncmodel.compiler.spectral import recognise

    return recognise(model)


def equal_values(a: Any, b: Any) -> bool:
    if isinstance(a, (np.ndarray, np.generic)):
        return np.array_equal(a, b)
    return a is not None and type(a) is type(b) and not (a != b).nnz
