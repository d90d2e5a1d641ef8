"""Reading matrices from products, and solving with them."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

from ncmodel.proximal import GroupNorm, Simplex
from ncmodel.solvers.fast.newton.colouring import Prober
from ncmodel.solvers.fast.newton.costs import factor_cost
from ncmodel.solvers.fast.newton.normal_matrix import NewtonSystem
from tests.solvers.fast.problems import differences, l1


def test_a_band_with_a_full_row_is_read_again_in_a_few_products():
    rng, calls = np.random.default_rng(0), []
    prober = Prober(300, 300, rng)

    def read(matrix):
        calls.clear()
        found = prober.read(lambda d: calls.append(1) or matrix @ d, lambda p: calls.append(1) or p @ matrix)
        assert abs(found - matrix).max() < 1e-12

    band = sp.csr_array(sp.vstack([differences(300), np.ones((1, 300))]))
    read(band)
    band.data *= rng.uniform(1, 2, band.nnz)
    read(band)
    assert len(calls) <= 5
    read(band + sp.eye_array(300, k=7))  # entries outside the known pattern are noticed


@pytest.mark.parametrize("rows", [24, 600])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "outer", [l1, lambda size: Simplex(1, size, 10.0), lambda size: GroupNorm(size // 3, 3)]
)
def test_every_form_of_the_system_solves_the_same_equations(rows, sparse, outer):
    rng, size = np.random.default_rng(1), 300
    J = sp.random_array((rows, size), density=4 / rows, rng=rng, format="csr")
    jacobian = outer(rows).prox(rng.standard_normal(rows), 1.0).jacobian
    diagonal, right, free = rng.uniform(1, 2, size), rng.standard_normal(size), np.arange(20, size)
    system = NewtonSystem(diagonal)
    system.add(J if sparse else J.toarray(), 7.0, jacobian)
    whole = np.diag(diagonal) + 7 * J.T @ (np.eye(rows) - jacobian.apply(np.eye(rows))) @ J
    assert system.times(right) == pytest.approx(whole @ right)
    solution = system.factorise(np.zeros(size), free, False)(right[free])
    assert whole[20:, 20:] @ solution == pytest.approx(right[free])
    assert system.factorise(np.full(size, -1e3), free, False) is None


def test_a_pattern_that_would_fill_in_is_priced_out():
    size = 50_000
    scattered = sp.random_array((size, size), density=4 / size, rng=np.random.default_rng(2), format="csr")
    assert factor_cost(np.ones(size), [scattered])[0] == math.inf
    assert factor_cost(np.ones(size), [differences(size)])[0] < 1e6
