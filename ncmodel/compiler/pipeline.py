"""The compiler's steps in order, and what is kept from one solve to the next."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ncmodel.atoms.inverses import MatrixFrac
from ncmodel.atoms.spectral import SingularValues
from ncmodel.compiler.absorb import absorb
from ncmodel.compiler.branch.fractions import closable
from ncmodel.compiler.branch.piecewise import Piecewise, switches_of
from ncmodel.compiler.branch.sites import exposed, sites_of
from ncmodel.compiler.branch.sparse import Sparse
from ncmodel.compiler.classify import classify
from ncmodel.compiler.classify.stated import Stated, as_stated, plain_bounds
from ncmodel.compiler.dispatch import SPECTRAL, dispatch
from ncmodel.compiler.lookahead import LOOKAHEAD
from ncmodel.compiler.lower import lower
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.model.records import Model
from ncmodel.compiler.plan import Plan
from ncmodel.compiler.resolve import resolve
from ncmodel.compiler.resolve.alignment import LabelCheck
from ncmodel.compiler.resolve.batching import collector_paused
from ncmodel.compiler.resolve.source import Source
from ncmodel.compiler.verify import verify
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import is_operator
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Parameter

if TYPE_CHECKING:
    from ncmodel.compiler.realify import RealModel


def run_steps(source: Source, memo: Memo, try_spectral: bool, needs_bounds: bool) -> Lowered:
    resolved = resolve(source)

    def compiled(stated: Stated) -> Lowered:
        model = classify(source, resolved, LOOKAHEAD, stated)
        if switches := switches_of(model):
            return Piecewise(model, switches, memo, needs_bounds)
        lowered = as_spectral(model) if try_spectral else None
        return lower(model, absorb(model), memo) if lowered is None else lowered

    stated = exposed(as_stated(source, resolved, needs_bounds))
    sites = sites_of(stated, cache(partial(plain_bounds, stated.variables, stated.conditions, LOOKAHEAD)))
    lowered = Sparse(stated, sites, resolved, compiled) if sites else compiled(stated)
    verify(source, lowered)
    if not needs_bounds and any(isinstance(node, MatrixFrac) for node in source.nodes):
        return closable(lowered, as_stated(source, resolved, needs_bounds), compiled)
    return lowered


def as_real_model(objective: Expression, sign: float, constraints: Sequence[Constraint]) -> RealModel | None:
    """The step before the others, taken once for each problem; None if the model is real already."""
    if not (objective.has_complex or any(c.lhs.has_complex or c.rhs.has_complex for c in constraints)):
        return None
    from ncmodel.compiler.realify import RealModel  # few models are complex

    return RealModel(objective, sign, constraints)


def as_spectral(model: Model) -> Lowered | None:
    from ncmodel.compiler.lower.spectral import recognise  # few models need the spectral methods

    return recognise(model)


class Compiler:
    """For one problem. When parameters change, only what depends on them is resolved again."""

    def __init__(self, objective: Expression, sign: float, constraints: Sequence[Constraint]) -> None:
        self.check_labels = LabelCheck(objective, constraints)
        with collector_paused():
            self.real = as_real_model(objective, sign, constraints)
            if self.real is not None:
                objective, constraints = self.real.objective, self.real.constraints
            self.source = Source(objective, sign, constraints)
        self.constraints = list(constraints)
        reached = walk(self.source.roots, lambda node: not node.has_parameters)
        self.parameters = [node for node in reached if isinstance(node, Parameter)]
        self.has_singular_values = any(isinstance(node, SingularValues) for node in self.source.nodes)
        self.memo = Memo()
        self.values: list[Any] = []
        self.lowered: dict[tuple[bool, bool], Lowered] = {}  # by the last two arguments of run_steps

    def compile(self, solver: str | None, variant: str) -> tuple[Plan, Lowered]:
        self.check_labels(self.parameters)
        if self.real is not None:
            self.real.refresh()
        values = [parameter.value for parameter in self.parameters]
        if len(values) != len(self.values) or not all(map(equal_values, values, self.values)):
            self.lowered.clear()
        spectral = self.has_singular_values and (solver is None or solver in SPECTRAL)
        key = spectral, variant != "fast" and not all(root.is_smooth for root in self.source.roots)
        if key not in self.lowered:
            with np.errstate(all="ignore"), collector_paused():
                self.lowered[key] = run_steps(self.source, self.memo, *key)
            if self.real is not None:
                self.lowered[key].model.steps[:0] = self.real.steps()
            self.values = [value.copy() if hasattr(value, "copy") else value for value in values]
        lowered = self.lowered[key]
        chosen, reasons = dispatch(solver, variant, lowered.features, self.has_singular_values)
        if variant != "fast":
            lowered.method(chosen, variant).parameters(lowered.problem)  # raises if a bound is infinite
        return Plan(lowered, chosen, variant, reasons, self.constraints), lowered


def equal_values(a: Any, b: Any) -> bool:
    if isinstance(a, (np.ndarray, np.generic)):
        return np.array_equal(a, b)
    if is_operator(a):
        return a is b
    return a is not None and type(a) is type(b) and not (a != b).nnz
