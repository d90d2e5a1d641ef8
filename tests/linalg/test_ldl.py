"""Factors, their inertia and their predicted fill, against dense NumPy and the real factor."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from ncmodel.linalg.fill import predicted_fill
from ncmodel.linalg.ldl import DenseFactors, Factoriser, SparseFactors
from ncmodel.linalg.patterns import TooLarge, pattern_of
from ncmodel.linalg.pivoted import PivotedFactors


def lower_of(matrix):
    """The pattern and entries of the lower triangle, with the whole diagonal."""
    pattern = pattern_of(sp.csr_array(sp.tril(abs(sp.csr_array(matrix))) + sp.eye_array(matrix.shape[0])))
    return pattern, sp.csr_array(matrix)[pattern.rows, pattern.columns]


def saddle(rng, n=40, m=25):
    """Quasi-definite, with diagonal blocks, and a Jacobian with short rows, full rows and a full column."""
    J = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.04)
    J[:2], J[:, 0] = rng.standard_normal((2, n)), 1.0
    return np.block([[np.diag(rng.uniform(0.1, 5, n)), J.T], [J, -np.diag(rng.uniform(0.1, 5, m))]])


def check(factors, matrix, entries):
    right, kept = np.cos(np.arange(len(matrix))), entries.copy()
    assert factors.factorise(entries)
    assert factors.negatives() == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
    assert np.allclose(factors.solve(right), np.linalg.solve(matrix, right), rtol=1e-7, atol=1e-9)
    assert np.array_equal(entries, kept) and np.array_equal(right, np.cos(np.arange(len(matrix))))


@pytest.mark.parametrize("seed", range(3))
def test_pivoted_factors_need_no_diagonal(seed):
    pytest.importorskip("feral")
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((20, 20)) * (rng.random((20, 20)) < 0.1) + np.eye(20)
    matrix = np.block([[np.zeros((20, 20)), J.T], [J, np.zeros((20, 20))]])
    lower, entries = lower_of(matrix)
    check(PivotedFactors(lower), matrix, entries)


WAYS = {
    "sparse": SparseFactors,
    "dense": lambda lower: DenseFactors(lower, np.zeros(65, bool)),
    "variables eliminated": lambda lower: DenseFactors(lower, np.arange(65) < 40),
    "rows eliminated": lambda lower: DenseFactors(lower, np.arange(65) >= 40),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("way", WAYS)
def test_solves_and_inertia_follow_new_entries(way, seed):
    rng = np.random.default_rng(seed)
    matrix = saddle(rng)
    factors = WAYS[way](lower_of(matrix)[0])
    for flipped in 0, 3, 20, 0:  # negative curvature changes the inertia
        changed = matrix * rng.uniform(0.5, 2)
        changed[range(flipped), range(flipped)] *= -1
        check(factors, changed, lower_of(changed)[1])


def test_the_dense_way_pivots_past_a_zero_diagonal():
    half = np.tril(np.random.default_rng(0).standard_normal((12, 12)), -1)
    lower, entries = lower_of(half + half.T)
    check(Factoriser(lower).factors, half + half.T, entries)


def test_a_diagonal_matrix_is_eliminated_whole():
    matrix = np.diag([2.0, -1, 4])
    lower, entries = lower_of(matrix)
    check(DenseFactors(lower, np.ones(3, bool)), matrix, entries)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("way", WAYS)
def test_a_singular_matrix_is_noticed_and_does_no_harm(way, is_first):
    matrix = saddle(np.random.default_rng(0))
    lower, entries = lower_of(matrix)
    factors = WAYS[way](lower)
    if not is_first:
        check(factors, matrix, entries)
    singular = np.where((lower.rows == 5) | (lower.columns == 5), 0.0, entries)
    assert not factors.factorise(singular) or factors.negatives() < 0
    check(factors, matrix, entries)


def grid(*sides):
    paths = [sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    while len(paths) > 1:
        paths.append(sp.kronsum(paths.pop(), paths.pop()))
    return paths[0]


def graph(first, second):
    size = max(first.max(), second.max()) + 1
    half = sp.csr_array((np.ones(first.size), (first, second)), (size, size))
    return half + half.T + 4 * size * sp.eye_array(size)


def random_graph(size, degree):
    return graph(*np.random.default_rng(0).integers(size, size=(2, size * degree // 2)))


NODES = np.arange(1, 4000)
GRAPHS = {
    "path": lambda: grid(4000),
    "strip": lambda: grid(500, 8),
    "square": lambda: grid(70, 70),
    "cube": lambda: grid(14, 14, 14),
    "tree": lambda: graph(NODES, (NODES - 1) // 2),
    "path with a hub": lambda: graph(np.tile(NODES, 2), np.append(NODES - 1, 0 * NODES)),
    "random": lambda: random_graph(1200, 8),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_predicted_fill_is_near_that_of_the_factor(name):
    matrix = sp.csc_matrix(GRAPHS[name]())
    order = np.random.default_rng(1).permutation(matrix.shape[0])
    counts = 1.0 + np.diff(sp.csc_array(qdldl.Solver(matrix).factors()[0]).indptr)
    fill = predicted_fill(lower_of(matrix[order][:, order])[0], 0.0)
    assert 1 / 4 <= fill.entries / counts.sum() <= 4
    assert 1 / 10 <= fill.products / (counts @ counts) <= 10


def test_the_way_follows_the_pattern():
    rng = np.random.default_rng(0)
    assert isinstance(Factoriser(lower_of(grid(40, 40))[0]).factors, SparseFactors)
    assert isinstance(Factoriser(lower_of(np.ones((300, 300)))[0]).factors, DenseFactors)
    A = rng.standard_normal((600, 20))
    tall = np.block([[np.eye(20), A.T], [A, -np.eye(600)]])
    lower, entries = lower_of(tall)
    by_rows = Factoriser(lower, [np.arange(620) < 20, np.arange(620) >= 20])
    assert by_rows.cost < Factoriser(lower).cost
    check(by_rows.factors, tall, entries)


def test_a_factor_that_would_not_fit_is_refused_before_it_is_formed():
    with pytest.raises(TooLarge):
        Factoriser(lower_of(random_graph(40_000, 10))[0])
