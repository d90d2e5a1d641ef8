"""The forms of R.AIPP, and CG, as a user reaches them."""

import json

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.cli import main
from ncmodel.solvers.thesis import relaxed_aipp

D = np.array([-1.0, 0.5, 4.0, 30.0])
ANSWER = [1.0, 0.02, 0.0025, 0.01 / 30]


def wells(constrained=False):
    x = nc.Variable(4, "x", bounds=(-1, 1), value=np.full(4, 0.01))
    return x, nc.Problem(
        nc.minimize(D @ x**2 / 2 - nc.sum(x) / 100), [nc.constraint(x[1] + x[2] == 0.1)] * constrained
    )


@pytest.fixture
def attempts(monkeypatch):
    """The subproblem of each attempt at a prox step."""
    seen, step = [], relaxed_aipp.prox_step
    monkeypatch.setattr(relaxed_aipp, "prox_step", lambda sub, *rest: step(seen.append(sub) or sub, *rest))
    return seen


@pytest.mark.parametrize("tables", [False, True])
@pytest.mark.parametrize("grow", [False, True])
def test_the_prox_step_grows_only_if_it_may(attempts, grow, tables):
    x, problem = wells()
    problem.solve(variant="relaxed", tol=1e-8, lam=0.1, grow=grow, tables=tables)
    np.testing.assert_allclose(x.value, ANSWER, atol=1e-6)
    assert (np.diff([sub.lam for sub in attempts]) > 0).any() == grow
    assert {(sub.acg.mu, sub.acg.observed) for sub in attempts} == {(1.0, True) if tables else (0.5, False)}
    assert ("does not grow" in problem.result.message) == (grow and not tables)


def test_the_guarantee_follows_the_options():
    problem = wells()[1]
    problem.options["variant"] = "relaxed"
    assert problem.compile().guarantee.startswith("O(") and "does not grow" in problem.compile().guarantee
    problem.options["grow"] = False
    assert problem.compile().guarantee.startswith("O(") and "grow" not in problem.compile().guarantee
    problem.options["tables"] = True
    assert "O(" not in problem.compile().guarantee and "no proof" in problem.compile().guarantee


def test_tau_is_steered_as_for_the_tables():
    rules = relaxed_aipp.TableRules(12.0)
    assert [rules.adapted_tau(ratio, 1.0) for ratio in (3.0, 1.3, 0.6)] == pytest.approx([6, 6, 12])


def test_the_tables_variant_under_a_penalty():
    x, problem = wells(constrained=True)
    problem.solve("AIP.QP", variant="relaxed", tables=True, tol=1e-5, feas_tol=1e-4)
    assert x.value[1:3] == pytest.approx(0.1 * D[[2, 1]] / 4.5, abs=1e-4)


def test_a_flag_is_true_or_false():
    with pytest.raises(nc.SolverError, match="grow must be True or False"):
        wells()[1].solve(variant="relaxed", grow="no")
    with pytest.raises(nc.SolverError, match="no option 'tables'"):
        wells()[1].solve(variant="static", tables=True)


def test_cg_takes_the_steps_of_the_proximal_gradient_method():
    x, problem = wells()
    problem.solve(solver="CG", step=0.05, tol=1e-9)
    result, point = problem.result, np.full(4, 0.01)
    assert (result.status, result.solver, result.variant) == ("stationary", "CG", "static")
    assert result.engine == problem.compile("cg").engine == "proximal-gradient"
    assert "CG" in str(problem.compile("CG")) and "CG" in problem.compile("CG")._repr_html_()
    for value in result.history["value"][:20]:
        point = np.clip(point - 0.05 * (D * point - 0.01), -1, 1)
        assert value == pytest.approx(D @ point**2 / 2 - point.sum() / 100)
    np.testing.assert_allclose(x.value, ANSWER, atol=1e-6)


def test_what_cg_refuses():
    with pytest.raises(nc.SolverError, match="only the static variant. Instead, leave the variant out"):
        wells()[1].solve("CG", variant="fast")
    with pytest.raises(nc.SolverError, match="cannot take the constraint"):
        wells(constrained=True)[1].solve("CG")


@pytest.mark.parametrize(
    ("lines", "flags", "solver"),
    [
        ('option solver = "CG"\noption step = 0.25', [], "CG"),
        ("", ["--solver", "CG"], "CG"),
        ("option tables = True\noption grow = False", ["--variant", "relaxed"], "AIPP"),
    ],
)
def test_model_files_and_the_command(tmp_path, capsys, lines, flags, solver):
    (tmp_path / "m.ncm").write_text(f"var x\nminimize (x - 3)^2 + abs(x)\n{lines}\n")
    assert main(["solve", str(tmp_path / "m.ncm"), "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["solver"] == solver and report["value"] == pytest.approx(2.75)
