"""A symmetric start keeps Newton's steps on the way to a saddle, or to a maximum along the constraints."""

import pytest

import ncmodel as nc
from tests.solvers.fast.interior.solving import solved


@pytest.mark.parametrize(
    ("model", "least"),
    [
        (lambda x, y: (x * y + x**4 + y**4, [x + y == 0]), -0.125),
        (lambda x, y: (x * y, [x + y == 0, x <= 1, x >= -1]), -1.0),
        (lambda x, y: (x**2 - y**2, [x + y**2 <= 1, x >= -1]), -1.25),
    ],
)
def test_a_saddle_is_left(model, least):
    assert solved(*model(nc.Variable(), nc.Variable())).value == pytest.approx(least)


def test_a_maximum_along_a_line_is_no_answer():
    x, y = nc.Variable(), nc.Variable()
    problem = nc.Problem(nc.minimize(x * y), [x + y == 1])
    problem.solve()
    assert problem.status == "unbounded"
