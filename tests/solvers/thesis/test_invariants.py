"""The inequalities behind each method's proof, on the steps that the methods really take."""

import math

import numpy as np
import pytest

from ncmodel.proximal import Separable
from ncmodel.solvers.thesis import aip_al, aipp, relaxed_aipp
from ncmodel.solvers.thesis.prox_subproblem import Subproblem
from ncmodel.solvers.thesis.refine import composite_refinement, gradient_step, prox_refinement
from ncmodel.solvers.thesis.smoothing import smooth
from tests.solvers.thesis import problems
from tests.solvers.thesis.problems import finish, rotated, start_of

norm = np.linalg.norm
CURVATURES = [(5, 50), (0, 100), (5, 0), (0, 0), (50, 5)]
every_curvature = pytest.mark.parametrize(("m", "M"), CURVATURES)


def assert_certified(z):
    x, h = z.at.x, z.at.envelope.problem.h
    np.testing.assert_allclose(h.prox(x + z.subgradient, 1.0).point, x, atol=1e-9)
    assert z.stationarity == pytest.approx(norm(z.at.gradient + z.subgradient))


def convex_lam(m, M):
    return 1 / (2 * m) if m else 100 / M if M else 1.0


def rough_prox_step(m, M, steps):
    z, lam = start_of(rotated(m, M)), convex_lam(m, M)
    sub = Subproblem(z, lam, 1 - lam * m, 1 + lam * M)
    finish(sub.solve(lambda: "success" if sub.acg.iterations == steps else None, 0.0))
    return sub


@every_curvature
def test_cg(m, M):
    z = start = start_of(rotated(m, M))
    Lf, least = max(m, M), math.inf
    step = 1 / Lf if Lf else 1.0
    for k in range(1, 40):
        new = gradient_step(z, step)
        assert_certified(new)
        assert z.phi - new.phi >= (1 / step - M / 2) * norm(z.at.x - new.at.x) ** 2 - 1e-11
        z, least = new, min(least, new.stationarity)
        assert least**2 <= 8 * (start.phi - z.phi) / (step * k)


@every_curvature
@pytest.mark.parametrize("steps", [1, 4])
def test_composite_refinement(m, M, steps):
    sub, Lf = rough_prox_step(m, M, steps), max(m, M)
    z, lam, h = sub.y, sub.lam, sub.y.at.envelope.problem.h
    refined, K = composite_refinement(z, Lf, lam), Lf + 1 / lam
    assert_certified(refined)
    move = z.at.x - refined.at.x
    slope = K * move - z.at.gradient
    error = z.h - refined.h - slope @ move
    assert error >= -1e-12
    for u in np.random.default_rng(0).uniform(-1, 1, (20, move.size)):
        assert h.value(u) >= z.h + slope @ (u - z.at.x) - error - 1e-12
    assert z.phi - refined.phi >= K * (move @ move) / 2 - 1e-12
    assert refined.stationarity <= (1 + Lf / K) * K * norm(move) + 1e-12
    assert K * norm(move) <= norm(sub.R) / lam + math.sqrt(2 * K * sub.acg.eta / lam) + 1e-12


@every_curvature
@pytest.mark.parametrize("steps", [1, 4])
def test_prox_refinement(m, M, steps):
    sub, Lf = rough_prox_step(m, M, steps), max(m, M)
    lam, K = sub.lam, sub.lam * Lf + 1
    refined, gain = prox_refinement(sub.y, sub.R, Lf, lam)
    assert_certified(refined)
    assert K * norm(sub.y.at.x - refined.at.x) ** 2 / 2 - 1e-12 <= gain <= sub.acg.eta + 1e-12
    assert (
        refined.stationarity <= norm(sub.R) / lam + (1 / lam + Lf / K) * math.sqrt(2 * K * abs(gain)) + 1e-9
    )


@every_curvature
@pytest.mark.parametrize("sigma", [0.1, 0.5])
def test_aipp(m, M, sigma):
    z, lam = start_of(rotated(m, M), 1e-5), convex_lam(m, M)
    root = math.sqrt(sigma)
    most = math.sqrt(1 + lam * M) * max(2 * math.sqrt(2) * (1 + root) / root, 6 / math.sqrt(1 - lam * m))
    for _ in range(15):
        count, (sub, refined) = finish(aipp.prox_step(z, lam, sigma))
        assert_certified(refined)
        if refined.stationarity <= 1e-5:
            break
        assert count == sub.acg.iterations <= math.ceil(most)
        assert lam * (z.phi - sub.y.phi) >= (1 - sigma) * (sub.R @ sub.R) / 2 - 1e-12
        z = sub.y
    assert z.phi < start_of(rotated(m, M)).phi


def test_aipp_finishes_a_short_step_to_stationarity(monkeypatch):
    """With its early exits off, so that the continued run alone must reach the tolerance."""
    monkeypatch.setattr(Subproblem, "_is_stationary", lambda *_: False)
    z = start_of(rotated(5, 5000), 1e-2)
    for _ in range(200):
        _, (sub, refined) = finish(aipp.prox_step(z, 0.1, 0.5))
        z = sub.y
        if norm(sub.R) <= 0.1 * 1e-2 / 20:
            break
    assert refined.stationarity <= 1e-2


