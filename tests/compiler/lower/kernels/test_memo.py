"""A tape outlasts a change of parameters only if they do not reach it."""

import numpy as np
import pytest

import ncmodel as nc


def test_the_tape_is_kept_for_a_new_weight_and_rebuilt_for_new_data():
    x, weight, target, factor = nc.Variable(3), nc.Parameter(nonneg=True), nc.Parameter(3), nc.Parameter()
    problem = nc.Problem(nc.minimize(factor * nc.sum_squares(x - target) + weight * nc.norm1(x)))
    tapes = []
    for weight.value, target.value, factor.value in [
        (1.0, [3, -2, 0], 1.0),
        (2.0, [3, -2, 0], 1.0),
        (2.0, [3, -2, 4], 1.0),
        (2.0, [3, -2, 4], 2.0),
    ]:
        problem.solve()
        cut = weight.value / (2 * factor.value)
        assert x.value == pytest.approx(target.value - np.clip(target.value, -cut, cut), abs=1e-6)
        tapes.append(problem.compile()._lowered.oracle.tape)
    assert [a is b for a, b in zip(tapes, tapes[1:], strict=False)] == [True, False, False]
