"""Entropies, logarithms and roots on a simplex, where the answer lies extremely close to the edge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import ncmodel as nc

SPELLINGS = {
    "entr": lambda p, q: -nc.sum(nc.entr(p)) - np.log(q) @ p,
    "scaled entr": lambda p, q: -q @ nc.entr(p / q),
    "kl_div": lambda p, q: nc.sum(nc.kl_div(p, q)) + 1 - q.sum(),
    "rel_entr": lambda p, q: nc.sum(nc.rel_entr(p, q)),
    "product": lambda p, q: nc.sum(p * nc.log(p / q)),
    "inner product": lambda p, q: nc.log(p / q) @ p,
}


@pytest.mark.parametrize("spread", [3, 50, 2000])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_gibbs_distribution(spelling, spread):
    rng = np.random.default_rng(0)
    energy, prior = spread * rng.random(20), rng.random(20)
    p = nc.Variable(20)
    total, sign = nc.sum(p) == 1, p >= 0
    problem = nc.Problem(nc.minimize(energy @ p + SPELLINGS[spelling](p, prior)), [total, sign])
    problem.solve()
    logits = np.log(prior) - energy
    assert problem.result.converged
    assert_allclose(p.value, softmax(logits), rtol=1e-3, atol=1e-200)
    assert problem.value == pytest.approx(-logsumexp(logits), rel=1e-5)
    gradient = energy + np.log(p.value / prior) + 1 * (spelling != "kl_div")
    assert np.linalg.norm(gradient + total.dual_value - sign.dual_value) <= 1.01 * problem.result.tol + 1e-10


@pytest.mark.parametrize("blur", [0.03, 0.002])
def test_entropic_transport_meets_its_dual_bound(blur):
    points = np.random.default_rng(1).random((2, 8, 2))
    cost = ((points[0][:, None] - points[1]) ** 2).sum(axis=2)
    P = nc.Variable((8, 8), nonneg=True)
    marginals = [nc.sum(P, axis=axis) == 1 / 8 for axis in (0, 1)]
    problem = nc.Problem(nc.minimize(nc.vdot(cost, P) - blur * nc.sum(nc.entr(P))), marginals)
    problem.solve()
    columns, rows = (each.dual_value for each in marginals)
    gibbs = np.exp(-(cost + columns + rows[:, None]) / blur - 1)
    assert problem.status == "optimal"
    assert_allclose([P.value.sum(axis=0), P.value.sum(axis=1)], 1 / 8, atol=1e-6)
    assert problem.value == pytest.approx(-columns.mean() - rows.mean() - blur * gibbs.sum(), rel=1e-5)


def test_entropy_beside_bounds_l1_a_symmetric_variable_and_a_parameter():
    S, weight = nc.Variable((2, 2), symmetric=True), nc.Parameter(nonneg=True)
    gain, cap = np.array([[0.0, 1.0], [3.0, 9.0]]), S <= 5
    problem = nc.Problem(nc.maximize(nc.vdot(gain, S) + weight * nc.sum(nc.entr(S)) - nc.norm1(S)), [cap])
    for weight.value in (1.0, 0.5):
        problem.solve()
        free = np.exp(((gain + gain.T) / 2 - 1) / weight.value - 1)
        assert_allclose(S.value, np.minimum(free, 5), rtol=1e-5)
        assert_allclose(cap.dual_value, weight.value * np.log(free / S.value), atol=1e-5)


@pytest.mark.parametrize(("atom", "power"), [(nc.log, 1), (nc.sqrt, 2)])
def test_shares_of_a_budget(atom, power):
    weights = np.random.default_rng(0).random(200) ** 4
    x = nc.Variable(200, nonneg=True)
    problem = nc.Problem(nc.maximize(weights @ atom(x)), [nc.sum(x) == 1])
    problem.solve()
    assert problem.status == "optimal"
    assert_allclose(x.value, weights**power / np.sum(weights**power), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(("floor", "role"), [(0.0, "kept"), (0.01, "absorbed")])
def test_a_simplex_is_absorbed_if_it_stays_off_the_edge(floor, role):
    x = nc.Variable(3, bounds=(floor, None))
    plan = nc.Problem(nc.maximize(nc.sum(nc.log(x))), [nc.sum(x) == 1]).compile()
    assert plan.constraints[-1].role == role


@pytest.mark.parametrize("atom", [nc.sqrt, nc.entr])
def test_a_concave_cost_ends_at_a_vertex(atom):
    x = nc.Variable(4, nonneg=True, value=[0.4, 0.3, 0.2, 0.1])
    problem = nc.Problem(nc.minimize(nc.sum(atom(x))), [nc.sum(x) == 1])
    problem.solve()
    assert problem.status == "stationary"
    assert_allclose(x.value, [1, 0, 0, 0], atol=1e-6)
