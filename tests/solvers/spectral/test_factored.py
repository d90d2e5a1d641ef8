"""The fast variant on sampled data, its Newton model, and the check of its certificate."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm

from ncmodel.linalg.lowrank import LowRank
from ncmodel.solvers.spectral import Block, Sampled, SpectralProblem, factored, polish
from ncmodel.solvers.spectral.certificate import refute
from ncmodel.solvers.spectral.factored import FactoredOracle
from ncmodel.solvers.spectral.newton import NewtonModel, solve_rows
from ncmodel.solvers.state import Iterate, Run, Tolerances
from tests.solvers.spectral.instances import (
    completion,
    dense,
    log_rest,
    mcp_rest,
    observed,
    residual,
    solve,
    squares,
    whole,
)


def huber(data):
    def loss(x):
        slope = np.clip(x - data, -0.1, 0.1)
        return slope @ (x - data - slope / 2), slope

    return loss


def logistic(data):
    signs = np.sign(data)
    return lambda x: (np.logaddexp(0, -signs * x).sum(), -signs * (1 - np.tanh(signs * x / 2)) / 2)


def cauchy(data):
    return lambda x: (np.log1p((x - data) ** 2).sum(), 2 * (x - data) / (1 + (x - data) ** 2))


def weighted(data):
    weights = np.random.default_rng(0).uniform(0, 3, len(data))
    return lambda x: (weights @ (x - data) ** 2 / 2, weights * (x - data))


def centred(data):
    """No sum over entries: it forgives a common offset."""
    return lambda x: squares(data - data.mean())(x - x.mean())


def certified(problem, most):
    solution = solve(problem, tol=1e-7)
    assert solution.status == "converged" and isinstance(solution.iterate.x, LowRank)
    assert residual(problem, dense(solution)) <= 1.01 * solution.iterate.stationarity + 1e-10
    assert solution.iterations <= most
    values = solution.history["value"]
    assert (np.diff(values) <= 1e-12 * np.abs(values[1:])).all()
    return solution


@pytest.mark.parametrize("loss", [squares, weighted])
@pytest.mark.parametrize("f2", [None, log_rest(2.0)], ids=["nuclear", "log"])
def test_gliding_alone_reaches_the_certificate(loss, f2, monkeypatch):
    monkeypatch.setattr(polish, "CRAWLING", 0)
    monkeypatch.setattr(polish, "FIRST_STEPS", 0)
    monkeypatch.setattr(polish.Polisher, "_search", lambda *args: iter(()))
    _, rows, cols, data = observed((30, 45))
    solution = certified(
        SpectralProblem((30, 45), Sampled(rows, cols, loss(data), quadratic=True), whole((30, 45), f2, 2.0)),
        1500,
    )
    assert solution.counts.prox_calls < 30


@pytest.mark.parametrize("loss", [squares, huber, logistic, cauchy, weighted, centred])
@pytest.mark.parametrize("penalty", ["nuclear", "log", "mcp"])
def test_losses_and_penalties(loss, penalty):
    shape = (30, 45)
    _, rows, cols, data = observed(shape)
    slope = 0.7 if loss is huber else 2.0
    f2 = {"nuclear": None, "log": log_rest(slope), "mcp": mcp_rest(slope, 3)}[penalty]
    ridge = 0.02 if loss is logistic else 0.0  # separable labels have no best fit otherwise
    certified(
        SpectralProblem(
            shape,
            Sampled(rows, cols, loss(data), ridge, loss in (weighted, centred)),
            whole(shape, f2, slope),
        ),
        400,
    )


@pytest.mark.parametrize("radius", [3.0, 30.0])
def test_an_active_ball(radius):
    solution = certified(completion((30, 20), radius=radius, share=0.4), 400)
    assert norm(dense(solution)) == pytest.approx(radius) and solution.iterate.multipliers[0] > 0


def test_repeated_positions_and_empty_lines():
    _, rows, cols, data = observed((20, 25))
    again = np.random.default_rng(0).integers(0, len(rows), 2 * len(rows))
    noisy = data[again] + 0.1 * np.cos(np.arange(len(again)))
    sampled = Sampled(rows[again], cols[again], squares(noisy))
    certified(SpectralProblem((23, 26), sampled, whole((23, 26), log_rest(4.0), 4.0)), 200)


@pytest.mark.parametrize("radius", [np.inf, 25.0])
def test_blocks_with_their_own_penalties(radius):
    _, rows, cols, data = observed((24, 30))
    blocks = [
        Block(np.arange(24), np.arange(0, 30, 3), log_rest(1.0, 2.0), 1.0),
        Block(np.arange(8), np.flatnonzero(np.arange(30) % 3), None, 1e3),
        Block(np.arange(8, 24), np.flatnonzero(np.arange(30) % 3), mcp_rest(1.0, 4), 1.0),
    ]
    certified(SpectralProblem((24, 30), Sampled(rows, cols, squares(data)), blocks, radius), 900)


def test_steps_alone_finish_when_the_polish_has_no_room(monkeypatch):
    monkeypatch.setattr(polish, "MAX_BLOCK_NUMBERS", 0)
    certified(completion((30, 20), share=0.6), 1500)


def test_a_planted_matrix_is_recovered_without_forming_it():
    rng = np.random.default_rng(0)
    shape, count = (4000, 3000), 120_000
    truth = LowRank.from_factors(*(rng.standard_normal((n, 2)) for n in shape))
    rows, cols = (rng.integers(0, n, 2 * count) for n in shape)
    data = truth.entries(rows, cols)
    sampled = Sampled(rows[:count], cols[:count], squares(data[:count]))
    problem = SpectralProblem(shape, sampled, whole(shape, mcp_rest(5.0, 3), 5.0))
    solve(completion())  # imports
    tracemalloc.start()
    solution = solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status == "converged" and solution.iterate.x.rank == 2
    assert norm(solution.iterate.x.entries(rows, cols) - data) <= 1e-5 * norm(data)
    assert peak < 8 * problem.size / 3


def noisy_sample(seed, strengths, shape, noise):
    rng = np.random.default_rng(seed)
    left, right = (rng.standard_normal((n, len(strengths))) for n in shape)
    rows, cols = np.divmod(rng.choice(shape[0] * shape[1], 12_000, replace=False), shape[1])
    data = (left * strengths @ right.T)[rows, cols] + noise * rng.standard_normal(len(rows))
    return SpectralProblem(shape, Sampled(rows, cols, squares(data)), whole(shape, log_rest(6.0), 6.0))


@pytest.mark.parametrize("seed", [0, 4, 7, 9])
def test_on_large_data_the_rank_follows_the_signal(seed, monkeypatch):
    monkeypatch.setattr(factored, "CHEAP", 0)
    for strengths, shape, noise in (([1, 1, 1], (600, 400), 0.3), ([1, 0.15], (400, 300), 0.1)):
        solution = solve(noisy_sample(seed, strengths, shape, noise), tol=1e-5)
        assert solution.status == "converged" and solution.iterate.x.rank == len(strengths)


def test_a_start_with_no_gradient_is_an_answer():
    truth, rows, cols, data = observed((20, 15), noise=0.0)
    blocks = [*whole((20, 15), mcp_rest(0.5, 3), 0.5), Block(np.arange(20), np.arange(15, 18), None, 1.0)]
    start = np.pad(truth, ((0, 0), (0, 3)))
    solution = solve(SpectralProblem((20, 18), Sampled(rows, cols, squares(data)), blocks), start=start)
    assert solution.status == "converged" and norm(dense(solution) - start) <= 1e-9


def test_the_newton_model_is_the_hessian_of_the_projected_objective():
    problem = completion((25, 12), weight=3.0, bump=0.0, share=0.5)
    oracle = FactoredOracle(Run(problem, None))
    point = oracle.at([solve(problem, tol=1e-11).iterate.x])
    (panel,), weights = oracle.panels, np.ones(len(point.entries))
    model = NewtonModel(panel, oracle.tangents(point)[0], 0.0, weights, 1e-9)
    assert norm(model.gradient) < 1e-9

    def projected(right):
        data = panel.pattern.matrix((point.entries - point.gradient)[panel.places])
        return oracle.at(
            [LowRank.from_factors(solve_rows(panel.pattern, weights, right, data @ right), right)]
        )

    move = np.random.default_rng(0).standard_normal(model.right.shape)
    move -= model.V @ (model.V.T @ move)
    second = sum(projected(model.right + t * move).value - point.value for t in (-1e-3, 1e-3)) / 1e-6
    assert np.vdot(move, model.times(move)) == pytest.approx(second, rel=1e-2)


def test_false_certificates_are_refuted():
    problem = completion((30, 20), weight=3.0)
    run = Run(problem, None, Tolerances(1e-6))
    answer = solve(problem, tol=1e-8).iterate.x
    assert refute(run, Iterate((answer,), 0.0, 0.0)) == ""
    assert "residual" in refute(run, Iterate((replace(answer, s=1.001 * answer.s),), 0.0, 0.0))
    assert "decomposition" in refute(run, Iterate((replace(answer, U=2 * answer.U),), 0.0, 0.0))
    # At 0 the tangent part is empty: only the singular values left out can tell.
    assert "residual" in refute(run, Iterate((LowRank.zeros(problem.shape),), 0.0, 0.0))
    X = np.zeros(problem.shape)
    assert "no subgradient" in refute(run, Iterate(X, 0.0, 0.0, subgradient=-problem.f1(X)[1]))
