"""A slice of `python -m tests.benchmarks complex --agree 100`."""

import pytest

from tests.compiler.realify.convex_models import disagreement


@pytest.mark.parametrize("seed", range(12))
def test_value_and_duals_agree_with_cvxpy(seed):
    assert disagreement(seed) == ""
