"""Bounds on a var, labels, blocks and reports; and the names that format 1 keeps."""

import pytest

import ncmodel as nc
from ncmodel.language.budget import Budget

pytestmark = pytest.mark.filterwarnings("error::ncmodel.NcmodelWarning")
HEAD = "var x[3]\nvar y[3]\nminimize sum_squares(x - y)\nsubject to\n"


def bounds(declaration):
    names = nc.parse(f"{declaration}\nminimize a + b").var_dict
    return [[None if end is None else end.value for end in names[name].bounds or [None] * 2] for name in "ab"]


@pytest.mark.parametrize(
    ("declaration", "expected"),
    [
        ("var a >= 0\nvar b <= 2 * 3 start 1", [[0, None], [None, 6]]),
        ("var a ≥ -1, ≤ 1\nvar b <= 5 >= 4", [[-1, 1], [4, 5]]),
        ("var a, b >= 1", [[1, None], [1, None]]),
        ("var a >= 1, b <= 2", [[1, None], [None, 2]]),
        ("var a, nonneg\nvar c[2], b <= 3 bounds (0, None)", [[None, None], [0, 3]]),
    ],
)
def test_bounds_on_a_var(declaration, expected):
    assert bounds(declaration) == expected


def test_a_bound_after_a_start_keeps_its_old_meaning_with_a_warning():
    with pytest.warns(nc.NcmodelWarning, match="put it before 'start'"):
        assert nc.parse("var a start 5 >= 0\nminimize a^2").var_dict["a"].value == 1


@pytest.mark.parametrize(
    "block",
    [
        "  for i in range(2):\n    up: x[i] <= y[i + 1]\n    y[i] >= i\n  x[2] == 0",
        "for i in range(2):\n\tup: x[i] <= y[i + 1]\n\n\t# a note\n\ty[i] >= i\nx[2] == 0",
        "    for i in range(2):\n    up: x[i] <= y[i + 1]\n    y[i] >= i\n  x[2] == 0",
        "  for i in range(2): up: x[i] <= y[i + 1]; y[i] >= i\n  x[2] == 0",
        "  for i in range(2):\n    let k = i + 1\n    up: x[i] <=\n  y[k]\n    y[i] >= k - 1\n  x[2] == 0",
        "  for i in range(3):\n    for j in range(3):\n      if j == i + 1:\n        up: x[i] <= y[j]\n"
        "    y[j] >= j for j in [i] if j < 2\n  x[2] == 0",
    ],
)
def test_a_block_is_its_constraints_with_their_loops(block):
    problem = nc.parse(HEAD + block)
    expected = ["x[0] <= y[1]", "x[1] <= y[2]", "y[0] >= 0", "y[1] >= 1", "x[2] == 0"]
    assert list(map(str, problem.constraints)) == expected
    assert problem.constraint_dict["up"] == problem.constraints[:2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "  for i in range(2):\nx[i] == 0", "block is empty"),
        (HEAD + "  for i in range(2):\n    var z", "only constraints"),
        (HEAD + "  all: for i in range(2):\n    x[i] == 0", "label on each constraint"),
        (HEAD + "for i in range(2)\n  x[i] == 0", "End this line with ':'"),
        ("var x, y\nminimize x^2\nreport x + y", "y is in neither"),
        ("var x, noneg", "Did you mean 'nonneg'"),
        ("var x >= 0 bounds (1, 2)", "given twice"),
        (
            "% A can\nvar r\nminimize r\nsubject to\n  v: f(r, k=2) = 3",
            r"`# A can`.*line 5 as `v: f\(r, k=2\) == 3`",
        ),
        ("data A = [1 2; 3 -4]\ndata b = [1; 2]", r"`data A = \[\[1, 2\], \[3, -4\]\]`.*`data b = \[1, 2\]`"),
        ("var x[2]\nminimize x'*x + 3x[0].^2 + 1e3", r"`minimize x.T @ x \+ 3 \* x\[0\]\^2 \+ 1e3`"),
    ],
)
def test_a_slip_is_met_with_what_to_write(text, message):
    with pytest.raises(nc.ParseError, match=message):
        nc.parse(text)


def test_labels_and_reports():
    text = "var x[2]\nminimize the misfit: sum_squares(x - [1, 3])\n"
    text += "report gap = x[1] - x[0]\nreport 2 * gap, x[0]"
    problem = nc.parse(text)
    problem.solve()
    found = {name: node.value for name, node in problem.reports.items()}
    assert (
        found == pytest.approx({"gap": 2, "2 * gap": 4, "x[0]": 1})
        and problem.objective_label == "the misfit"
    )


def test_new_words_take_no_name_from_format_1():
    problem = nc.parse(
        "format 1\ndef unique(t) = 2 * t\ndef Names(t) = t\ndata Named = 3\nvar report\n"
        "minimize\n  report +\n  report * unique(Named) + Names(1)\n"
        "subject to\n  report: report >= 1\n  report - 2 <= 0\n  report <= i\n    for i in range(5, 7)"
    )
    assert problem.solve() == pytest.approx(8) and len(problem.constraints) == 4 and not problem.reports


@pytest.mark.parametrize(
    "loops",
    [
        "sum((x[i] - x[j])^2 for i in range(2500) for j in range(i))",
        "sum((x[i] - x[j])^2 for i in range(1100) for j in range(i + 1, 1100))",
        "sum(sum(x[i] * x[j] for j in range(i)) for i in range(len(x)))",
        "sum(x[k] for i in range(300) for j in range(i) for k in range(j))",
        "0\nsubject to\n  for i in range(2500):\n    for j in range(i):\n      x[i] <= x[j]",
    ],
)
def test_a_triangle_past_the_limit_is_refused_at_once(loops, monkeypatch):
    most, step = [], Budget.step
    monkeypatch.setattr(Budget, "step", lambda self, count: (most.append(self.steps), step(self, count)))
    with pytest.raises(nc.ParseError, match="limit of 5,000,000 steps"):
        nc.parse(f"var x[2500]\nminimize {loops}")
    assert max(most) < 40_000


def test_a_band_within_the_limit_is_built():
    text = "minimize sum(j - i for i in range(2500) for j in range(i, i + 3))"
    assert nc.parse(text).objective.value == 7500
