"""Tags, dispatch, and what the plan shows."""

import json
import re

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.compiler.plan import glossary

A = np.random.default_rng(0).standard_normal((2, 4))


def plan_of(objective, constraints=(), **options):
    return nc.Problem(nc.minimize(objective), constraints).compile(**options)


@pytest.mark.parametrize(
    ("model", "fast", "static"),
    [
        (lambda x: (nc.norm1(x), [x <= 1]), "AIPP", "AIPP"),
        (lambda x: (0, [A @ x == 1]), "AIP.AL", "AIP.QP"),
        (lambda x: (0, [A @ x == 1, abs(x) <= 9]), "AIP.AL", "AIP.AL"),
        (lambda x: (0, [nc.norm(A @ x) <= 1, abs(x) <= 9]), "AIP.AL", "AIP.QP"),
        (lambda x: (0, [nc.sum(nc.exp(x)) <= 9, abs(x) <= 1]), "AIP.AL", "AIP.AL"),
        (lambda x: (nc.norm1(A @ x), []), "AIP.AL", "AIP.AL"),
        (lambda x: (nc.max(A @ x), []), "AIPP.S", "AIPP.S"),
        (lambda x: (nc.max(A @ x), [A @ x == 1]), "AIP.AL.S", "AIP.QP.S"),
    ],
)
def test_dispatch(model, fast, static):
    x = nc.Variable(4)
    term, constraints = model(x)
    plans = [plan_of(nc.sum_squares(x - 1) + term, constraints, variant=v) for v in ("fast", "static")]
    assert [plan.solver for plan in plans] == [fast, static]
    for plan in plans:
        assert plan.reasons[0].startswith(plan.solver) and plan.guarantee
        assert json.loads(json.dumps(plan.to_dict(), allow_nan=False))["solver"] == plan.solver


def test_an_ineligible_solver_gives_the_reason():
    x = nc.Variable(4, name="x")
    with pytest.raises(nc.SolverError, match=r"x\[0\] \+ 2 \* x\[1\] == 1.*AIP.AL"):
        plan_of(nc.sum_squares(x), [x[0] + 2 * x[1] == 1], solver="AIPP")
    with pytest.raises(nc.SolverError, match="sigma"):
        plan_of(nc.sum_squares(x), solver="AICG")
    with pytest.raises(nc.SolverError, match=r"exp\(x\)"):
        plan_of(nc.sum_squares(x) + nc.sum(nc.exp(x)), variant="static")


def test_terms_carry_their_tags_and_bounds():
    x, X = nc.Variable(4, name="x"), nc.Variable((2, 2), name="X")
    loss = nc.smooth(nc.sum(nc.log1p((A @ x - 1) ** 2)))
    plan = plan_of(loss + nc.prox(0.1 * nc.norm1(x)) + nc.normNuc(X) + nc.max(x) - x[0] ** 2)
    assert [term.tag for term in plan.terms] == ["smooth", "prox", "spectral", "max", "smooth"]
    assert [term.text for term in plan.terms[1:]] == [
        "prox(0.1 * norm1(x))",
        "normNuc(X)",
        "max(x)",
        "-x[0]**2",
    ]
    squared = np.linalg.norm(A, 2) ** 2
    assert (plan.terms[0].m, plan.terms[0].M) == pytest.approx((squared / 4, 2 * squared), rel=0.02)
    assert (plan.terms[-1].m, plan.terms[-1].M, plan.convex) == pytest.approx((2, 0, False))


def test_a_concave_penalty_shows_as_two_terms():
    plan = plan_of(nc.sum(nc.mcp(nc.Variable(3), 1, 4)))
    assert sorted(term.tag for term in plan.terms) == ["prox", "smooth"]
    assert (plan.m, plan.M) == pytest.approx((0.25, 0)) and any("Split" in step for step in plan.steps)


def test_absorbed_sets_bound_the_curvature():
    x = nc.Variable()
    plan = plan_of(x**4 - 3 * x**2, [x >= 0, x <= 2])
    assert (plan.m, plan.M) == pytest.approx((6, 42), rel=0.01)
    assert plan_of(x**4).to_dict()["M"] is None


def test_the_table_fits_and_names_stay_text():
    x = nc.Variable(40, name="a_long_name\x1b[31m" * 9)
    lines = str(plan_of(sum(nc.sin(x[i]) * i for i in range(9)), [x[:2] + x[2:4] == 1])).splitlines()
    assert max(map(len, lines)) <= 80 and "\x1b" not in "".join(lines)


