"""LaTeX and HTML: they say what the model says, names stay text, and their size is bounded."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.expressions.latex import latex

x, X, t = nc.Variable(5, name="x"), nc.Variable((5, 5), name="X"), nc.Variable(name="theta_1")
A = nc.Constant(np.ones((5, 5)), name="A")
AWKWARD = r"<img src=x onerror=a()> $a_b^c$ & 100% #{\end~"


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        (A @ x - 1e-7 <= 2.5e9, r"A \, x - 10^{-7} \le 2.5 \cdot 10^{9}"),
        (x @ A @ x, r"{x}^\top \, A \, x"),
        (x @ (A @ x), r"{x}^\top \, \left(A \, x\right)"),
        (t * -2, r"{\theta_{1}} \, \left(-2\right)"),
        (x * x / (1 + t), r"\frac{x \odot x}{1 + {\theta_{1}}}"),
        (x - (x - 1), r"x - \left(x - 1\right)"),
        ((-x) ** 2, r"{\left(-x\right)}^{2}"),
        (X.T[0, 1:], r"{{X}^\top}_{0, 1{:}}"),
        (nc.norm(X, "fro") + nc.norm1(x), r"\left\| X \right\|_{F} + \left\| x \right\|_1"),
        (nc.norm1(X), r"\operatorname{norm1}\left(X\right)"),
        (nc.sum(X, axis=0), r"\operatorname{sum}\left(X, \mathrm{axis}{=}0\right)"),
        (X >> np.eye(5), r"X \succeq {[\,\cdot\,]_{5 \times 5}}"),
        (x[:2] == [1, 2], r"{x}_{{:}2} = \begin{bmatrix} 1 \\ 2 \end{bmatrix}"),
    ],
    ids=range(13),
)
def test_latex(item, expected):
    assert latex(item) == expected and item._repr_latex_() == rf"$\displaystyle {expected}$"


def test_a_problem_shows_its_sense_and_its_declared_constraints():
    w = nc.Variable(2, name="w", nonneg=True)
    shown = nc.Problem(nc.maximize(w[0]), [nc.sum(w) == 1])._repr_latex_()
    assert all(part in shown for part in ("maximize", "subject to", r"\sum\left(w\right) = 1", r"w \ge 0"))


def test_a_name_is_no_latex():
    shown = latex(nc.Variable(name=AWKWARD[-25:]))
    assert shown.startswith(r"\mathrm{") and r"\end" not in shown
    assert not re.search(r"(?<!\\)[$%#&_]|[~^]", shown) and "<img" not in latex(nc.Variable(name=AWKWARD))


def test_the_latex_of_a_huge_model_is_short_and_balanced():
    deep = shared = t
    for _ in range(2000):
        deep = 0.5 * deep + 1
    for _ in range(100):
        shared = nc.sin(shared) / shared
    long = sum((t - i) ** 2 for i in range(2000))
    problem = nc.Problem(nc.minimize(long + deep), [shared <= i for i in range(1000)])
    for item, most in (
        (deep, 500),
        (long, 500),
        (nc.hstack([t] * 1000), 300),
        (shared, 6000),
        (problem, 70_000),
    ):
        shown = item._repr_latex_()
        assert len(shown) < most and "dots" in shown
        assert shown.count("{") == shown.count("}") and shown.count(r"\left") == shown.count(r"\right")
    assert "1999" in latex(long) and "988 more" in problem._repr_latex_()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.open, self.tags, self.texts = [], set(), []
        self.feed(html)
        assert not self.open

    def handle_starttag(self, tag, attributes):
        self.open.append(tag)
        self.tags.add(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.texts.append(data)


def test_a_plan_and_a_result_keep_names_as_text():
    w = nc.Variable(2, name=AWKWARD)
    problem = nc.Problem(nc.minimize(nc.sum_squares(w)), [w[0] + w[1] == 1, w[0] + w[1] == 2])
    plan = problem.compile()
    problem.solve()
    for page in map(Page, (plan._repr_html_(), problem.result._repr_html_())):
        assert "img" not in page.tags and any(AWKWARD in words for words in page.texts)
    assert "infeasible" in page.texts
    cells = Page(plan._repr_html_()).texts
    assert {plan.guarantee, plan.terms[0].text, "smooth", "kept", *plan.reasons} <= set(cells)


def test_a_result_lists_its_local_answers():
    w = nc.Variable(bounds=(-2, 2))
    problem = nc.Problem(nc.minimize(w**4 - 3 * w**2 - w))
    problem.solve(starts=8)
    cells = Page(problem.result._repr_html_()).texts
    assert {"-3.513905", "-1.0702302", "hits in 8 starts", "stationarity", "yes"} <= set(cells)
