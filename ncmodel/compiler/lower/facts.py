"""What the compiler can prove for the verdicts: bounds over the whole domain, and convexity."""

from __future__ import annotations

import functools
import math

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.products import vdot
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.solvers.oracles import Facts


def floor_of(scalar: Expression, domain: Domain) -> float:
    return float(np.min(curvature.value_range(scalar, domain)[0], initial=math.inf))


def facts(objective: Expression, maps: Expression | None, domain: Domain) -> Facts:
    def weighted(weights: Array) -> Expression | None:
        """None for a problem that has gained rows, as those of the atoms' domains."""
        return vdot(Constant(weights), maps) if maps is not None and maps.size == weights.size else None

    return Facts(
        functools.cache(lambda: floor_of(objective, domain)),
        lambda weights: -math.inf if (phi := weighted(weights)) is None else floor_of(phi, domain),
        lambda weights: (phi := weighted(weights)) is not None and curvature.is_convex(phi, domain),
    )