@pytest.mark.parametrize(
    ("term", "culprit"),
    [
        (lambda x, X: nc.smooth(nc.sum_squares(x) + nc.norm1(x)), r"^abs\(x\)"),
        (lambda x, X: nc.smooth(nc.sum(nc.mcp(x, 1, 2))), r"^abs\(x\)"),
        (lambda x, X: nc.smooth(nc.norm(x)), r"^norm\(x\)"),
        (lambda x, X: nc.smooth(nc.normNuc(X)), r"^sigma\(X\)"),
        (lambda x, X: nc.prox(nc.norm1(x) + nc.sum(nc.sin(x))), r"^sin\(x\)"),
        (lambda x, X: nc.prox(nc.sum(nc.mcp(x, 1, 2))), r"^mcp\(x, 1, 2\)"),
        (lambda x, X: nc.prox(-nc.sum_squares(x)), r"^-sum_squares\(x\)"),
        (lambda x, X: -nc.prox(nc.sum_squares(x)), r"^-prox"),
        (lambda x, X: nc.spectral(nc.normNuc(X) + X[0, 0]), r"^X\[0, 0\]"),
        (lambda x, X: nc.smooth(nc.sum_squares(x), M=1), r"sum_squares\(x\)"),
        (lambda x, X: nc.smooth(nc.sum(nc.sin(x)), m=0.5), r"sin\(x\)"),
        (lambda x, X: nc.sigma(X)[0], r"^sigma\(X\)\[0\] is not a symmetric"),
        (lambda x, X: np.array([1, 2]) @ nc.sigma(X), "not a symmetric"),
        (lambda x, X: nc.lambda_max(X), "symmetric=True"),
    ],
)
def test_a_false_tag_names_the_smallest_culprit(term, culprit):
    with pytest.raises(nc.CurvatureError, match=culprit):
        plan_of(term(nc.Variable(3, name="x"), nc.Variable((2, 2), name="X")))


@pytest.mark.parametrize(
    "term",
    [
        lambda x, X: nc.smooth(nc.sum(nc.pos(x) ** 2) + nc.norm(x) ** 3 + nc.sum_squares(nc.sigma(X))),
        lambda x, X: nc.smooth(nc.sum(nc.huber(x)), m=0, M=2),
        lambda x, X: nc.prox(nc.norm1(A[:, :3] @ x) + nc.indicator([x >= 0])),
        lambda x, X: nc.spectral(nc.sum(nc.log1p(nc.sigma(X))) + nc.sum_squares(X)),
    ],
)
def test_a_true_tag_passes(term):
    assert plan_of(term(nc.Variable(3), nc.Variable((2, 2)))).terms


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (lambda x: (x[0], [A @ x >= 1]), "A linear program. It is convex"),
        (lambda x: (x[0] * x[1], [A @ x == 1]), "A quadratic program. It is not proved convex"),
        (lambda x: (nc.sum_squares(A @ nc.exp(x) - 1), []), "A nonlinear least-squares problem."),
        (lambda x: (nc.sum(x), [nc.sum(nc.exp(x)) <= 9]), "A linear objective with nonlinear constraints."),
        (lambda x: (nc.norm1(A @ x), []), "A nonsmooth objective."),
    ],
)
def test_the_kind_of_problem(model, kind):
    assert plan_of(*model(nc.Variable(4))).kind.startswith(kind)


def test_the_plan_opens_in_plain_words_and_explains_its_symbols():
    text = (
        "var x[3] >= 0\nminimize x @ [1, 2, 3]\nsubject to\n  a: x @ [1, 5, 2] >= 1\n  b: x @ [3, 1, 2] == 2"
    )
    plan = nc.parse(f"{text}\n  x[i] + 2 * x[i + 1] <= 9 + k for i in range(2) for k in range(3)").compile()
    opening, rest = " ".join(str(plan).split()).split("Method")
    assert "3 unknowns (x), with 1 equality, 7 inequalities and 3 bounds" in opening
    assert f"{plan.engine}: {plan.engine_reason}" in opening and "AIP" not in opening
    assert "a x @ [1, 5, 2] >= 1" in opening and "more like it" in opening and "on request" not in rest
    assert [c["label"] for c in plan.to_dict()["constraints"][:3]] == ["a", "b", None]
    assert "'a'" in rest and all(word in rest.split("Words")[1] for word in ("f, h", "absorbed", "kept"))
    assert all(glossary.meaning(name, plan.solver) for name in plan.parameters)


@pytest.mark.parametrize(
    ("term", "bounds", "words", "remedy"),
    [
        (lambda x: nc.sin(x) + nc.exp(x), None, "M is infinite: .* exp.x., as x can be any size", (-9, 9)),
        (lambda x: nc.sqrt(x), (0, 2), "m is infinite: .* sqrt.x., near the edge of its domain", (0.1, 2)),
    ],
)
def test_an_infinite_bound_is_explained_and_the_remedy_works(term, bounds, words, remedy):
    plan, mended = (plan_of(term(nc.Variable(name="x", bounds=ends))) for ends in (bounds, remedy))
    assert re.match(words, plan.terms[-1].note) and plan.terms[-1].note in " ".join(str(plan).split())
    assert plan.terms[-1].note in plan._repr_html_()
    assert mended.m + mended.M < np.inf and not any(each.note for each in mended.terms)
