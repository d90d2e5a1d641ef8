"""Hessian-vector products against differences of gradients."""

import numpy as np

from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.tape import Tape


def check_hessian_product(expression, variables, rng, step=1e-6, tolerance=1e-5):
    tape, point = Tape([expression], variables), [np.asarray(x.value) for x in variables]
    direction = [np.asarray(rng.standard_normal(x.shape)) for x in variables]
    seeds = [np.asarray(rng.standard_normal(expression.shape))]

    def flat(parts):
        pairs = zip(parts, variables, strict=True)
        assert all(
            part is None or np.shape(part) == x.shape for part, x in zip(parts, variables, strict=True)
        )
        return np.concatenate([np.zeros(x.size) if part is None else np.ravel(part) for part, x in pairs])

    ahead, behind = (
        flat(tape([p + t * d for p, d in zip(point, direction, strict=True)]).pullback(seeds))
        for t in (step, -step)
    )
    expected, found = (ahead - behind) / (2 * step), flat(HessianProduct(tape(point), seeds)(direction))
    np.testing.assert_allclose(found, expected, atol=tolerance * max(1.0, np.abs(expected).max()))
