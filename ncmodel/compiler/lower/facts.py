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
    def weighted(weights: Array) -> Expression:
        assert maps is not None
        return vdot(Constant(weights), maps)

    return Facts(
        functools.cache(lambda: floor_of(objective, domain)),
        lambda weights: floor_of(weighted(weights), domain),
        lambda weights: curvature.is_convex(weighted(weights), domain),
    )
