"""A projection onto a cone splits the point in two: the dual is what is taken off, reversed (Moreau)."""

import json

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.cli import main

POINTS = np.array([[0.5, 1.0, -0.2], [1.0, 0.5, 0.4], [0.3, 2.0, 3.0]])  # each column is one point
CONES = {
    "SOC": (lambda V: nc.SOC(V[0], V[1:]), lambda a, b, c: a - np.hypot(b, c)),
    "SOC by rows": (lambda V: nc.SOC(V[0], V[1:].T, axis=1), lambda a, b, c: a - np.hypot(b, c)),
    "ExpCone": (lambda V: nc.ExpCone(*V), lambda x, y, z: z - y * np.exp(x / y)),
    "PowCone3D": (
        lambda V: nc.PowCone3D(*V, [0.2, 0.5, 0.7]),
        lambda x, y, z: x ** np.array([0.2, 0.5, 0.7]) * y ** np.array([0.8, 0.5, 0.3]) - abs(z),
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_projection(name):
    (build, margin), V = CONES[name], nc.Variable((3, 3))
    cone = build(V)
    problem = nc.Problem(nc.minimize(nc.sum_squares(V - POINTS) / 2), [cone])
    problem.solve()
    dual = np.vstack([part.T if "rows" in name else part for part in cone.dual_value])
    assert problem.status == nc.OPTIMAL and margin(*V.value).min() > -1e-6 and np.abs(dual).max() > 0.1
    np.testing.assert_allclose(V.value - dual, POINTS, atol=1e-5)
    np.testing.assert_allclose((V.value * dual).sum(axis=0), 0, atol=1e-5)
    assert cone.violation().shape == (3,) and cone.violation().max() < 1e-6


@pytest.mark.parametrize(("count", "width"), [(1, 1), (1, 3), (40, 3)])
def test_the_dual_at_the_apex_has_its_direction(count, width):
    rng = np.random.default_rng(0)
    t, X, pull = nc.Variable(count), nc.Variable((count, width)), rng.uniform(-1, 1, (count, width))
    cones = [nc.SOC(t[i], X[i]) for i in range(count)]
    nc.Problem(nc.minimize(nc.sum_squares(X - pull) / 2 + 3 * nc.sum(t)), cones).solve()
    np.testing.assert_allclose([cone.dual_value[0] for cone in cones], 3, rtol=1e-5)
    np.testing.assert_allclose([cone.dual_value[1] for cone in cones], -pull, atol=1e-5)


def test_a_negative_argument_is_a_violation():
    x = nc.Variable(2, value=[-0.5, 0.5])
    for cone in (nc.ExpCone(0, x, 1), nc.PowCone3D(1, x, 0, 0.5)):
        assert 0.3 < cone.violation()[0] < 0.7 and cone.violation()[1] == 0


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda x: nc.SOC(x, x), nc.ShapeError),
        (lambda x: nc.SOC(1, x, axis=1), nc.ShapeError),
        (lambda x: nc.ExpCone(x, x[:2], 1), nc.ShapeError),
        (lambda x: nc.PowCone3D(x, x, x, 1.0), nc.DomainError),
        (lambda x: nc.PowCone3D(x, x, x, [0.5, 0.5]), nc.ShapeError),
        (lambda x: nc.PowCone3D(x, x, x, x), nc.UsageError),
    ],
)
def test_bad_arguments(call, error):
    with pytest.raises(error):
        call(nc.Variable(3))


def test_cones_in_a_model_file_are_solved_saved_and_reported(tmp_path, capsys):
    problem = nc.parse("""
        var x[3]
        var t
        minimize t + sum_squares(x - [1, 2, 3])
        subject to
          ball: SOC(t, x)
          each: [SOC(2 + i, x[i:]) for i in range(2)]
          growth: ExpCone(x[0], 1, 1.5)
          PowCone3D(x[0], x[1], 0.5, 0.3)
    """)
    problem.save(tmp_path / "cones.ncm")
    assert nc.load(tmp_path / "cones.ncm").solve() == pytest.approx(problem.solve())
    for name in ("out.json", "out.npz", "out.csv"):
        assert main(["solve", str(tmp_path / "cones.ncm"), "--out", str(tmp_path / name)]) == 0
    height, direction = json.loads((tmp_path / "out.json").read_text())["duals"]["ball"]
    assert height == pytest.approx(1) == np.linalg.norm(direction)
