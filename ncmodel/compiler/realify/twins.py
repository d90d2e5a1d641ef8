"""The real model's constraints and maxima, which hand their duals on to the user's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.maxima import MaxOver
from ncmodel.compiler.realify.operators import as_complex
from ncmodel.compiler.realify.splits import Split
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.realness import ROUNDING, Probes

Restore = Callable[[Array], Array]


class RealConstraint(Constraint):
    """It prints as the user's constraint, `origin`, does."""

    def __init__(self, stated: Constraint, lhs: Expression, rhs: Expression, restore: Restore | None) -> None:
        self.__dict__.update(stated.__dict__, lhs=lhs, rhs=rhs, dual_value=None)
        self.shape = np.broadcast_shapes(lhs.shape, rhs.shape)
        self.origin, self.restore = stated, restore

    def set_dual(self, dual: Any) -> None:
        self.dual_value = dual
        if dual is not None and self.restore is not None:
            dual = self.restore(np.asarray(dual)).reshape(self.origin.shape)[()]
        self.origin.set_dual(dual)

    def set_normals(self, normals: Array) -> None:
        self.origin.set_normals(normals)


def equality(stated: Constraint, lhs: Split, rhs: Split, probes: Probes) -> RealConstraint:
    """An equation for each part, unless it is 0 == 0, as for the imaginary part of a Hermitian diagonal."""
    shape, rounding = stated.shape, ROUNDING * (not probes.conjugated.isdisjoint(stated.args))
    no_real = np.broadcast_to(probes.is_imaginary(stated.lhs) & probes.is_imaginary(stated.rhs), shape)
    no_imag = np.broadcast_to(
        probes.is_real(stated.lhs, rounding) & probes.is_real(stated.rhs, rounding), shape
    )
    if no_imag.all():
        return RealConstraint(stated, lhs.part(0), rhs.part(0), lambda dual: dual + 0j)
    if no_real.all():
        return RealConstraint(stated, lhs.part(1), rhs.part(1), lambda dual: 1j * dual)
    sides = [side.expanded(shape).flat for side in (lhs, rhs)]
    kept = ~np.stack([no_real & ~no_imag, no_imag], -1).ravel()

    def restore(dual: Array) -> Array:
        whole = np.zeros(kept.size)
        whole[kept] = dual
        return as_complex(whole)

    left, right = sides if kept.all() else (side[kept] for side in sides)
    return RealConstraint(stated, left, right, restore)


def from_embedding(dual: Array) -> Array:
    """The adjoint of the embedding."""
    n = len(dual) // 2
    whole: Array = dual[:n, :n] + dual[n:, n:] + 1j * (dual[n:, :n] - dual[:n, n:])
    return whole


def from_doubled(dual: Array) -> Array:
    each_once: Array = dual[::2] + dual[1::2]
    return each_once


class RealMaxOver(MaxOver):
    def __init__(
        self, stated: MaxOver, y: Variable, phi: Expression, constraints: Sequence[Constraint]
    ) -> None:
        super().__init__(y, phi, constraints)
        self.stated, self.written = stated, stated.written

    def set_maximizer(self, y: Array | None) -> None:
        super().set_maximizer(y)
        self.stated.dual_value = self.stated.y.value
