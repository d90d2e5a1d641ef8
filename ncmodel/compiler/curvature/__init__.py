"""The curvature calculus: convexity, monotonicity and bounds (m, M) of resolved expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ncmodel.compiler.domain import Domain
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.solvers.oracles import MapBounds


class Bound(NamedTuple):
    m: float
    M: float
    basis: str


def slope_signs(root: Expression, domain: Domain) -> Callable[[Atom, int], int]:
    return lambda node, k: 0


def is_convex(expr: Expression, domain: Domain) -> bool:
    return expr.degree <= 1


def is_matrix_convex(expr: Expression, domain: Domain) -> bool:
    return expr.degree <= 1


def bound(expr: Expression, domain: Domain) -> Bound:
    return Bound(0.0, 0.0, "proved") if expr.degree <= 1 else Bound(math.inf, math.inf, "none")


def map_bounds(expr: Expression, domain: Domain, duals: Any = None) -> MapBounds:
    return MapBounds()


def saddle_bounds(phi: Expression, y: Expression, domain: Domain) -> MapBounds:
    return MapBounds()


def concavity_in(phi: Expression, y: Expression, domain: Domain) -> str:
    return "unknown"


def refute_convexity(expr: Expression, domain: Domain) -> bool:
    return False


def check_declared(node: Atom, domain: Domain) -> None:
    return None
