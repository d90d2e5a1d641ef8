import json
import warnings

import numpy as np
import pytest
from scipy.optimize import curve_fit

import ncmodel as nc
from ncmodel.cli import main
from tests.benchmarks import outside

T = np.linspace(0, 4, 25)
SIGMA = 0.02 + 0.01 * T
Y = 3 * np.exp(-0.7 * T) + 0.5 + SIGMA * np.random.default_rng(0).standard_normal(25)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def errors(objective, constraints=lambda p: [], **options):
    p = nc.Variable(3, name="p", value=[2, 1, 0.3])
    problem = nc.Problem(nc.minimize(objective(decay(T, *p) - Y, p)), constraints(p))
    problem.solve()
    return problem.standard_errors(**options)["p"]


def scipy_errors(model, start, **options):
    return np.sqrt(np.diag(curve_fit(model, T, Y, start, **options)[1]))


@pytest.mark.parametrize(
    "objective",
    [
        lambda r, p: nc.sum_squares(r),
        lambda r, p: nc.mean(r**2) / 2 + 7,
        lambda r, p: sum(r[i] ** 2 for i in range(25)),
        lambda r, p: nc.sum_squares(r[:10]) + nc.norm(r[10:]) ** 2,
        lambda r, p: r @ r,
        lambda r, p: nc.norm(r),
        lambda r, p: nc.sqrt(nc.mean(r * r)),
    ],
)
def test_every_way_to_write_a_fit_has_the_errors_of_curve_fit(objective):
    assert errors(objective) == pytest.approx(scipy_errors(decay, [2, 1, 0.3]), rel=1e-4)


@pytest.mark.parametrize("absolute", [False, True])
def test_weights(absolute):
    expected = scipy_errors(decay, [2, 1, 0.3], sigma=SIGMA, absolute_sigma=absolute)
    assert errors(lambda r, p: SIGMA**-2 @ r**2, absolute=absolute) == pytest.approx(expected, rel=1e-4)


def test_an_equality_removes_an_unknown_and_a_loose_bound_changes_nothing():
    a, k = scipy_errors(lambda t, a, k: decay(t, a, k, 3.5 - a), [2, 1])
    found = errors(lambda r, p: nc.sum_squares(r), lambda p: [p[0] + p[2] == 3.5, p >= 0])
    assert found == pytest.approx([a, k, a], rel=1e-4)


@pytest.mark.parametrize(
    ("objective", "constraints", "reason"),
    [
        (lambda r, p: nc.sum(nc.huber(r)), lambda p: [], "huber"),
        (lambda r, p: nc.sum_squares(r) + 0.1 * nc.norm1(p), lambda p: [], "sum of squares"),
        (lambda r, p: nc.sum_squares(r) + 0.1 * nc.sum_squares(p), lambda p: [], "penalty"),
        (lambda r, p: nc.sum_squares(r) + 0.1 * p[1] ** 2, lambda p: [], "penalty"),
        (lambda r, p: nc.sum_squares(r), lambda p: [p[2] <= 0.4], r"p\[2\] <= 0.4 binds"),
        (lambda r, p: nc.sum_squares(r[:3]), lambda p: [], "3 residuals are too few"),
        (
            lambda r, p: nc.sum_squares(p[0] * p[1] * T + p[2] - Y),
            lambda p: [],
            r"not determine p\[0\], p\[1\],",
        ),
    ],
)
def test_errors_with_no_meaning_are_refused(objective, constraints, reason):
    with pytest.raises(nc.UsageError, match=f"no standard errors: .*{reason}"):
        errors(objective, constraints)


def test_they_belong_to_the_last_solve():
    data, mean = nc.Parameter(3, value=[1, 2, 6]), nc.Variable(name="mean")
    problem = nc.Problem(nc.minimize(nc.sum_squares(data - mean)))
    with pytest.raises(nc.UsageError, match="solve the problem first"):
        problem.standard_errors()
    problem.solve()
    assert problem.standard_errors() == pytest.approx({"mean": np.sqrt(7 / 3)})
    data.value = [0, 0, 1]
    with pytest.raises(nc.UsageError, match="changed"):
        problem.standard_errors()


def test_on_the_command_line(tmp_path, capsys):
    model = tmp_path / "m.ncm"
    model.write_text("var mean\nminimize sum_squares([1, 2, 6] - mean)")
    assert main(["solve", str(model), "--errors"]) == 0 and "mean = 3 +/- 1.53" in capsys.readouterr().out
    assert main(["solve", str(model), "--absolute-errors", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["standard_errors"] == pytest.approx({"mean": 3**-0.5})
    model.write_text("var x\nminimize abs(x - 1)")
    assert main(["solve", str(model), "--errors"]) == 2 and "sum of squares" in capsys.readouterr().err


@pytest.mark.skipif(not outside.DATA.exists(), reason="needs the NIST data sets")
def test_the_nist_fits():
    compared = 0
    for case in outside.load("nist"):
        data = {name: np.array(column) for name, column in case["data"].items()}
        b = nc.Variable(len(case["b_star"]), name="b", value=case["starts"][1])
        problem = nc.Problem(
            nc.minimize(nc.sum_squares(outside.formula(case["model"], nc, b=b, **data) - data["y"]))
        )
        problem.solve()

        def model(_, *b):
            return outside.formula(case["model"], np, b=b, **data)

        with warnings.catch_warnings(action="ignore"):
            theirs, covariance = curve_fit(model, None, data["y"], case["starts"][1], maxfev=10_000)
        if np.allclose(theirs, b.value, rtol=1e-4, atol=0):
            compared += 1
            assert problem.standard_errors()["b"] == pytest.approx(
                np.sqrt(np.diag(covariance)), rel=1e-3, abs=0
            ), case["name"]
    assert compared >= 10
