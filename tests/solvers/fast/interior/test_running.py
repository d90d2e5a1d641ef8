"""Which engine runs, hand-overs, warm solves, limits, and a user's own oracles."""

import json
import signal
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.cli import main
from ncmodel.linalg.ldl import SparseFactors
from ncmodel.proximal import Separable
from ncmodel.solvers import Composite, Coupling, from_functions, solve
from tests.benchmarks.programmes import trajectories
from tests.benchmarks.programmes.writers import Measured, Ours

CARTPOLE = partial(trajectories.cartpole, n=60)


def cartpole():
    return Ours(CARTPOLE).problem


def storage(price=None):
    """A linear programme, or a quadratic one if the price is given."""
    flow, level = nc.Variable(200, bounds=(-1, 1)), nc.Variable(201, bounds=(0, 4))
    cost = np.sin(np.arange(200) / 4) @ flow + (0 if price is None else price * nc.sum_squares(flow))
    return nc.Problem(nc.minimize(cost), [nc.diff(level) == flow, level[0] == 2])


def rosenbrock():
    x = nc.Variable(60)
    return nc.Problem(nc.minimize(nc.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + nc.cosh(1 - x[:-1]))))


def large_matrix():
    X = nc.Variable((120, 120), PSD=True)
    return nc.Problem(nc.minimize(nc.sum_squares(X - np.eye(120))), [X[0, 1] + X[2, 3] == 1])


def inner_solve():
    x, y = nc.Variable(2), nc.Variable(2, bounds=(-1, 1))
    return nc.Problem(nc.minimize(nc.sum_squares(x - 1) + nc.max_over(y, x @ y - nc.sum(nc.cosh(y)))))


@pytest.mark.parametrize(
    ("model", "solver", "engine"),
    [
        (cartpole, "AIP.AL", "interior"),
        (storage, "AIP.AL", "interior"),
        (rosenbrock, "AIPP", "quasi-newton"),
        (large_matrix, "AIP.AL", "quasi-newton"),
        (inner_solve, "AIPP.S", "quasi-newton"),
    ],
)
def test_the_plan_names_the_engine_beside_the_solver(model, solver, engine):
    plan = model().compile()
    assert (plan.solver, plan.engine) == (solver, engine) and engine in str(plan)


@pytest.mark.parametrize("engine", ["interior", "newton", "quasi-newton"])
def test_each_engine_can_be_forced_and_finds_the_same_answer(engine):
    x = nc.Variable(2, value=[1.0, 0.5])
    problem = nc.Problem(nc.minimize(x[0] + 4 * x[1]), [area := x[0] * x[1] >= 1, x >= 0])
    assert problem.solve(engine=engine) == pytest.approx(4, rel=1e-5)
    assert area.dual_value == pytest.approx(2, rel=1e-4)
    assert problem.result.engine == engine and engine in repr(problem.result)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (storage, {"engine": "simplex"}, "'simplex'.*interior"),
        (large_matrix, {"engine": "interior"}, "semidefinite block of order 120"),
        (inner_solve, {"engine": "interior"}, "inner solve"),
        (storage, {"engine": "interior", "variant": "relaxed"}, "engine"),
    ],
)
def test_an_engine_that_cannot_run_says_why(model, options, words):
    problem = model()
    with pytest.raises(nc.SolverError, match=words):
        problem.solve(**options)
    assert problem.result is None


def test_the_command_line_forces_an_engine(tmp_path, capsys):
    (path := tmp_path / "m.ncm").write_text(
        "var x[2]\nminimize sum(exp(x))\nsubject to\n  x[0] + x[1] == 0\n"
    )
    for engine in "interior", "quasi-newton":
        assert main(["solve", str(path), "--engine", engine, "--json"]) == 0
        answer = json.loads(capsys.readouterr().out)
        assert answer["engine"] == engine and answer["value"] == pytest.approx(2, rel=1e-5)


def test_another_engine_takes_over_when_the_factors_break_down(monkeypatch):
    expected, calls, factorise = storage(1.0).solve(), [], SparseFactors.factorise

    def failing(self, entries):
        calls.append(self)
        return len(calls) <= 4 and factorise(self, entries)

    monkeypatch.setattr(SparseFactors, "factorise", failing)
    problem = storage(1.0)
    assert problem.solve() == pytest.approx(expected, rel=1e-5) and problem.status == "optimal"
    assert problem.compile().engine == "interior" != problem.result.engine
    calls.clear()
    with pytest.warns(nc.NcmodelWarning, match="interior engine stopped"):
        (forced := storage(1.0)).solve(engine="interior")
    assert forced.status == "stalled"


def test_the_interior_engine_takes_over_from_cheap_steps_that_prove_slow(monkeypatch):
    expected = cartpole().solve()
    monkeypatch.setattr("ncmodel.solvers.fast.choice.MOST_SPARSE", 0)  # as if the data were large
    problem = cartpole()
    assert problem.compile().engine == "quasi-newton"
    assert problem.solve() == pytest.approx(expected, rel=1e-6)
    assert (problem.status, problem.result.engine) == ("stationary", "interior")


def pendulum(target):
    angle, speed, torque = nc.Variable(81), nc.Variable(81), nc.Variable(80, bounds=(-0.8, 0.8))
    rows = [nc.diff(angle) == speed[1:] / 10, nc.diff(speed) == (torque - nc.sin(angle[:-1])) / 10]
    cost = nc.sum_squares(angle - target) + nc.sum_squares(torque)
    return nc.Problem(nc.minimize(cost), [*rows, angle[0] == 0, speed[0] == 0])


