import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.atoms import ATOMS
from ncmodel.expressions.calls import recorded

HEAD = "data A = [[1, 2, 3], [4, 5, 6]]\nparam p = 2\nvar x[3] start [1, -2, 3]\n"
A, X = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([1.0, -2, 3])


def objective(text, **values):
    return nc.parse(text, values).objective.expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x[0]^2 + 2^-1 * 2**3**2", -1 + 256),
        ("12 / 2 / 3 - 1 - 1 + 7 // 2 + 7 % 4", 6),
        ("sum(A @ x * [1, 10])", 6 + 120),
        ("sum(A.T[::-1, 1] * x)", 6 - 10 + 12),
        ("sum((A * x).sum(axis=0, keepdims=True)[..., None])", (A * X).sum()),
        (
            "sum(x[[0, 2]]) + sum(x[A[0] > 1]) + sum(x[[True, False, False]]) + x[-1] + x[p]",
            4 + 1 + 1 + 3 + 3,
        ),
        ("sum(x[0 < A[0] < 3]) + sum(x[range(p)]) + x[len(x) / 3]", -4),
        ("sum(A[i, j] * x[j] for i in range(rows(A)) for j in range(cols(A)) if i != j and not j > 1)", 0),
        ("sum(x[i] for i in range(3) if i == p or i < 1) + sum(x[i] for i in range(0))", 4),
        ("sum(row * x for row in A)[1]", -14),
        ("sum(x[i] * c for i, c in [(0, 10), (2, 100)])", 310),
        ("sum(norm1(x[g]) for g in [[0], [1, 2]])", 6),
        ("max(x[i] * i for i in range(3)) + max([x[0], 5])", 11),
        ('norm(A * x, "fro") + norm(x, inf) + norm(x, p)', np.linalg.norm(A * X) + 3 + np.sqrt(14)),
        ('einsum("ij,j->", A, x) + reshape(A * x, (3, 2), order="F")[1, 0]', 18 + 4),
        ("trace(eye(3) * x) + sum(ones(2, 3) @ x) + sum(zeros(x.shape)) + cos(pi)", 2 + 4 - 1),
        ("sum(bmat([[A, A], [x, x]])) + sum_largest(x, p) + sum(hstack([x, 1, [2, 3]]))", 46 + 4 + 8),
        ("x @ eye(5000)[:3, :3] @ x + sqrt(4) + 1_000 + .5e1", 14 + 1007),
        ("indicator([-5 <= x <= 5, x[0] == 1]) + sum(x)", 2),
        ("−x[0] × 2 – 1", -3),
    ],
)
def test_expressions_mean_what_they_do_in_python(text, expected):
    assert objective(f"{HEAD}minimize {text}").value == pytest.approx(expected)


def test_a_new_atom_needs_no_change_of_grammar(monkeypatch):
    def cube(x: "Expression", times: int = 1):  # noqa: F821
        return times * x**3

    monkeypatch.setitem(ATOMS, "cube", recorded("cube", cube))
    assert objective(HEAD + "minimize cube(x[1], times=2)").value == -16


def test_where_a_statement_ends():
    problem = nc.parse(
        HEAD
        + """minimize x[0] +   # ends in an operator
x[1]
    # a comment between
  - (x[2]
* 2)
subject to
  -1 <= x[0]
  -2 <= x[1]
      + x[2]
  top:
    x <= 5; x >= -5, x[0] == 1
  x[i] <= 9
    for i in range(2)
"""
    )
    assert str(problem.objective.expression) == "x[0] + x[1] - x[2] * 2"
    assert list(map(str, problem.constraints)) == [
        *("-1 <= x[0]", "-2 <= x[1] + x[2]", "x <= 5", "x >= -5", "x[0] == 1", "x[0] <= 9", "x[1] <= 9"),
    ]
    aligned = nc.parse(HEAD + "minimize 0\nsubject to x <= 1\n           -1 <= x")
    assert list(map(str, aligned.constraints)) == ["x <= 1", "-1 <= x"]


def test_data_is_printed_as_the_model_calls_it():
    text = "let top = A[0]\nminimize top @ x + sum(-A * x) + A[1] @ x + (2 * top) @ x"
    assert str(objective(HEAD + text)) == text.partition("minimize ")[2]


def test_keywords_and_atoms_can_name_values():
    text = "data data = 2\nparam sigma = 3\nvar start start 1\ndef exp(t) = 2 * exp(t)\n"
    assert objective(text + "minimize data * sigma * exp(start - 1)").value == 12


