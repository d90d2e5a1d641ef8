import itertools
import math

import numpy as np
import pytest

from ncmodel.proximal import Separable
from ncmodel.solvers.thesis.acg import ACG, Evaluated, restarted

H = Separable(8, -1.0, 1.0, -0.3, 0.3)


class Convex:
    """A separable quadratic plus H, whose minimiser is a clipped soft threshold."""

    def __init__(self, mu, L, seed=0, shift=0.0):
        self.rng = np.random.default_rng(seed)
        self.d, self.c, self.shift = np.linspace(mu + 0.01, L, 8), 3 * self.rng.standard_normal(8), shift
        self.answer = np.clip(-np.sign(self.c) * np.maximum(np.abs(self.c) - 0.3, 0) / self.d, -1, 1)
        self.start, self.farthest = self.rng.uniform(-1, 1, 8), 0.0

    def __call__(self, x):
        self.farthest = max(self.farthest, np.abs(x).max())
        return Evaluated(self.d @ x**2 / 2 + self.c @ x + self.shift, self.d * x + self.c)

    def psi(self, x):
        return self(x).value + H.value(x)


@pytest.mark.parametrize("project", [None, H.project])
@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_invariants(mu, search, project):
    L = 60.0
    ps = Convex(mu, L)
    acg = ACG(ps, H.prox, ps.start, mu, mu + 0.5 if search else L, L_max=L, project=project)
    for _ in itertools.islice(filter(None, acg), 60):
        y, psi, k = acg.y, ps.psi(acg.y), acg.iterations
        assert acg.eta >= acg.eta_tilde >= 0
        for u in [ps.answer, H.project(acg.x), *ps.rng.uniform(-1, 1, (3, 8))]:
            assert ps.psi(u) >= psi + acg.r @ (u - y) - acg.eta - 1e-11
            assert (
                ps.psi(u)
                >= psi + acg.r_tilde @ (u - y) + mu * np.sum((u - y) ** 2) / 2 - acg.eta_tilde - 1e-11
            )
            assert ps.psi(u) >= psi + acg.subgradient() @ (u - y) - 1e-11
        assert acg.B * np.sum((y - acg.x) ** 2) + 2 * acg.eta <= acg.B * np.sum((y - ps.start) ** 2) + 1e-11
        assert not acg.refutes_convexity()
        assert psi - ps.psi(ps.answer) <= acg.B * np.sum((ps.answer - ps.start) ** 2) / 2 + 1e-11
        growth = max(k**2 / 4, (1 + math.sqrt(mu / (L - mu)) / 2) ** (2 * k - 2))
        assert acg.B * growth <= (L - mu) * (1 + 1e-12)
        if acg.B * 2 * (1 + math.sqrt(0.5)) ** 2 <= 0.5:
            assert acg.r @ acg.r + 2 * acg.eta <= 0.5 * np.sum((ps.start - y + acg.r) ** 2)


def test_only_projection_keeps_evaluations_in_the_domain():
    free, kept = Convex(0.0, 5.0), Convex(0.0, 5.0)
    list(itertools.islice(ACG(free, H.prox, free.start, 0.0, 5.0), 50))
    list(itertools.islice(ACG(kept, H.prox, kept.start, 0.0, 5.0, project=H.project), 50))
    assert free.farthest > 1.001
    assert kept.farthest <= 1 + 1e-15


@pytest.mark.parametrize("observed", [False, True])
def test_rejections_are_few_and_change_only_L(observed):
    ps = Convex(1.0, 1000.0)
    acg, rejections = ACG(ps, H.prox, ps.start, 1.0, 2.0, L_max=1000.0, observed=observed), 0
    for _ in range(200):
        y, B, L = acg.y, acg.B, acg.L
        if not acg.step():
            rejections += 1
            assert acg.y is y and acg.B == B and L < acg.L <= 1000
    assert 1 <= rejections <= math.ceil(math.log2(999))


@pytest.mark.parametrize("L", [1.0, 2.0])
def test_a_long_run_does_not_overflow(L):
    acg = ACG(lambda x: Evaluated(x @ x / 2 - x.sum(), x - 1), H.prox, np.zeros(8), 1.0, L)
    assert all(itertools.islice(acg, 1000))
    assert acg.B < 1e-300
    np.testing.assert_allclose(acg.y, 0.7, atol=1e-14)


def test_rounding_in_the_values_does_not_inflate_L():
    ps = Convex(1.0, 10.0, shift=1e9)
    acg = ACG(ps, H.prox, ps.start, 1.0, 10.0, L_max=math.inf)
    assert all(itertools.islice(acg, 80))
    np.testing.assert_allclose(acg.y, ps.answer, atol=1e-10)


def test_a_wrong_modulus_is_refuted():
    d = np.array([-20.0, 2.0])
    acg = ACG(lambda x: Evaluated(d @ x**2 / 2, d * x), Separable(2).prox, np.ones(2), 1.0, 20.0)
    assert any(acg.refutes_convexity() for _ in itertools.islice(acg, 20))


def test_a_step_out_of_the_domain_is_shortened_or_ends_the_run():
    def barrier(x):
        return Evaluated(x[0] - math.log(x[0]) if x[0] > 0 else math.inf, 1 - 1 / x.clip(1e-9))

    free, start = Separable(1), np.array([5.0])
    assert list(ACG(barrier, free.prox, start, 0.0, 0.01)) == [False]
    *_, last = itertools.islice(restarted(barrier, free.prox, free.project, start, 0.0, 0.01), 60)
    assert last.y[0] == pytest.approx(1, abs=1e-8)