@pytest.mark.parametrize("model", [storage, pendulum])
def test_warm_solves_match_cold_ones_in_fewer_iterations(model):
    parameter = nc.Parameter(nonneg=True, value=0.5)
    problem, warm, cold = model(parameter), 0, 0
    problem.solve()
    for parameter.value in 0.51, 0.52, 0.53:
        fresh = model(float(parameter.value))
        assert problem.solve() == pytest.approx(fresh.solve(), rel=1e-6)
        assert problem.result.converged and problem.result.engine == "interior"
        warm, cold = warm + problem.result.iterations, cold + fresh.result.iterations
    assert warm <= 0.8 * cold
    problem.solve(warm_start=False)
    assert problem.result.iterations == fresh.result.iterations


@pytest.mark.filterwarnings("ignore::ncmodel.NcmodelWarning")
def test_warm_solves_survive_jumps_and_an_infeasible_value():
    total, x = nc.Parameter(), nc.Variable(3, bounds=(0, 1))
    problem = nc.Problem(nc.minimize([1.0, 2, 3] @ x), [nc.sum(x) == total, x[0] + x[1] <= 1.5])
    for total.value, expected in (0.5, 0.5), (2.4, 4.7), (2.6, np.inf), (1.2, 1.4), (0.0, 0.0):
        assert problem.solve(engine="interior") == pytest.approx(expected, abs=1e-5)


@pytest.fixture
def factorisations(monkeypatch):
    """Counts them, and runs `then` within the fifth."""
    seen, factorise = SimpleNamespace(count=0, then=lambda: None), SparseFactors.factorise

    def counted(self, entries):
        seen.count += 1
        if seen.count == 5:
            seen.then()
        return factorise(self, entries)

    monkeypatch.setattr(SparseFactors, "factorise", counted)
    return seen


@pytest.mark.parametrize("model", [cartpole, storage])
@pytest.mark.parametrize("way", ["time_limit", "callback"])
def test_a_limit_acts_within_one_factorisation(model, way, factorisations, monkeypatch):
    problem, clock = model(), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000 * (factorisations.count >= 5))
    options = {"time_limit": 500, "callback": lambda _: factorisations.count >= 5}
    with pytest.warns(nc.NcmodelWarning, match="user_limit"):
        problem.solve(**{way: options[way]})
    assert factorisations.count in (5, 6) and problem.result.engine == "interior"
    assert problem.value == pytest.approx(problem.objective.value)


def test_ctrl_c_in_a_factorisation_keeps_the_best_point_and_the_solve_can_go_on(factorisations):
    ours, factorisations.then = Ours(CARTPOLE), partial(signal.raise_signal, signal.SIGINT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            ours.problem.solve()
    finally:
        signal.signal(signal.SIGINT, before)
    assert factorisations.count == 5 and ours.problem.status == "user_limit"
    assert ours.problem.value == pytest.approx(Measured(CARTPOLE, ours.point()).value)
    assert ours.problem.solve() == pytest.approx(cartpole().solve(), rel=1e-6)


def circles(form=None, **oracles):
    """The sum of 2 n entries, with each pair on a unit circle. `form` gives it derivatives as matrices."""
    n = 40

    def maps(x):
        return x[::2] ** 2 + x[1::2] ** 2 - 1

    def jacobian(x):
        return sp.csr_array((2 * x, np.arange(2 * n), np.arange(0, 2 * n + 1, 2)))

    def expansion(x):
        def hessian(weight, multipliers):
            diagonal = np.zeros(2 * n) if multipliers is None else 2 * np.repeat(multipliers, 2)
            return form(sp.csr_array((diagonal, np.arange(2 * n), np.arange(2 * n + 1))))

        parts = {"gradient": lambda: np.ones(2 * n), "jacobian": lambda: form(jacobian(x))}
        return SimpleNamespace(value=x.sum(), maps=maps(x), hessian=hessian, **parts)

    evaluate = from_functions(lambda x: (x.sum(), np.ones(2 * n)), lambda x: (maps(x), jacobian(x)))
    rows = Coupling("circles", "constraint", Separable(n, 0, 0), slice(0, n))
    return Composite(evaluate, Separable(2 * n), [rows], derivatives=lambda: form and expansion, **oracles)


def expect_circles(problem, engine):
    found = solve(problem, np.linspace(-2, -0.1, 80), engine=engine)
    assert (found.status, found.engine) == ("converged", engine)
    assert found.iterate.x == pytest.approx(-(0.5**0.5), abs=1e-5)
    assert found.iterate.multipliers == pytest.approx(0.5**0.5, abs=1e-5)


@pytest.mark.parametrize("engine", ["interior", "newton"])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray], ids=["sparse", "dense"])
def test_a_composite_with_its_own_matrices(form, engine):
    expect_circles(circles(form), engine)


def test_a_composite_with_its_own_hessian_product():
    calls = []

    def product(x, weight, multipliers):
        calls.append(x)
        return lambda d: 0 * d if multipliers is None else 2 * np.repeat(multipliers, 2) * d

    expect_circles(circles(hessian_product=product), "newton")
    assert calls


def test_a_composite_without_matrices_is_refused_by_the_interior_engine():
    with pytest.raises(nc.SolverError, match="Jacobian and the Hessian"):
        solve(circles(), np.ones(80), engine="interior")
