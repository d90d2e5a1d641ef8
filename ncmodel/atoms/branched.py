"""A smooth function given by SymPy formulas on intervals: its values, and bounds on its derivatives."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import scipy.special
import sympy

from ncmodel.arrays import EPS, Array
from ncmodel.atoms.branches import Branch, T, real_value
from ncmodel.expressions.atom import Values
from ncmodel.expressions.curve import Curve
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.interval import WHOLE, Interval, Jet, interval, widened
from ncmodel.expressions.text import Written

UNDEFINED = (sympy.nan, sympy.oo, -sympy.oo)
METHODS = ("exp", "log", "sin", "cos", "sinh", "cosh")
RISING = {"tanh": np.tanh, "atan": np.arctan, "asinh": np.arcsinh, "erf": scipy.special.erf}


def enclosure(formula: Any, t: Interval) -> Interval:
    """Bounds on the formula's values. A function with no rule here may take any."""
    if not formula.has(T):
        number = real_value(formula)
        if not math.isfinite(number):
            return WHOLE
        return interval(number) if sympy.Rational(number) == formula else widened(number, number, EPS)
    if formula == T:
        return t
    args, name = [enclosure(arg, t) for arg in formula.args], formula.func.__name__
    if formula.is_Add or formula.is_Mul:
        return functools.reduce(operator.add if formula.is_Add else operator.mul, args)
    if formula.is_Pow and not formula.exp.has(T):
        return args[0] ** float(formula.exp)
    if formula.is_Pow and formula.base.is_positive:
        return (args[1] * args[0].log()).exp()
    if name in METHODS:
        bounds: Interval = getattr(args[0], name)()
        return bounds
    return args[0].rising(RISING[name]) if name in RISING else WHOLE


class Branched:
    """A function with a continuous slope, by branches. `at_knots` has its value and slope where they meet."""

    def __init__(self, name: str, parts: Sequence[Branch], at_knots: Sequence[tuple[float, float]]) -> None:
        self.__name__, self.parts, self.at_knots = name, tuple(parts), np.reshape(at_knots, (-1, 2))
        self.knots = np.array([float(part.lower) for part in parts[1:]])

    def __getstate__(self) -> Any:
        return {key: value for key, value in vars(self).items() if key != "functions"}

    @functools.cached_property
    def derivatives(self) -> list[list[Any]]:
        """Of each branch, of orders 0, 1 and 2."""
        return [[part.formula.diff(T, order) for order in range(3)] for part in self.parts]

    @functools.cached_property
    def functions(self) -> list[list[Callable[[Array], Any]]]:
        orders = zip(*self.derivatives, strict=True)
        return [[sympy.lambdify(T, each, ["scipy", "numpy"]) for each in order] for order in orders]

    def __call__(self, t: Array, order: int = 0) -> Array:
        flat = np.ravel(t)
        result, places = np.empty(flat.size), np.searchsorted(self.knots, flat)
        with np.errstate(all="ignore"):
            for place, function in enumerate(self.functions[order]):
                within = places == place if self.knots.size else slice(None)
                found = function(flat[within])
                result[within] = (
                    np.where(found.imag == 0, found.real, np.nan) if np.iscomplexobj(found) else found
                )
        for knot, values in zip(self.knots, self.at_knots, strict=True) if order < 2 else ():
            result[flat == knot] = values[order]
        return result.reshape(np.shape(t))

    @functools.cached_property
    def interval(self) -> tuple[float, float] | None:
        """Where to look for a start, if 0 will not do: the run of finite samples that is nearest to 1."""
        sizes = np.concatenate([10.0 ** np.arange(-3, 7), np.arange(0.25, 10, 0.25)])
        grid = np.unique(np.concatenate([-sizes, [0.0], sizes, self.knots]))
        finite = np.isfinite(self(grid)) & np.isfinite(self(grid, 1))
        if finite[grid == 0].all() or not finite.any():
            return None
        centre = grid[finite][np.argmin(np.abs(grid[finite] - 1))]
        below, above = grid[~finite & (grid < centre)], grid[~finite & (grid > centre) & (grid < 100)]
        return float(below.max(initial=-math.inf)), float(above.min(initial=math.inf))

    def jet(self, t: Interval) -> Jet:
        """The union over the branches that t reaches."""
        edges, jets = [-math.inf, *self.knots, math.inf], []
        for place, (lower, upper) in enumerate(itertools.pairwise(edges)):
            inside = (t.hi > lower) & (t.lo < upper) | (t.lo >= lower) & (t.hi <= upper)
            is_end = place in (0, len(self.parts) - 1)
            if inside.any() and not (is_end and self.parts[place].formula in UNDEFINED):
                within = t & Interval(lower, upper)
                jets.append((inside, Jet(*(enclosure(f, within) for f in self.derivatives[place]))))
        if len(jets) == 1 and jets[0][0].all():
            return jets[0][1]
        seen, total = np.False_, Jet(WHOLE, WHOLE, WHOLE)
        for inside, jet in jets:
            pairs = zip(total, jet, strict=True)
            total = Jet(*((old | new).unless(~seen, new).unless(~inside, old) for old, new in pairs))
            seen = seen | inside
        return total


class Formula(Curve):
    is_sharp = False

    def __init__(self, curve: Branched, x: Expression) -> None:
        self.curve = curve
        super().__init__(x)
        self.written = Written("elementwise", (curve, x), {})

    def settings(self) -> Hashable:
        return id(self.curve)

    def domain(self) -> Sequence[tuple[int, float, float]]:
        return [(0, *self.curve.interval)] if self.curve.interval else ()

    def defined_on(self, k: int) -> Interval:
        return WHOLE  # `domain` was only sampled

    def jet(self, t: Interval, *constants: Interval) -> Jet:
        return self.curve.jet(t)

    def evaluate(self, *args: Array) -> Array:
        return self.curve(args[0])

    def partial(self, k: int, args: Values, saved: Any) -> Array:
        return self.curve(args[0], 1)

    def second_partial(self, j: int, k: int, args: Values, saved: Any) -> Array | None:
        return self.curve(args[0], 2)
