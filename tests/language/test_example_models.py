import runpy
from pathlib import Path

import pytest

import ncmodel as nc

EXAMPLES = Path(__file__).parents[2] / "examples"
SOLVERS = {
    "blend": "AIP.AL",
    "circle_packing": "AIP.AL",
    "curve_fit": "AIPP",
    "depot": "AIPP.S",
    "matrix_completion": "AICG",
    "nearest_correlation": "AIP.AL",
    "portfolio": "AIP.QP",
    "robust_regression": "AIP.AL",
    "sparse_classifier": "AIPP",
    "step_detection": "AIP.AL",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.ncm")))
def test_each_example_agrees_with_its_python_twin(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = nc.load(EXAMPLES / f"{name}.ncm")
    twin = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")["problem"]
    assert problem.solve() == pytest.approx(twin.value, rel=1e-6)
    assert problem.result.converged and twin.result.converged
    assert problem.result.solver == twin.result.solver == SOLVERS[name]
    for key, variable in twin.var_dict.items():
        assert problem.var_dict[key].value == pytest.approx(variable.value, abs=1e-4)


def test_five_circles_have_their_known_radius():
    assert nc.load(EXAMPLES / "circle_packing.ncm").solve() == pytest.approx((2**0.5 - 1) / 2, abs=1e-6)
