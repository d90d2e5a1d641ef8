import pytest

pytest.importorskip("cvxpy")

from tests.problem.against_cvxpy import disagreement  # noqa: E402


@pytest.mark.parametrize("seed", range(200))
def test_verdict_value_and_duals_agree_with_cvxpy(seed):
    assert disagreement(seed) == ""
