"""Membership of a cone, as an inequality. The dual is a list with a part for each argument, as in CVXPY."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import rel_entr
from ncmodel.atoms.layout import reshaped, stack, transpose
from ncmodel.atoms.means import GeoMean
from ncmodel.atoms.norms import Norm
from ncmodel.atoms.numpy_layout import broadcast_to, fixed
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.atom import recorded
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense, read_real_array
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.registry import ATOMS
from ncmodel.expressions.shapes import as_axes, broadcast, described
from ncmodel.expressions.text import text


class Cone(Constraint):
    """The Lagrangian subtracts the product of each part of the dual with its argument."""

    multiplier: Array | None = None  # of the inequality

    def __init__(self, lhs: Expression, rhs: Expression, nonnegative: Sequence[Expression] = ()) -> None:
        super().__init__("<=", lhs, rhs, warn=False)
        self.implied = tuple(Constraint(">=", x, 0.0) for x in nonnegative)

    def parts(self, multiplier: Array) -> list[Array]:
        """The dual, from the inequality's multiplier. The variables and `implied` hold their answers."""
        raise NotImplementedError

    def set_dual(self, dual: Any) -> None:
        with np.errstate(all="ignore"):
            parts = None if dual is None else [part[()] + 0.0 for part in self.parts(np.asarray(dual))]
        self.multiplier, self.dual_value = dual, parts
        if isinstance(self.tagged, Cone):
            self.tagged.multiplier, self.tagged.dual_value = dual, parts

    def excess(self) -> Array | None:
        """Of each cone; not finite where an argument is outside the domain."""
        return super().violation()  # type: ignore[no-any-return]

    def violation(self) -> Any:
        """For each cone, by how much its inequality fails, or else how far an argument is below 0."""
        if (worst := self.excess()) is None:
            return None
        for bound in self.implied:
            below = bound.violation().reshape(*np.shape(worst), -1).max(axis=-1)
            worst = np.where(below > 0, below, worst)
        return worst[()]


def value_of(x: Expression) -> Array:
    return dense(x.value)


def dual_of(bound: Constraint) -> Any:
    return 0.0 if bound.dual_value is None else bound.dual_value


def times(multiplier: Array, slope: Array) -> Array:
    """An inequality that is not active may have no slope."""
    return np.where(multiplier == 0, 0.0, multiplier * slope)


class SecondOrder(Cone):
    """norm(row) <= t. One entry is bounded from both sides instead, which keeps the sign of its dual."""

    normals: Array | None = None

    def __init__(self, t: Expression, X: Expression, rows: Expression, by_column: bool) -> None:
        self.t, self.X, self.rows, self.by_column = t, X, rows, by_column
        count, self.columns = rows.shape
        if self.columns == 1:
            super().__init__(stack([rows[:, 0], -rows[:, 0]]), reshaped(t, (count,)))
        else:
            super().__init__(Norm(rows, t.shape), t)

    def excess(self) -> Array | None:
        excess = super().excess()
        return excess if excess is None or self.columns > 1 else excess.max(axis=0).reshape(self.t.shape)

    def set_normals(self, normals: Array) -> None:
        self.normals = normals

    def parts(self, multiplier: Array) -> list[Array]:
        """At the apex, only the cone's own multiplier has the direction."""
        if self.columns == 1:
            multiplier, normals = multiplier.sum(axis=0), multiplier[0] - multiplier[1]
        elif self.normals is not None and self.normals.size == self.rows.size:
            normals = self.normals
        else:
            rows = value_of(self.rows)
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            normals = multiplier.reshape(-1, 1) * rows / np.where(lengths > 0, lengths, 1.0)
        normals, self.normals = normals.reshape(self.rows.shape), None
        return [
            multiplier.reshape(self.t.shape),
            -(normals.T if self.by_column else normals).reshape(self.X.shape),
        ]


class Exponential(Cone):
    """y exp(x / y) <= z, as y log(y / z) <= -x."""

    def __init__(self, x: Expression, y: Expression, z: Expression) -> None:
        self.y, self.z = y, z
        super().__init__(rel_entr(y, z), -x, [y, z])

    def parts(self, multiplier: Array) -> list[Array]:
        ratio = value_of(self.y) / value_of(self.z)
        slopes = -np.log(ratio) - 1, ratio
        pairs = zip(slopes, self.implied, strict=True)
        return [-multiplier, *(times(multiplier, slope) + dual_of(bound) for slope, bound in pairs)]


class Power(Cone):
    """abs(z) <= prod(W**alpha) along the last axis of W, as two smooth inequalities."""

    def __init__(self, W: Expression, z: Expression, alpha: Array) -> None:
        self.W, self.alpha = W, alpha
        weights = alpha.reshape(z.size, -1)
        weights = weights[:1] if (weights == weights[0]).all() else weights
        super().__init__(stack([z, -z]), GeoMean(reshaped(W, (z.size, W.shape[-1])), z.shape, weights), [W])

    def excess(self) -> Array | None:
        excess = super().excess()
        return None if excess is None else excess.max(axis=0)

    def parts(self, multiplier: Array) -> list[Array]:
        slopes = self.alpha * value_of(self.rhs)[..., None] / value_of(self.W)
        in_W = times(multiplier.sum(axis=0)[..., None], slopes) + dual_of(self.implied[0])
        return [*np.moveaxis(in_W, -1, 0), multiplier[1] - multiplier[0]]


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
    return Exponential(*alike("ExpCone", x, y, z))


def power_cone(x: Expression, y: Expression, z: Expression, alpha: Any) -> Constraint:
    """x**alpha y**(1 - alpha) >= abs(z) with x, y >= 0, entry by entry, for numbers 0 < alpha < 1."""
    x, y, z = alike("PowCone3D", x, y, z)
    share = read_real_array(fixed(alpha, "The alpha of PowCone3D"), "alpha")
    if share.size != 1 and share.shape != z.shape:
        raise ShapeError(f"PowCone3D has an alpha of shape {share.shape} for {described([z])}.", z)
    if not np.all((share > 0) & (share < 1)):
        raise DomainError(f"PowCone3D needs 0 < alpha < 1, not {text(share)}.", z)
    share = np.resize(share, z.shape)
    return Power(stack([x, y], -1), z, np.stack([share, 1 - share], -1))


def cone(name: str, build: Any) -> Any:
    build.__name__ = build.__qualname__ = name
    return ATOMS.setdefault(name, recorded(name, build))


SOC = cone("SOC", second_order_cone)
ExpCone = cone("ExpCone", exponential_cone)
PowCone3D = cone("PowCone3D", power_cone)
