"""Membership of a cone, as an inequality. The dual is a list with a part for each argument, as in CVXPY."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import reshaped, stack, transpose
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.numpy_layout import broadcast_to, fixed
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import RowReduction
from ncmodel.expressions.calls import recorded
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense, read_real_array
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.shapes import as_axes, broadcast, described
from ncmodel.expressions.text import text
from ncmodel.proximal.curved_cones import CurvedCone, ExponentialCone, PowerCone


class Cone(Constraint):
    """The Lagrangian subtracts the product of each part of the dual with its argument."""

    multiplier: Array | None = None  # of the inequality
    normals: Array | None = None  # of the rows, if the compiler kept them in their cone

    def __init__(self, lhs: Expression, rhs: Expression | float) -> None:
        super().__init__("<=", lhs, rhs, warn=False)

    def parts(self, multiplier: Array) -> list[Array]:
        """The dual. The variables hold the answer by now."""
        raise NotImplementedError

    def set_normals(self, normals: Array) -> None:
        self.normals = normals

    def set_dual(self, dual: Any) -> None:
        parts = None if dual is None else [part[()] + 0.0 for part in self.parts(np.asarray(dual))]
        self.multiplier, self.dual_value, self.normals = dual, parts, None
        if isinstance(self.tagged, Cone):
            self.tagged.multiplier, self.tagged.dual_value = dual, parts


class SecondOrder(Cone):
    """norm(row) <= t. One entry is bounded from both sides instead, which keeps the sign of its dual."""

    def __init__(self, t: Expression, X: Expression, rows: Expression, by_column: bool) -> None:
        self.t, self.X, self.rows, self.by_column = t, X, rows, by_column
        count, self.columns = rows.shape
        if self.columns == 1:
            super().__init__(stack([rows[:, 0], -rows[:, 0]]), reshaped(t, (count,)))
        else:
            super().__init__(Norm(rows, t.shape), t)

    def violation(self) -> Any:
        excess = super().violation()
        return excess if excess is None or self.columns > 1 else excess.max(axis=0).reshape(self.t.shape)

    def parts(self, multiplier: Array) -> list[Array]:
        """At the apex, only the cone's own multiplier has the direction."""
        if self.columns == 1:
            multiplier, normals = multiplier.sum(axis=0), multiplier[0] - multiplier[1]
        elif self.normals is not None and self.normals.size == self.rows.size:
            normals = self.normals
        else:
            rows = dense(self.rows.value)
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            normals = multiplier.reshape(-1, 1) * rows / np.where(lengths > 0, lengths, 1.0)
        normals = normals.reshape(self.rows.shape)
        return [
            multiplier.reshape(self.t.shape),
            -(normals.T if self.by_column else normals).reshape(self.X.shape),
        ]


class ConeGap(Kink, RowReduction):
    """How much of a cone's axis each row needs to be in it. The rows take the rows of alpha in rotation."""

    def __init__(self, rows: Expression, shape: Shape, alpha: Array | None) -> None:
        self.alpha = alpha  # None for the exponential cone
        super().__init__(rows, shape)

    def settings(self) -> Hashable:
        return None if self.alpha is None else self.alpha.tobytes()

    def cone(self) -> CurvedCone:
        count, columns = self.args[0].shape
        return (
            ExponentialCone(count)
            if self.alpha is None
            else PowerCone(np.resize(self.alpha, (count, columns - 1)))
        )

    def reduce(self, rows: Array) -> Array:
        return -self.cone().depth(rows)

    def gradients(self, rows: Array, values: Array) -> Array:
        """The normal just outside the point where the row, moved along the axis, meets the cone."""
        cone, nudge = self.cone(), 1e-8 * (1 + np.abs(rows).max(axis=1, keepdims=True))
        normals = cone.prox((rows + (values - nudge) * cone.axis).ravel(), 1.0).subgradient.reshape(
            rows.shape
        )
        return np.asarray(-normals / (normals @ cone.axis)[:, None])


class Curved(Cone):
    """The entries along the last axis of `cells` lie in the exponential cone, or in a power cone."""

    def __init__(self, cells: Expression, alpha: Array | None = None) -> None:
        self.rows = reshaped(cells, (cells.size // cells.shape[-1], cells.shape[-1]))
        super().__init__(ConeGap(self.rows, cells.shape[:-1], alpha), 0.0)

    def parts(self, multiplier: Array) -> list[Array]:
        if self.normals is None or self.normals.size != self.rows.size:  # it has no variable
            return [np.zeros(self.shape)] * self.rows.shape[1]
        return list(-self.normals.T.reshape(-1, *self.shape))


def alike(name: str, *args: Expression) -> list[Expression]:
    shape = broadcast(name, args)
    if 0 in shape:
        raise ShapeError(f"{name} needs entries, and {described(args)} have none.", *args)
    return [broadcast_to(arg, shape) for arg in args]


def second_order_cone(t: Expression, X: Expression, axis: int = 0) -> Constraint:
    """norm(X) <= t; for a matrix, of each column (axis 0) or row (axis 1) and its entry of t."""
    by_column = X.ndim == 2 and as_axes(axis, X) == (0,)
    rows = transpose(X) if by_column else X if X.ndim == 2 else reshaped(X, (1, X.size))
    if X.ndim > 2 or t.ndim > 1 or t.size != len(rows) or not X.size or (X.ndim < 2 and axis != 0):
        raise ShapeError(
            f"SOC needs an entry of t for each vector along axis {axis}: {described([t, X])}.", t, X
        )
    return SecondOrder(t, X, rows, by_column)


def exponential_cone(x: Expression, y: Expression, z: Expression) -> Constraint:
    """y exp(x/y) <= z with y >= 0, entry by entry."""
    return Curved(stack(alike("ExpCone", x, y, z), -1))


def power_cone(x: Expression, y: Expression, z: Expression, alpha: Any) -> Constraint:
    """x**alpha y**(1 - alpha) >= abs(z) with x, y >= 0, entry by entry, for numbers 0 < alpha < 1."""
    x, y, z = alike("PowCone3D", x, y, z)
    share = read_real_array(fixed(alpha, "The alpha of PowCone3D"), "alpha")
    if share.size != 1 and share.shape != z.shape:
        raise ShapeError(f"PowCone3D has an alpha of shape {share.shape} for {described([z])}.", z)
    if not np.all((share > 0) & (share < 1)):
        raise DomainError(f"PowCone3D needs 0 < alpha < 1, not {text(share)}.", z)
    return Curved(stack([x, y, z], -1), np.column_stack([share.ravel(), 1 - share.ravel()]))


def cone(name: str, build: Any) -> Any:
    build.__name__ = build.__qualname__ = name
    return ATOMS.setdefault(name, recorded(name, build))


SOC = cone("SOC", second_order_cone)
ExpCone = cone("ExpCone", exponential_cone)
PowCone3D = cone("PowCone3D", power_cone)
