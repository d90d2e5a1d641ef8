"""The attributes of variables and parameters."""

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc

C = np.array([[1.0, 2.0], [2.0, -2.0]])  # its eigenvalues are 2 and -3, the latter along (1, -2)
NEAREST = {
    "pos": np.maximum(C, 0),
    "neg": np.minimum(C, 0),
    "NSD": -0.6 * np.outer([1, -2], [1, -2]),
    "diag": np.diag([1.0, -2.0]),
}


@pytest.mark.parametrize("attribute", NEAREST)
def test_a_variable_stays_in_its_set_also_when_saved(attribute, tmp_path):
    X = nc.Variable((2, 2), "X", **{attribute: True})
    nc.Problem(nc.minimize(nc.sum_squares(X - C))).save(tmp_path / "model.ncm")
    problem = nc.load(tmp_path / "model.ncm")
    problem.solve()
    np.testing.assert_allclose(problem.var_dict["X"].value, NEAREST[attribute], atol=1e-7)
    assert problem.status == nc.OPTIMAL and getattr(problem.var_dict["X"], attribute)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("attribute", "good", "bad"),
    [
        ("pos", abs(C), np.eye(2)),
        ("neg", -abs(C), -np.eye(2)),
        ("nonpos", -np.eye(2), C),
        ("symmetric", C, np.triu(C)),
        ("PSD", C + 3 * np.eye(2), C + 2.9 * np.eye(2)),
        ("NSD", C - 2 * np.eye(2), C),
        ("diag", np.eye(2), C),
    ],
)
def test_a_parameter_checks_its_value(attribute, good, bad, form):
    P = nc.Parameter((2, 2), "P", value=form(good), **{attribute: True})
    with pytest.raises(nc.DomainError, match=f"P is {attribute}"):
        P.value = form(bad)
    assert abs(P.value - good).max() == 0


def test_a_matrix_attribute_needs_a_square():
    for kind in (nc.Variable, nc.Parameter):
        with pytest.raises(nc.ShapeError, match="square"):
            kind(3, diag=True)


def test_new_names_take_nothing_from_a_model_file():
    problem = nc.parse("""
        def std(v) = 7 * sum(v)
        data cov = 2
        var diag[2] pos
        var SOC neg
        minimize std(diag) + cov * sum_squares(diag + 1) + (SOC - 1)^2
        subject to
          var(diag) <= 1
    """)
    assert problem.solve() == pytest.approx(5)


def test_dotsort_follows_its_parameter():
    x, W = nc.Variable(3), nc.Parameter(2)
    problem = nc.Problem(nc.minimize(nc.dotsort(x, W) + nc.sum_squares(x - [10, 20, 30]) / 2))
    for W.value, answer in (([1, 2], [10, 19, 28]), ([3, -1], [11, 20, 27])):
        problem.solve()
        np.testing.assert_allclose(x.value, answer, rtol=1e-6)
