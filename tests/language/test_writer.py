import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc

STORED = Path(__file__).parent / "stored"
NAMES = [
    "x",
    "x",
    "my var",
    "for",
    "data",
    "sum",
    "pi",
    "_1",
    "_e1",
    "é",
    "e\u0301",
    'a"b\\n',
    "\x1b[0m\n",
    "1st",
    None,
]


def reloaded(problem, folder):
    problem.save(folder / "m.ncm")
    return nc.load(folder / "m.ncm")


def random_problem(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    def data(*shape):
        array = rng.standard_normal(shape)
        return pick(array, array.round().tolist(), nc.Constant(array, pick(*NAMES)))

    n = pick(3, 20)
    weight = nc.Parameter(name=pick(*NAMES), value=rng.uniform(1, 2), nonneg=pick(True, False))
    bounds = pick(None, (-2, None), (np.where(np.arange(n) % 2, -3, -np.inf), 2 * weight))
    x = nc.Variable(n, pick(*NAMES), value=pick(None, rng.uniform(size=n)), bounds=bounds)
    y = nc.Variable(n, pick(*NAMES), nonneg=pick(True, False))
    S = nc.Variable((3, 3), pick(*NAMES), **{pick("symmetric", "PSD"): True})
    pool = [x, y]
    for _ in range(rng.integers(2, 9)):
        a, b = pick(*pool), pick(*pool)
        pool.append(
            pick(
                lambda: a - (b - data(n)),
                lambda: -(a * b) / (1 + b**2),
                lambda: (-a) ** 2 - (a**2) ** 2 * -0.1,
                lambda: nc.tanh(data(n, n) @ a) * weight,
                lambda: sp.random_array((n, n), density=0.4, rng=rng) @ a,
                lambda: a[rng.permutation(n)] + a[::-1] + a[rng.permutation(n).tolist()],
                lambda: a + nc.sum(b[np.arange(n) % 2 == 0]) + b[np.int64(1)],
                lambda: nc.outer(a, b).T[..., 0] + nc.hstack([a[1:], 2.5]),
                lambda: nc.einsum("i,j->ij", a, b).mean(axis=1) + nc.reshape(a, (1, n), order="F")[0],
                lambda: nc.huber(a, M=weight) + nc.exp(nc.Constant(0.5)) * -nc.Constant(2) * np.sin(b),
                lambda: 2 ** nc.cos(a) + nc.Parameter(n, value=rng.standard_normal(n)),
            )()
        )
    inner = nc.Variable(n, pick(*NAMES))
    f = nc.smooth(nc.sum_squares(pool[-1])) + nc.vdot(data(3, 3), S)
    f += pick(
        weight * nc.norm1(x),
        nc.sum(nc.mcp(x, 0.1, 3)),
        nc.prox(nc.norm(y, np.inf)),
        nc.max(pool[-1]),
        nc.norm(S, "nuc"),
        nc.indicator([y <= 4]),
        nc.max_over(inner, inner @ x, [inner >= 0, nc.sum(inner) == 1]),
    )
    candidates = [
        nc.sum(x) == 1,
        data(n) @ y <= 5,
        nc.constraint(x >= -9),
        S << np.eye(3),
        nc.sum(pool[2]) <= 9,
    ]
    constraints = [c for c in candidates if rng.random() < 0.5]
    problem = nc.Problem(pick(nc.minimize(f), nc.maximize(-f)), constraints)
    problem.constraint_dict = (
        {pick(*NAMES[:-1]): constraints[0], "rest": constraints[1:]} if constraints else {}
    )
    problem.options = pick({}, {"tol": 1e-5, "variant": "fast", "warm_start": False})
    return problem


@pytest.mark.parametrize("seed", range(18))
def test_random_models_load_back_to_the_same_values_and_plan(tmp_path, seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng)
    twin = reloaded(problem, tmp_path)
    assert twin.compile().to_dict() == problem.compile().to_dict()
    assert twin.options == problem.options
    assert str(twin.constraint_dict) == str({k: problem.constraint_dict[k] for k in twin.constraint_dict})
    assert twin.constraint_dict.keys() == problem.constraint_dict.keys()
    for ours, theirs in zip(problem.variables(), twin.variables(), strict=True):
        for field in ("name", "shape", "nonneg", "symmetric", "PSD", "start"):
            assert np.array_equal(getattr(ours, field), getattr(theirs, field))
        assert str(ours.bounds) == str(theirs.bounds)
        point = rng.uniform(size=ours.shape)
        ours.value = theirs.value = point + point.T
    for ours, theirs in zip(problem.parameters(), twin.parameters(), strict=True):
        assert (ours.name, ours.nonneg) == (theirs.name, theirs.nonneg)
        assert np.array_equal(ours.value, theirs.value)
    assert twin.objective.expression.value == problem.objective.expression.value
    for ours, theirs in zip(problem.constraints, twin.constraints, strict=True):
        assert np.array_equal(ours.violation(), theirs.violation())


def test_shared_deep_and_long_expressions_take_linear_room(tmp_path):
    x = nc.Variable(name="x", value=0.5)
    shared = deep = long = x
    for _ in range(100):
        shared = nc.sin(shared) + nc.cos(shared)
    for k in range(1500):
        deep, long = 0.5 * deep + 1, long + k
    problem = nc.Problem(nc.minimize(shared + deep + long))
    assert reloaded(problem, tmp_path).objective.expression.value == problem.objective.expression.value
    assert (tmp_path / "m.ncm").stat().st_size < 50_000


def test_an_index_that_was_changed_later_is_saved_as_it_was_used(tmp_path):
    x, chosen = nc.Variable(3, value=[1, 10, 100]), [0]
    problem = nc.Problem(nc.minimize(nc.sum(x[chosen])))
    chosen.append(2)
    assert reloaded(problem, tmp_path).objective.expression.value == 1


def least_squares(seed):
    x = nc.Variable(30, name="x", value=1)
    return nc.Problem(nc.minimize(nc.sum_squares(x - np.random.default_rng(seed).random(30))))


@pytest.mark.parametrize("failing_step", [1, 2])
def test_a_failed_save_leaves_the_old_model_and_its_arrays(tmp_path, monkeypatch, failing_step):
    least_squares(0).save(tmp_path / "m.ncm")
    before, steps = {path: path.read_bytes() for path in tmp_path.iterdir()}, iter(range(1, 9))

    def fsync(descriptor):
        if next(steps) == failing_step:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(nc.DataError, match="No space left"):
        least_squares(1).save(tmp_path / "m.ncm")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_old_arrays_are_removed_unless_a_copy_needs_them(tmp_path):
    least_squares(0).save(tmp_path / "m.ncm")
    least_squares(1).save(tmp_path / "m.ncm")
    assert len(list(tmp_path.glob("*.npz"))) == 1
    shutil.copy(tmp_path / "m.ncm", tmp_path / "backup.ncm")
    least_squares(2).save(tmp_path / "m.ncm")
    assert (
        nc.load(tmp_path / "backup.ncm").objective.expression.value
        == least_squares(1).objective.expression.value
    )


def test_python_code_cannot_be_saved(tmp_path):
    x = nc.Variable(2)
    for term in (
        nc.custom_smooth(lambda v: (v @ v, 2 * v), x),
        nc.custom_prox(lambda v: 0.0, lambda v, step: v, x),
        nc.sum(nc.elementwise(lambda t: sympy.besselj(0, t))(x)),
        nc.sum_squares(nc.matmul(aslinearoperator(np.eye(2)), x)),
    ):
        with pytest.raises(nc.UsageError, match="Python code"):
            nc.Problem(nc.minimize(term)).save(tmp_path / "m.ncm")
    assert not list(tmp_path.iterdir())


def test_files_of_format_1_still_open(tmp_path):
    """Never regenerate these: users hold files like them."""
    problem = nc.load(STORED / "format1.ncm")
    # The projection of (0, 1, ..., 19) / 2 on x <= 5, with its first entry fixed at 1.
    expected = np.r_[1, np.minimum(np.arange(1, 20) / 2, 5)]
    problem.solve()
    assert problem.var_dict["my x"].value == pytest.approx(expected, abs=1e-5)
    assert problem.constraint_dict["first"].dual_value == pytest.approx(-8, abs=1e-4)
    assert problem.options == {"max_iters": 5000}
    reader = 'data x = "absent.npz"["my x"]\nminimize sum(x)'
    total = nc.parse(reader, {"x": STORED / "result1.npz"}).objective.expression.value
    assert total == pytest.approx(expected.sum(), abs=1e-4)
    np.savez(tmp_path / "newer.npz", **{"my x": 1, "result/format": 2})
    with pytest.raises(nc.DataError, match="format 2.*Upgrade"):
        nc.parse(reader, {"x": tmp_path / "newer.npz"})
