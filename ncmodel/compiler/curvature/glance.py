"""The Hessian at a point or two, which shows most fits to be nonconvex for far less than a failed proof."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.atoms.spectral import Spectrum
from ncmodel.compiler.curvature.forms import symmetrised
from ncmodel.compiler.curvature.ranges import Ranges
from ncmodel.compiler.curvature.witness import Sampler
from ncmodel.compiler.model.terms import is_linear_step
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.hessian import HessianProduct

REACHES = (0.5, 3.0)  # from the start, in units of each entry; a fit is mostly convex close to its answer
MOST_PRODUCTS = 6  # at each point
CLEAR = 1e-7  # of the largest curvature: less may be rounding. A mistake only withholds the word "optimal"


def is_worth_a_glance(curved: Sequence[Expression]) -> bool:
    """Not squares beside a penalty of each entry, which bend down in few directions, if in any."""
    nodes = [node for node in curved if not is_linear_step(node)]
    if any(isinstance(node, Spectrum) or hasattr(node, "verify") for node in nodes):
        return False  # costly, or the user's own code, which may raise far from the start
    is_nested = any(arg.degree > 1 for node in nodes for arg in node.args)
    return is_nested or not any(node.degree == 2 for node in nodes)


def bends_down(expr: Expression, ranges: Ranges) -> bool:
    """Whether a smooth scalar has negative curvature at one of a few points of the domain."""
    sampler = Sampler(expr, ranges)
    if sampler.tape is None:
        return False
    variables = sampler.variables
    start = np.concatenate([np.zeros(x.size) if x.start is None else np.ravel(x.start) for x in variables])
    can_move = np.concatenate(
        [np.broadcast_to(ranges(x).lo < ranges(x).hi, x.shape).ravel() for x in variables]
    )
    units = np.where(start == 0, 1.0, np.abs(start)) * can_move
    for reach in REACHES:
        point = sampler.inside(start + reach * units * sampler.rng.uniform(0.2, 1.0, start.size))
        trace = sampler.tape(sampler.split(point))
        if not np.isfinite(trace.outputs[0]).all():
            continue
        product = HessianProduct(trace, [np.ones(expr.shape)])

        def times(direction: Array) -> Array:
            parts = zip(variables, product(sampler.split(units * direction)), strict=True)
            flat = [np.zeros(x.size) if part is None else symmetrised(x, part).ravel() for x, part in parts]
            image: Array = units * np.concatenate(flat)
            return image

        if has_negative_ritz_value(times, sampler.rng.standard_normal(start.size)):
            return True
    return False


def has_negative_ritz_value(times: Callable[[Array], Array], vector: Array) -> bool:
    basis, images = np.zeros((0, vector.size)), np.zeros((0, vector.size))
    for _ in range(min(MOST_PRODUCTS, vector.size)):
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if not 0 < (size := length(vector)) < np.inf:
            return False
        basis = np.vstack([basis, vector / size])
        images = np.vstack([images, vector := times(basis[-1])])
        if not np.isfinite(small := basis @ images.T).all():
            return False
        values = np.linalg.eigvalsh(small + small.T)
        if len(values) > 1 and values[0] < -CLEAR * values[-1] < 0:
            return True
    return False