@every_curvature
@pytest.mark.parametrize("stretch", [1, 4])
def test_relaxed_aipp(m, M, stretch):
    z = start = start_of(rotated(m, M), 1e-5)
    lam, theta, total, least = stretch * convex_lam(m, M), 4.0, 0.0, math.inf
    tau, accepted = 10 * (lam * M + 1), 0
    for _ in range(15):
        sub = Subproblem(z, lam, 0.5, 1 + lam * M, first_L=1 + lam * M / 100)
        _, (verdict, refined) = finish(relaxed_aipp.prox_step(sub, theta, tau))
        if verdict == "failure":
            assert lam * m > 0.5
            lam /= 2
            continue
        assert_certified(refined)
        if verdict == "solved" or sub.exact:
            break
        square = sub.R @ sub.R
        assert 2 * (lam * max(m, M) + 1) * sub.acg.eta <= tau * square
        assert square <= theta * lam * (z.phi - sub.y.phi)
        assert refined.stationarity <= (1 + 2 * math.sqrt(tau)) * math.sqrt(square) / lam
        z, total, least, accepted = sub.y, total + lam, min(least, refined.stationarity), accepted + 1
        assert least**2 <= theta * (1 + 2 * math.sqrt(tau)) ** 2 * (start.phi - z.phi) / total
    assert accepted


def test_relaxed_aipp_fails_on_a_nonconvex_subproblem():
    z = start_of(problems.Case(problems.quadratic(np.diag([-5, 1]), [0, 0], Separable(2)), np.ones(2)))
    sub = Subproblem(z, 10.0, 0.5, 11.0)
    assert finish(relaxed_aipp.prox_step(sub, 4.0, 1e-6))[1][0] == "failure"


CONES = {
    name: (problems.LINEAR_CONSTRAINTS | problems.QUADRATIC_CONSTRAINTS)[name]
    for name in ("zero", "orthant", "second-order", "psd", "lp", "M=0", "indefinite", "ball")
}


@pytest.mark.parametrize("name", CONES)
def test_aip_al(name):
    z, theta = start_of(CONES[name]), math.sqrt(0.5)
    envelope, cone = z.at.envelope, CONES[name].problem.couplings[0].outer
    lam, envelope.penalty = envelope.bounds.default_lam(), 2.0
    z = z.renewed()
    for _ in range(6):
        _, (sub, refined) = finish(aip_al.prox_step(z, lam, theta, practical=False))
        assert_certified(refined)
        p, inside = refined.at.multipliers, refined.at.linear.maps - refined.at.residuals
        np.testing.assert_allclose(cone.project(inside), inside, atol=1e-12)
        np.testing.assert_allclose(cone.project(p), 0, atol=1e-12)  # p is in the polar cone
        assert abs(p @ inside) <= 1e-12
        assert refined.stationarity <= 2 * (1 + theta) * norm(sub.R) / lam + 1e-12
        old, envelope.centre = envelope.centre, sub.y.at.multipliers
        new = sub.y.renewed()
        allowed = z.phi - new.phi + norm(envelope.centre - old) ** 2 / envelope.penalty
        assert (1 - theta**2) * (sub.R @ sub.R) / (2 * lam) <= allowed + 1e-12
        z = new


ENVELOPES = problems.LINEAR_CONSTRAINTS | problems.QUADRATIC_CONSTRAINTS | problems.MAXIMA


@pytest.mark.parametrize("name", ENVELOPES)
def test_the_envelope_has_its_stated_gradient_and_curvature(name):
    case, rng = ENVELOPES[name], np.random.default_rng(0)
    envelope = start_of(case, 1e-9).at.envelope
    smooth(envelope)
    envelope.xi, envelope.penalty = 7.0, 3.0
    for coupling in case.problem.couplings:
        envelope.centre[coupling.rows] = coupling.outer.prox(
            rng.normal(size=coupling.outer.size), 1
        ).subgradient
    m, M = envelope.curvature()
    for size in [1e-3, 1.0] * 10:
        x = case.problem.h.project(rng.uniform(-2, 2, case.start.size))
        move = case.problem.h.project(x + size * rng.standard_normal(x.size)) - x
        at = envelope(x)
        gap = envelope(x + move).value - at.value - at.gradient @ move
        assert -m * (move @ move) / 2 - 1e-10 <= gap <= M * (move @ move) / 2 + 1e-10


@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_the_smoothing_lies_just_below_the_maximum(shift):
    problem = problems.quadratic(np.zeros((2, 2)), [0, 0], problems.box(2), [problems.two_wells(shift)])
    envelope = start_of(problems.Case(problem, np.zeros(2)), 1e-4).at.envelope
    smooth(envelope)
    for x in np.random.default_rng(0).standard_normal((20, 2)) * [1e-4, 1]:
        at, true = envelope(x), problem.evaluate(x).maps.max()
        assert at.objective() == pytest.approx(true, rel=1e-15)
        assert -1e-15 * true <= true - at.value <= 2 / (2 * envelope.xi)
        assert at.max_residual <= 1e-4