def test_declarations_and_labels():
    problem = nc.parse(
        """param top[2] nonneg = 4
var X[2, 2] psd start eye(2)
var y[2] nonpos bounds ([-1, -inf], top) named "my y"
maximize trace(X) + sum(y)
subject to
  "the cap": X << eye(2)
  box: -3 <= y <= 0
  each: constraint(y[i] >= -2) for i in range(2)
option time_limit = 5
"""
    )
    big, y = problem.var_dict["X"], problem.var_dict["my y"]
    assert big.PSD and np.array_equal(big.start, np.eye(2))
    assert y.nonpos and y.bounds[0].value.tolist() == [-1, -np.inf] and y.bounds[1].value.tolist() == [4, 4]
    labelled = problem.constraint_dict
    assert list(map(id, [labelled["the cap"], *labelled["box"], *labelled["each"]])) == list(
        map(id, problem.constraints)
    )
    assert problem.options == {"time_limit": 5}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_pasted_model_in_any_encoding(tmp_path, encoding, end):
    text = "var é\u00a0start 2\nminimize norm([e\u0301, −1], “fro”)\nsubject to\n\t0 ≤ é\n\té ≥ −1"
    (tmp_path / "m.ncm").write_bytes(text.replace("\n", end).encode(encoding))
    problem = nc.load(tmp_path / "m.ncm")
    assert problem.objective.expression.value == pytest.approx(5**0.5)
    assert list(map(str, problem.constraints)) == ["0 <= é", "é >= -1"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "t.csv").write_text("name,unit price,T,n\nA,1.5,7,2\nB,2.5,8,4\n")
    (tmp_path / "in" / "e.csv").write_text("1.234;1\n")
    (tmp_path / "in" / "s.txt").write_text("1 1:5\n-1 2:7\n")
    np.savez(tmp_path / "in" / "z.npz", u=[1.0, 2], v=3)
    sp.save_npz(tmp_path / "in" / "r.npz", sp.csr_array(([0.0, 4], ([0, 1], [1, 0])), shape=(2, 2)))
    return tmp_path


@pytest.mark.parametrize(
    ("declaration", "expression", "expected"),
    [
        ('t = "in/t.csv"', 't["unit price"] @ t.n + rows(t) + sum(t.unit_price)', 13 + 2 + 4),
        ('t = "in\\t.csv"', 'sum(t[:, 1:]) + t[["n", "T"]][1, 0]', 25 + 4),
        ('t = "in/t.csv".n / 2', "sum(t)", 3),
        ('e = read("in/e.csv", decimal=",")', "e[0, 0]", 1234),
        ('u = "in/z.npz".u', "u[1]", 2),
        ('v, u = "in/z.npz"', "v * u[1]", 6),
        ('A, y = "in/s.txt"', "sum(y @ A)", -2),
        (
            'R = "in/r.npz"',
            "len(R[stored(R)]) + [[1, 20], [300, 4]][stored(R)] @ (1 + R[stored(R)])",
            2 + 20 + 1500,
        ),
    ],
)
def test_data_is_found_beside_the_model(folder, declaration, expression, expected):
    (folder / "m.ncm").write_text(f"data {declaration}\nminimize {expression}")
    assert nc.load(folder / "m.ncm").objective.expression.value == expected


def test_an_infinite_cell_can_only_be_a_bound(tmp_path):
    (tmp_path / "b.csv").write_text("top\n1\ninf\n")
    text, values = "data b\nvar x[2]\nmaximize x[0]\nsubject to\n  ", {"b": tmp_path / "b.csv"}
    assert nc.parse(text + "x <= 2 * b", values).solve() == 2
    with pytest.raises(nc.DataError, match=r"b\.csv, line 3, column 1"):
        nc.parse(text + "b @ x <= 1", values)


def test_values_replace_params_and_data(folder):
    text = 'data b = "absent.npz".u\nparam k = 1\nvar x[len(b)] start 1\nminimize k * b @ x'
    (folder / "b.csv").write_text("5\n6\n")
    assert objective(text, b=[1, 2, 3], k=2).value == 12
    assert objective(text, b=folder / "in" / "z.npz").value == 3
    assert objective(text, b=str(folder / "b.csv")).value == 11
    pair = 'data A, y = "absent.txt"\nminimize sum(y @ A)'
    assert objective(pair, A=folder / "in" / "s.txt").value == -2
    assert objective(pair, A=folder / "in" / "s.txt", y=[1, 1]).value == 12
    with pytest.raises(nc.ParameterError, match="Did you mean 'k'"):
        objective(text, K=1)
    with pytest.raises(nc.DataError, match="NaN"):
        objective(text, b=[np.nan])


def test_a_data_frame_stands_in_for_a_table():
    frame = pytest.importorskip("pandas").DataFrame({"name": ["a", "b"], "price": [1.5, 2]})
    assert objective('data t = "absent.csv"\nminimize sum(t.price) + rows(t)', t=frame).value == 5.5


def test_a_param_stays_a_parameter_in_every_copy():
    problem = nc.parse("param c = 1\nvar x\nminimize (x - 2 * c)^2")
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        twin.param_dict["c"].value = 3
        twin.solve()
        assert twin.var_dict["x"].value == pytest.approx(6)
    assert problem.param_dict["c"].value == 1
