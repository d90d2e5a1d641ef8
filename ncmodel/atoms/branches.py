"""A SymPy formula of one real symbol, cut into the intervals on which it is smooth."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import sympy

T = sympy.Symbol("t", real=True)
SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.core.relational.Relational)


class Branch(NamedTuple):
    lower: Any
    upper: Any
    formula: Any


class Unsolved(Exception):
    """The points at which a formula switches are infinitely many, or SymPy cannot find them."""


def branches(formula: Any, lower: Any = -sympy.oo, upper: Any = sympy.oo) -> list[Branch]:
    """In order, from left to right. The innermost switch is settled first."""
    switch = next((node for node in sympy.postorder_traversal(formula) if isinstance(node, SWITCHES)), None)
    if switch is None:
        return [Branch(lower, upper, formula)]
    if isinstance(switch, (sympy.Abs, sympy.sign, sympy.Heaviside)):
        gaps = [switch.args[0]]
    else:
        gaps = [a - b for a, b in itertools.combinations(switch.args, 2)]
    cuts = {point for gap in gaps for point in sign_changes(gap) if lower < point < upper}
    found = []
    for a, b in itertools.pairwise([lower, *sorted(cuts, key=float), upper]):
        found += branches(formula.xreplace({switch: settled(switch, inside(a, b))}), a, b)
    return found


def sign_changes(gap: Any) -> list[Any]:
    """The zeros and poles."""
    points = []
    for part in sympy.together(gap).as_numer_denom():
        if part.has(T):
            roots = (
                sympy.real_roots(part)
                if is_rational_polynomial(part)
                else sympy.solveset(part, T, sympy.Reals)
            )
            if not (isinstance(roots, (list, sympy.FiniteSet)) or roots is sympy.EmptySet):
                raise Unsolved
            points += list(roots)
    return points


def is_rational_polynomial(formula: Any) -> bool:
    return bool(formula.is_polynomial(T)) and all(c.is_Rational for c in sympy.Poly(formula, T).coeffs())


def inside(lower: Any, upper: Any) -> Any:
    if lower.is_finite and upper.is_finite:
        return (lower + upper) / 2
    return lower + 1 if lower.is_finite else upper - 1 if upper.is_finite else sympy.Rational(3, 7)


def settled(switch: Any, point: Any) -> Any:
    """What the switch amounts to around the point."""
    values = [real_value(arg.subs(T, point)) for arg in switch.args]
    if isinstance(switch, sympy.core.relational.Relational):
        return sympy.false if math.isnan(sum(values)) else switch.func(*values)
    if isinstance(switch, (sympy.Max, sympy.Min)):
        return switch.args[values.index((max if isinstance(switch, sympy.Max) else min)(values))]
    sign = sympy.Integer(-1 if values[0] < 0 else 1)
    if isinstance(switch, sympy.Abs):
        return sign * switch.args[0]
    return sign if isinstance(switch, sympy.sign) else (sign + 1) / 2


def real_value(number: Any) -> float:
    try:
        return float(number)
    except (TypeError, ValueError):
        return math.nan


def limit(formula: Any, point: Any, side: str) -> float:
    """From the side "-" or "+"; NaN if the formula is undefined there."""
    near = point + sympy.Rational(1 if side == "+" else -1, 10**12)
    if math.isnan(real_value(formula.subs(T, near))):
        return math.nan
    value = real_value(formula.subs(T, point))
    return value if math.isfinite(value) else real_value(sympy.limit(formula, T, point, side))
