"""`elementwise`: a SymPy formula as an atom.

What the built-in atoms can spell is spelled in them, and gets their domains and curvature. Any other formula
becomes a function with a continuous slope, plus a multiple of abs(t - knot) for each of its kinks.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ncmodel.atoms.branched import Branched, Formula
from ncmodel.atoms.branches import SWITCHES, Branch, T, Unsolved, branches, limit
from ncmodel.errors import CurvatureError, NcmodelError, UsageError
from ncmodel.expressions.calls import as_operand
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.registry import ATOMS, NUMPY

JUMPING = (sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod, sympy.DiracDelta, sympy.atan2, sympy.arg)
SAME_NAME = ("exp", "log", "sin", "cos", "tan", "asin", "atan", "sinh", "cosh", "tanh", "erf")
SPELLINGS: dict[str, Callable[..., Expression]] = {
    **{name: ATOMS[name] for name in SAME_NAME},
    "Abs": ATOMS["abs"],
    "Max": ATOMS["maximum"],
    "Min": ATOMS["minimum"],
    "acos": NUMPY["arccos"],
    "atanh": NUMPY["arctanh"],
    "erfc": NUMPY["erfc"],
    "cot": lambda u: 1 / ATOMS["tan"](u),
    "sec": lambda u: 1 / ATOMS["cos"](u),
    "csc": lambda u: 1 / ATOMS["sin"](u),
    "sech": lambda u: 1 / ATOMS["cosh"](u),
}


class Unspellable(Exception):
    """A function that no built-in atom has."""


def spelled(formula: Any, x: Expression) -> Any:
    """The formula of x in built-in atoms; a number if it has no t."""

    @functools.cache
    def spell(node: Any) -> Any:
        if not node.has(T):
            return float(node)
        if node == T:
            return x
        if node.is_Add:
            first, *rest = node.as_ordered_terms()
            total = spell(first)
            for term in rest:
                total = total - spell(-term) if term.could_extract_minus_sign() else total + spell(term)
            return total
        if node.is_Mul and node.args[0] == -1:
            return -spell(-node)
        if node.is_Mul:
            return functools.reduce(operator.mul, map(spell, node.args))
        if node.is_Pow:
            if node.exp.is_negative and (u := inside_softplus(node.base)) is not None:
                sigmoid = ATOMS["sigmoid"](spell(-u))
                return sigmoid if node.exp == -1 else sigmoid ** float(-node.exp)
            return spell(node.base) ** spell(node.exp)
        if (
            node.func is sympy.log and node.args[0].as_coeff_Add()[0] == 1
        ):  # these neither overflow nor cancel
            u = inside_softplus(node.args[0])
            return ATOMS["log1p"](spell(node.args[0] - 1)) if u is None else ATOMS["logistic"](spell(u))
        if node.func.__name__ not in SPELLINGS:
            raise Unspellable
        return SPELLINGS[node.func.__name__](*map(spell, node.args))

    return spell(formula)


def inside_softplus(node: Any) -> Any:
    """The u of 1 + exp(u)."""
    return (node - 1).args[0] if (node - 1).func is sympy.exp else None


def exact(number: Any) -> Any:
    """The decimal that the user typed, so that SymPy solves for knots without rounding."""
    return sympy.Rational(repr(float(number)))


def can_spell(formula: Any) -> bool:
    try:
        spelled(formula, Variable())
    except (Unspellable, TypeError, NcmodelError):
        return False
    return True


class FormulaAtom:
    """Call it on an expression, as any atom. It holds the formula and not the lambda, so it pickles."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        formula = read_formula(function)
        self.name = str(formula)
        formula = formula.replace(sympy.sinc, lambda u: sympy.sinc(u).rewrite(sympy.sin))
        self.formula = formula.xreplace({n: exact(n) for n in formula.atoms(sympy.Float)})
        self.kinks: list[tuple[float, float]] = []  # (knot, half the jump in slope)
        self.curve: Branched | None = None
        # The compiler splits a function of abs(t) by itself.
        if not can_spell(self.formula) or self.formula.xreplace({sympy.Abs(T): T}).has(*SWITCHES):
            try:
                self.take_apart(branches(self.formula))
            except Unsolved:
                if not can_spell(self.formula):
                    raise self.refusal("switches at points that SymPy cannot list") from None

    def refusal(self, fault: str) -> CurvatureError:
        return CurvatureError(
            f"The formula {self.name} {fault}. elementwise needs a continuous function of one real number, "
            "with a finite slope, and kinks at a few points at most."
        )

    def take_apart(self, parts: list[Branch]) -> None:
        if self.formula.has(*JUMPING):
            raise self.refusal("jumps")
        at_knots = [self.join(left, right) for left, right in itertools.pairwise(parts)]
        knots = np.array([float(part.lower) for part in parts[1:]])
        smooth = np.reshape(at_knots, (-1, 2))
        for knot, half in self.kinks:
            smooth -= half * np.column_stack([np.abs(knots - knot), np.sign(knots - knot)])
            rise = exact(half) * (T - exact(knot))
            parts = [
                p._replace(formula=p.formula + (rise if float(p.upper) <= knot else -rise)) for p in parts
            ]
        first = parts[0].formula
        if self.kinks and can_spell(first) and all(sympy.expand(p.formula - first) == 0 for p in parts[1:]):
            self.formula = first
            return
        name = f"smooth part of {self.name}" if self.kinks else self.name
        self.curve = Branched(name, parts, smooth.tolist())
        try:
            for order in (0, 1):
                self.curve(np.array([0.3, 1.3]), order)
        except Exception as error:  # SymPy and the code that it writes raise many kinds
            raise self.refusal("has a value or a derivative that NumPy and SciPy cannot evaluate") from error

    def join(self, left: Branch, right: Branch) -> tuple[float, float]:
        """The value and the mean slope where two branches meet. A kink there is noted."""
        knot = left.upper
        values, slopes = (
            np.array([limit(left.formula.diff(T, n), knot, "-"), limit(right.formula.diff(T, n), knot, "+")])
            for n in (0, 1)
        )
        finite = np.isfinite(values)
        if not finite.all():  # the domain ends here
            return (values[finite][0], slopes[finite][0]) if finite.any() else (math.nan, math.nan)
        if not np.isfinite(slopes).all():
            raise self.refusal(f"has an infinite slope at t = {float(knot):g}")
        if np.ptp(values) > 1e-12 * (np.abs(values).max() + abs(float(knot)) * np.abs(slopes).max()):
            raise self.refusal(f"jumps from {values[0]:.15g} to {values[1]:.15g} at t = {float(knot):g}")
        chord = abs(values[0] / float(knot)) if knot != 0 else 0.0
        if np.ptp(slopes) > 1e-12 * (np.abs(slopes).max() + chord):
            self.kinks.append((float(knot), float(slopes[1] - slopes[0]) / 2))
        return values.mean(), slopes.mean()

    def __call__(self, x: Any) -> Expression:
        x = as_real(as_operand(x), f"The argument of {self.name}")
        total = spelled(self.formula, x) if self.curve is None else Formula(self.curve, x)
        for knot, half in self.kinks:
            total = total + half * abs(x - knot if knot else x)
        return total if isinstance(total, Expression) else Constant(np.full(x.shape, total))

    def __repr__(self) -> str:
        return f"elementwise(lambda t: {self.name})"


def read_formula(function: Callable[[Any], Any]) -> Any:
    advice = "elementwise takes a function of one SymPy symbol, such as lambda t: sympy.log(1 + t**2)"
    try:
        formula = sympy.sympify(function(T), strict=True)
    except (TypeError, ValueError, AttributeError) as error:
        raise UsageError(
            f"{advice}. Use SymPy's functions in it, not NumPy's or ncmodel's, Piecewise for if and else, "
            f"and plain numbers for parameters. This one failed with: {error}"
        ) from error
    if not isinstance(formula, sympy.Expr) or formula.free_symbols - {T} or formula.has(sympy.I):
        raise UsageError(f"{advice}; {formula} is not a real function of t alone.")
    return formula
