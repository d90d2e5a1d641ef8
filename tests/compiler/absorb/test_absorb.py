"""What goes into h, however it is spelled, and the duals that come back."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import ncmodel as nc

RNG = np.random.default_rng(0)
EYE, ONES = np.eye(4), np.ones(4)
SHIFT = np.diag([0.1, -0.2, 0.3, 0.0])

VECTOR_SETS = {
    "scaled bounds": lambda x: [-2 * x <= 1, 3 >= x / 0.5 + 1],
    "bounds by a matrix": lambda x: [-sp.eye_array(4) @ x <= 0, EYE[:2] @ x <= 0.3],
    "fixed entries": lambda x: [x[[0, 2]] == [1, 2]],
    "masked": lambda x: [np.array([1, 0, 1, 0]) * x == 0],
    "abs": lambda x: [abs(x - 1) <= 0.5],
    "sup norm": lambda x: [nc.norm_inf(x) <= 0.5, nc.min(x) >= -0.2],
    "simplex": lambda x: [nc.sum(x) == 1, x >= 0],
    "simplex by a product": lambda x: [0 <= x, 2 == 2 * ONES @ x],
    "simplex by a mean": lambda x: [nc.mean(x) == 0.25, -x <= 0],
    "capped simplex": lambda x: [sum(x) <= 1, x >= 0, x <= 0.4],
    "two simplices": lambda x: [x >= 0, x[0] + x[1] == 1, x[2] + x[3] == 2],
    "l1 ball": lambda x: [2 * nc.sum(abs(x)) - 1 <= 0],
    "l2 ball": lambda x: [nc.norm(2 * x - 1) <= 1],
    "ball by squares": lambda x: [x @ x <= 0.5],
    "ball by entries": lambda x: [3 * (x[0] - 1) ** 2 + 3 * x[1] ** 2 <= 1],
    "ball and orthant": lambda x: [nc.sum_squares(x) <= 0.2, x >= 0],
    "ball beside a box": lambda x: [nc.norm(x[:2]) <= 0.1, x[2:] >= 1],
    "cone": lambda x: [nc.norm(x[1:]) <= x[0]],
}
MATRIX_SETS = {
    "psd": lambda X: [X >> 0],
    "shifted psd": lambda X: [2 * X - SHIFT >> 0],
    "spectraplex": lambda X: [nc.trace(X) == 1, 0 << X],
    "fantope": lambda X: [X >> 0, EYE - X >> 0, nc.sum(nc.diag(X)) == 1.5],
    "eigenvalue box": lambda X: [nc.lambda_max(X) <= 0.5, nc.lambda_min(X) >= -0.3],
    "each eigenvalue": lambda X: [nc.eigenvalues(X) >= 0.1],
    "nuclear ball": lambda X: [nc.normNuc(X) <= 1],
    "spectral ball": lambda X: [nc.norm(X, 2) <= 1],
    "psd in a ball": lambda X: [X >> 0, nc.norm(X, "fro") <= 0.5],
    "one entry": lambda X: [X[0, 1] >= 2, nc.diag(X) == 1],
}
AXIS_SETS = {
    "rows": lambda X: [X >= 0, X @ np.ones(3) == 1],
    "columns": lambda X: [X >= 0, nc.sum(X, axis=0) <= [1, 0.5, 0.2]],
    "column norms": lambda X: [nc.norm(X, 2, axis=0) <= 0.5],
    "row squares": lambda X: [nc.sum(X**2, axis=1) <= 0.5],
    "row l1": lambda X: [nc.norm1(X, axis=1) <= 0.5],
}
CASES = (
    [(build, 4, False) for build in VECTOR_SETS.values()]
    + [(build, (4, 4), True) for build in MATRIX_SETS.values()]
    + [(build, (4, 3), False) for build in AXIS_SETS.values()]
)


def projection(build, shape, symmetric, tag=lambda c: c, penalty=lambda x: 0):
    x, target = nc.Variable(shape, symmetric=symmetric), 2 * np.random.default_rng(1).standard_normal(shape)
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - target) + penalty(x)), [tag(c) for c in build(x)])
    problem.solve()
    return problem, x


@pytest.mark.parametrize("case", CASES, ids=[*VECTOR_SETS, *MATRIX_SETS, *AXIS_SETS])
def test_an_absorbed_set_gives_the_answer_and_duals_of_a_kept_one(case):
    (absorbed, x), (kept, z) = projection(*case), projection(*case, nc.constraint)
    assert absorbed.compile().solver == "AIPP" and absorbed.status == kept.status == "optimal"
    assert {c.role for c in absorbed.compile().constraints} == {"absorbed"}
    assert {c.role for c in kept.compile().constraints} == {"kept"}
    assert_allclose(x.value, z.value, atol=1e-5)
    for one, other in zip(absorbed.constraints, kept.constraints, strict=True):
        assert np.shape(one.dual_value) == one.shape and np.all(one.violation() <= 1e-12)
        assert_allclose(one.dual_value, other.dual_value, atol=2e-4)


@pytest.mark.parametrize(
    ("penalty", "build", "shape"),
    [
        (lambda x: nc.norm1(x) + nc.norm2(x), lambda x: [x >= 0], 4),
        (lambda x: nc.norm1(x), lambda x: [nc.norm(x) <= 0.5], 4),
        (lambda x: nc.norm1(x) + nc.sum(nc.pos(x)), lambda x: [x >= -0.5, x <= 0.1], 4),
        (lambda x: nc.prox(nc.norm1(x) + nc.sum_squares(x)), lambda x: [x <= 0.1], 4),
        (lambda X: nc.normNuc(X), lambda X: [nc.norm(X, "fro") <= 0.5], (4, 3)),
        (lambda X: 5 * nc.normNuc(X), lambda X: [nc.sigma_max(X) <= 0.2], (4, 3)),
        (lambda X: nc.sum(nc.norm(X, 2, axis=1)), lambda X: [nc.sum_squares(X) <= 0.5], (4, 3)),
    ],
)
def test_exact_chains(penalty, build, shape):
    chained, x = projection(build, shape, False, penalty=penalty)
    kept, z = projection(build, shape, False, nc.constraint, penalty)
    assert chained.compile("AIPP").solver == "AIPP"
    assert_allclose(x.value, z.value, atol=1e-5)
    for one, other in zip(chained.constraints, kept.constraints, strict=True):
        if not one.shape:
            assert one.dual_value == pytest.approx(other.dual_value, abs=2e-4)


@pytest.mark.parametrize(
    ("build", "roles"),
    [
        (lambda x: [RNG.random((2, 4)) @ x == 1, x >= 0], "kept absorbed"),
        (lambda x: [np.arange(1, 5) @ x == 1, x >= 0], "kept absorbed"),
        (lambda x: [nc.sum(x) == 1], "kept"),
        (lambda x: [x[0] + 1e-9 * x[1] >= 0], "kept"),
        (lambda x: [x[0] ** 2 + 2 * x[1] ** 2 <= 1], "kept"),
        (lambda x: [x[0] ** 2 + x[1] <= 1], "kept"),
        (lambda x: [(x[0] + x[1]) ** 2 <= 1], "kept"),
        (lambda x: [nc.norm(x) <= 1, x <= 0.3], "kept absorbed"),
    ],
)
def test_what_has_no_exact_projection_is_kept(build, roles):
    plan = projection(build, 4, False)[0].compile()
    assert plan.solver == "AIP.AL" and [c.role for c in plan.constraints] == roles.split()


def test_of_equal_bounds_one_gets_the_multiplier():
    t = nc.Variable()
    problem = nc.Problem(nc.minimize(3 * t), [t >= np.array([1, 2, 2]), t >= 2])
    assert problem.solve() == 6
    assert [np.sum(c.dual_value) for c in problem.constraints] == pytest.approx([3, 0])


def test_large_two_sided_bounds_share_their_rows():
    x, target = nc.Variable(1200), 2 * RNG.standard_normal(1200)
    low, high = nc.constraint(-x <= 1), nc.constraint(2 * x <= 1)
    nc.Problem(nc.minimize(nc.sum_squares(x - target) / 2), [low, high]).solve()
    assert_allclose(low.dual_value, np.maximum(-1 - target, 0), atol=1e-4)
    assert_allclose(high.dual_value, np.maximum(target - 0.5, 0) / 2, atol=1e-4)


def test_an_indicator_goes_into_h():
    x = nc.Variable(3)
    ball = nc.norm(x) <= 1
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - [3, 4, 0]) + nc.indicator([ball])), [x <= 0.7])
    assert [c.role for c in problem.compile().constraints] == ["kept", "absorbed"]
    problem.solve()
    assert_allclose(x.value, [0.7, 0.7, 0], atol=1e-6)
    with pytest.raises(nc.CurvatureError, match="indicator"):
        nc.Problem(nc.minimize(nc.sum(x) - nc.indicator([ball]))).compile()
