"""What was not proved is refuted, or else is named in the guarantee and in the result's message."""

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.compiler.curvature import queries

FAULTS = [
    (5, "5 * nc.exp(-3 * nc.sum_squares(y - 0.8))"),
    (1, "5 * nc.exp(-1e4 * nc.sum_squares(y - 0.777))"),
    (1, "1e-4 * nc.exp(-1e8 * nc.sum_squares(y + 0.31))"),
    (30, "2 * nc.exp(-5 * nc.sum_squares(y - np.linspace(-0.9, 0.9, 30)))"),
    (4, "-0.01 * nc.exp(-1e3 * nc.sum_squares(y - 0.4))"),
    (3, "0.01 / (1 + 1e5 * nc.sum_squares(y - 0.6))"),
    (6, "1e-3 * nc.tanh(1e3 * (nc.sum(y) - 5.5))"),
    (40, "0.01 * nc.exp(-1e4 * (y[7] - 0.9)**2)"),
    (2, "nc.exp(-500 * nc.sum_squares(y - x - 0.5))"),
    (3, "1.1 * nc.exp(40 * (nc.sum(x) - 3)) * y[0]**2"),
    (8, "0.1 * nc.sum(y**2 * nc.exp(-200 * (y - 0.95)**2))"),
]


def saddle(size, formula):
    x, y = (nc.Variable(size, name, bounds=(-1, 1)) for name in "xy")
    phi = x @ y - nc.sum_squares(y) + eval(formula, globals(), {"x": x, "y": y})
    return nc.Problem(nc.minimize(nc.max_over(y, phi) + nc.sum_squares(x)))


@pytest.mark.parametrize(("size", "fault"), FAULTS)
def test_a_local_fault_of_concavity_is_found(size, fault):
    with pytest.raises(nc.CurvatureError, match="not concave in y"):
        saddle(size, fault).compile()


@pytest.mark.parametrize(
    "mild",
    ["0.3 * nc.exp(-3 * nc.sum_squares(y - 0.8))", "nc.sum(y)**2 / 3 + 1e9 * x[0]", "nc.cos(y[0] * x[1])"],
)
def test_the_search_never_refutes_what_is_concave(mild, monkeypatch):
    monkeypatch.setattr(queries.Prover, "proves", lambda *_: False)
    assert "is concave in y" in saddle(3, mild).compile().guarantee


@pytest.mark.parametrize("variant", ["fast", "static", "relaxed"])
def test_assumed_concavity_is_named(variant):
    """The second derivative of the product is at most 0.4, but its ranges do not show that."""
    problem = saddle(
        1, "0.1 * nc.sum(nc.sin(y) * nc.cos(x * y)) + 9 * nc.sum(nc.cos(x + y) - nc.cos(y + x + 0))"
    )
    assert "is concave in y" in problem.compile(variant=variant).guarantee
    problem.solve(variant=variant, tol=1e-1, max_tol=1.0)
    assert problem.status == "stationary" and "is concave in y" in problem.result.message


def test_proved_concavity_is_not_mentioned():
    problem = saddle(2, "-nc.sum(y**4)")
    problem.solve()
    assert "concave" not in problem.compile().guarantee + problem.result.message


@pytest.mark.filterwarnings("ignore::ncmodel.NcmodelWarning")
@pytest.mark.parametrize(
    ("term", "lower", "words"),
    [
        ("(x[0] + x[1])**2.5", -2, "all of dom h lies where (x[0] + x[1])**2.5 is defined"),
        ("(x[0] + x[1])**2.5", 0, ""),
        ("-nc.log(x[0] + x[1])", 0.5, ""),
        ("1 / (x[0] - 3)", -2, ""),
        ("nc.smooth(nc.cos(x[0]), m=1, M=1)", -2, "the declared bounds of smooth(cos(x[0]), m=1, M=1) hold"),
    ],
)
def test_what_the_bounds_assume_is_named(term, lower, words):
    x = nc.Variable(2, "x", bounds=(lower, 2), value=[1.0, 1.0])
    problem = nc.Problem(nc.minimize(eval(term) + x[0] + 2 * x[1] + nc.sum_squares(x)))
    problem.solve(variant="static", max_iters=200)
    for told in (problem.compile(variant="static").guarantee, problem.result.message):
        assert words in told and ("assumes" in told) == bool(words)


def test_the_fast_variant_claims_no_bound():
    x = nc.Variable(2, bounds=(-2, 2))
    problem = nc.Problem(nc.minimize(x[0] ** 2 + x[1]))
    plan = problem.compile()
    assert "O(" not in plan.guarantee and "around other engines" in " ".join(plan.reasons)
    assert "the thesis's algorithm" in " ".join(problem.compile(variant="static").reasons)
    assert np.isclose(problem.solve(), -2)
