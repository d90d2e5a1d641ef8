"""Concave sparsity penalties. Each is lam * abs(x) plus a smooth concave remainder."""

from __future__ import annotations

import builtins
from typing import Any, ClassVar

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.elementwise import require_above
from ncmodel.atoms.norms import abs
from ncmodel.expressions.atom import Values
from ncmodel.expressions.calls import atom, require_constant
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import (
    ZERO,
    Interval,
    Jet,
)


class Remainder(Curve):
    """Of x, lam and a shape constant: even and concave in x, with slope 0 at 0."""

    name: ClassVar[str]
    role: ClassVar[str]
    least: ClassVar[float]

    def label(self) -> str:
        return f"{self.name}_remainder"

    def simplified(self) -> Expression:
        require_above(self.name, "lam", self.args[1], 0.0, strictly=False)
        require_above(self.name, self.role, self.args[2], self.least)
        return self

    def convexity(self) -> int:
        return -1

    def bent_between(self, t: Interval, start: Interval, length: Interval, bend: Interval) -> Jet:
        """The jet of the even function with second derivative -bend for `length` beyond `start`, else 0."""
        size = builtins.abs(t)
        beyond = (size - start).positive()
        bent = beyond.clipped(length)
        value = -0.5 * bend * bent * (beyond + (beyond - length).positive())
        somewhere = (size.hi >= start.lo) & (beyond.lo <= length.hi)
        throughout = (size.lo >= start.hi) & (beyond.hi < length.lo)
        return Jet(value, -t.signum() * bend * bent, -bend * Interval(1.0 * throughout, 1.0 * somewhere))


class McpRemainder(Remainder):
    name, role, least = "mcp", "gamma", 0.0

    def forward(self, *args: Array) -> tuple[Array, Any]:
        x, lam, gamma = args
        clipped = np.minimum(np.maximum(x, -gamma * lam), gamma * lam)
        slope = clipped * (-1 / gamma)
        return slope * (x - 0.5 * clipped), slope

    def evaluate(self, *args: Array) -> Array:
        return self.forward(*args)[0]

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        slope: Array = saved
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        x, lam, gamma = args
        second: Array = (np.abs(x) < gamma * lam) * (-1 / gamma)
        return second

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        lam, gamma = constants
        return self.bent_between(t, ZERO, gamma * lam, gamma**-1)


class ScadRemainder(Remainder):
    name, role, least = "scad", "a", 1.0

    def evaluate(self, *args: Array) -> Array:
        x, lam, a = args
        beyond = np.maximum(np.abs(x) - lam, 0.0)
        bent = np.minimum(beyond, (a - 1) * lam)
        value: Array = bent * (0.5 * bent - beyond) / (a - 1)
        return value

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        x, lam, a = args
        slope: Array = -np.sign(x) * np.clip((np.abs(x) - lam) / (a - 1), 0.0, lam)
        return slope

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        size, (lam, a) = np.abs(args[0]), args[1:]
        second: Array = ((lam < size) & (size < a * lam)) / (1 - a)
        return second

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        lam, a = constants
        return self.bent_between(t, lam, (a - 1) * lam, (a - 1) ** -1)


@atom()
def mcp(x: Expression, lam: Expression, gamma: Expression) -> Expression:
    """The minimax concave penalty: lam abs(x) - x**2 / (2 gamma), constant beyond abs(x) = gamma lam."""
    require_constant("mcp", lam=lam, gamma=gamma)
    return lam * abs(x) + McpRemainder(x, lam, gamma).simplified()


@atom()
def scad(x: Expression, lam: Expression, a: Expression) -> Expression:
    """The smoothly clipped absolute deviation: lam abs(x) up to lam, constant beyond a lam."""
    require_constant("scad", lam=lam, a=a)
    return lam * abs(x) + ScadRemainder(x, lam, a).simplified()
