"""Alternating directions, against planted answers and against the multiplier loop."""

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.proximal import OnSingularValues, Separable

rng = np.random.default_rng(0)
SHAPE, WEIGHT = (50, 40), 50**-0.5
PLANTED = rng.standard_normal((50, 2)) @ rng.standard_normal((2, 40))
OUTLIERS = 10 * (rng.random(SHAPE) < 0.04) * rng.standard_normal(SHAPE)
Y, SEEN = PLANTED + OUTLIERS, rng.random(SHAPE) < 0.9

SPELLINGS = {
    "lifted": lambda L, S, scale: (WEIGHT * nc.norm1(scale * Y - L), []),
    "two variables": lambda L, S, scale: (WEIGHT * nc.norm1(S), [L + S == scale * Y]),
    "masked": lambda L, S, scale: (WEIGHT * nc.norm1(scale * Y[SEEN] - L[SEEN]), []),
}


@pytest.mark.parametrize("scale", [1e-4, 1e5])
@pytest.mark.parametrize("spelled", SPELLINGS.values(), ids=SPELLINGS)
def test_robust_pca_recovers_the_matrix_with_a_decomposition_a_step(spelled, scale):
    L = nc.Variable(SHAPE)
    term, constraints = spelled(L, nc.Variable(SHAPE), scale)
    problem = nc.Problem(nc.minimize(nc.normNuc(L) + term), constraints)
    problem.solve()
    result = problem.result
    assert (problem.compile().engine, result.engine, result.status) == ("splitting", "splitting", "optimal")
    assert result.prox_calls <= result.iterations + 5 < 200
    np.testing.assert_allclose(L.value / scale, PLANTED, atol=1e-4)
    for constraint in constraints:  # minus the dual is a subgradient of both norms
        dual, is_outlier = constraint.dual_value, OUTLIERS != 0
        np.testing.assert_allclose(dual[is_outlier], -WEIGHT * np.sign(OUTLIERS[is_outlier]), atol=1e-6)
        assert np.linalg.norm(dual, 2) == pytest.approx(1, abs=1e-5)


def test_a_path_of_weights_agrees_with_the_multiplier_loop():
    L, weight = nc.Variable((24, 20)), nc.Parameter(nonneg=True)
    rows = nc.sum(nc.norm(Y[:24, :20] - L, 2, axis=1))
    problem = nc.Problem(nc.minimize(nc.normNuc(L) + weight * rows + 0.01 * nc.sum(L)))
    for weight.value in (0.6, 0.5):
        found = problem.solve()
        assert (problem.result.engine, problem.status) == ("splitting", "optimal")
    assert found == pytest.approx(problem.solve(engine="quasi-newton", warm_start=False), rel=1e-6)


def test_an_infeasible_model_is_handed_over_and_named():
    L, S = nc.Variable((20, 20)), nc.Variable((20, 20), bounds=(0, 1))
    problem = nc.Problem(nc.minimize(nc.norm1(S)), [nc.normNuc(L) <= 1, L + S == 5])
    problem.solve()
    assert problem.compile().engine == "splitting" and problem.status == "infeasible"


def test_it_is_refused_for_a_model_that_it_does_not_suit():
    L = nc.Variable(SHAPE)
    problem = nc.Problem(nc.minimize(nc.normNuc(L) + nc.norm1(Y[:, :40].T @ L - 1)))
    assert problem.compile().engine != "splitting"
    with pytest.raises(nc.SolverError, match="singular values"):
        problem.solve(engine="splitting")


@pytest.mark.parametrize("step", [1e-9, 0.5, 1e3])
@pytest.mark.parametrize("matrix", [Y, Y.T, PLANTED], ids=["tall", "wide", "singular"])
def test_shrinking_by_the_gram_matrix_is_the_prox(matrix, step):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    found = OnSingularValues(matrix.shape, Separable(40, left=-1.0, right=1.0)).shrink(matrix.ravel(), step)
    np.testing.assert_allclose(found.point, ((left * (values - step).clip(0)) @ right).ravel(), atol=1e-10)
