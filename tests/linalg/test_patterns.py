"""Index arithmetic against dense arrays."""

import numpy as np
import pytest
import scipy.sparse as sp

from ncmodel.linalg.patterns import entries_of, largest, merged, pattern_of, spread, totals, with_entries


@pytest.mark.parametrize(("shape", "count"), [((6, 9), 80), ((300, 200), 400), ((4, 4), 1), ((3, 5), 0)])
def test_merged_entries_add_up_as_in_a_dense_array(shape, count):
    rng = np.random.default_rng(count)
    rows, columns = (np.tile(rng.integers(side, size=count), 2) for side in shape)
    values, expected = rng.standard_normal(2 * count), np.zeros(shape)
    np.add.at(expected, (rows, columns), values)
    pattern, slots = merged(rows, columns, shape)
    assert np.array_equal(pattern[:2], np.nonzero(expected))
    assert np.allclose(pattern.matrix(totals(slots, values, pattern.rows.size)).toarray(), expected)


def test_places_beyond_32_bits_stay_apart():
    side, rows = 2**17, np.array([2**15, 0, 2**16], np.int32)
    pattern, slots = merged(rows, np.zeros(3, np.int32), (side, side))
    assert pattern.rows.tolist() == sorted(rows) and slots.tolist() == [1, 0, 2]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_matrix_is_its_pattern_and_its_entries(form):
    dense = np.array([[0, 2.0, 0], [0, 0, 0], [3, 0, 4]])
    assert np.array_equal(pattern_of(form(dense)).matrix(entries_of(form(dense))).toarray(), dense)


def test_new_entries_keep_zeros_and_leave_the_original_alone():
    first = sp.csr_array([[1.0, 0], [2, 3]])
    second = with_entries(first, np.array([0.0, 5, 6]))
    assert second.nnz == 3 and second.toarray().tolist() == [[0, 0], [5, 6]]
    assert first.data.tolist() == [1, 2, 3]


def test_ranges_and_largest_values():
    owners, places = spread(np.array([7, 0, 2]), np.array([2, 0, 3]))
    assert (owners.tolist(), places.tolist()) == ([0, 0, 2, 2, 2], [7, 8, 2, 3, 4])
    assert largest(owners, np.array([1.0, 4, 2, 9, 3]), 4).tolist() == [4, 0, 9, 0]
