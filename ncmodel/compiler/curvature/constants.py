"""The bounds that the static and relaxed variants need, and that the plan shows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ncmodel.compiler.curvature import queries
from ncmodel.compiler.curvature.verdict import is_nondecreasing
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.records import InnerMaximum, Model, Part
from ncmodel.expressions.expression import Expression
from ncmodel.proximal import NormBall, Separable, Simplex, SupportFunction
from ncmodel.solvers.oracles import Constants, MapBounds


def dual_radii(part: Part) -> tuple[float, float, float, bool] | None:
    """Bounds on the 1-, 2- and max-norm of the part's subgradients, and whether they are nonnegative."""
    function = part.function
    if part.kind == "constraint":
        return None
    l2 = largest = function.lipschitz()
    l1 = l2 * math.sqrt(function.size)
    if isinstance(function, Separable):
        sizes = np.broadcast_to(np.maximum(np.abs(function.left), np.abs(function.right)), function.size)
        l1, largest = float(sizes.sum()), float(sizes.max())
    elif isinstance(function, SupportFunction):
        choices = function.set
        lower, upper = choices.bounds()
        sizes = np.maximum(-lower, upper)
        l1, largest = min(l1, float(sizes.sum())), min(l2, float(sizes.max()))
        if isinstance(choices, Simplex) and np.all(lower >= 0):
            l1 = min(l1, choices.support(np.ones(choices.size)))
        elif isinstance(choices, NormBall) and choices.p == 1:
            l1 = min(l1, float(np.broadcast_to(choices.radii, choices.rows).sum()))
    return l1, l2, largest, is_nondecreasing(part)


def part_bounds(part: Part, argument: Expression, domain: Domain) -> MapBounds:
    return queries.map_bounds(argument, domain, dual_radii(part))


def inner_bounds(inner: InnerMaximum, domain: Domain) -> MapBounds:
    joint = product_of(domain, inner.domain)
    return queries.saddle_bounds(inner.phi, inner.node.y, joint)


def constants(
    model: Model, smooth: Expression, maps: Sequence[tuple[Part, Expression]], domain: Domain
) -> Constants:
    """`maps` has the first part and the whole argument of each coupling."""
    m, M, _ = queries.bound(smooth, domain)
    unbounded = []
    if max(m, M) == math.inf:
        bounds = ((term.text, queries.bound(term.expression, domain)) for term in model.smooth)
        unbounded = [name for name, bound in bounds if max(bound.m, bound.M) == math.inf]
    affine = not model.inner_maxima and all(argument.degree <= 1 for _, argument in maps)
    everywhere = affine and (smooth.degree <= 2 or not (domain.boxes or domain.radii))
    couplings = [part_bounds(part, argument, domain) for part, argument in maps]
    saddles = [inner_bounds(inner, domain) for inner in model.inner_maxima]
    return Constants(m, M, couplings, saddles, everywhere, unbounded)
