"""Complex numbers in model files, in the data that they read, and in the results that the command writes."""

import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.cli import main

A = np.random.default_rng(0).standard_normal((5, 10)).view(complex)


def value_of(formula, folder=None, data=""):
    text = f"{data}\nminimize 0\nreport v = {formula}\n"
    if folder is None:
        return nc.parse(text).reports["v"].value
    (folder / "model.ncm").write_text(text)
    found = nc.load(folder / "model.ncm").reports["v"].value
    return found.toarray() if sp.issparse(found) else found


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 - 2.5e-1j", 1 - 0.25j),
        ("-(2J)^2 / 1j", -4j),
        ("(-8 + 0j)^(1/3)", 1 + 3**0.5 * 1j),
        ("-[1j, 2] * 1j + 1", [2, 1 - 2j]),
        ("exp(1j * pi * range(2))", [1, -1]),
        ("[[1j, 2]].H", [[-1j], [2]]),
        ("(3 + 4j).real * abs(3 + 4j) + [1j, 2j].imag", [16, 17]),
        ("(1j).conj() + conj(2j) + (1j).T", -2j),
        ("fft([1, 1j])", [1 + 1j, 1 - 1j]),
        ("sum(1j^j for j in range(3))", 1j),
    ],
)
def test_constants(formula, expected):
    np.testing.assert_allclose(value_of(formula), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("let a = 1j // 2", "needs real numbers"),
        ("let a = [1j, 2] % 2", "needs real numbers"),
        ("let a = [1j, 2] < 1", "needs real numbers"),
        ("let a = [1, 2][1j]", "needs real numbers"),
        ("let a = 1 / 0j", "not a finite number"),
        ("let a = (-8)^(1/3)", "not a finite number"),
        ("var x[2j]", "whole number"),
        ("var x start 1j", "complex=True"),
        ("var z complex nonneg", "nonneg"),
        ("var z complex\nsubject to z <= 1", ":3:14: Each side"),
        ("var Z[2, 2] complex\nsubject to\n  Z >> 0", ":4:3: .*Hermitian"),
    ],
)
def test_faults_are_named(text, words):
    with pytest.raises(nc.NcmodelError, match=words):
        nc.parse(f"minimize 0\n{text}").solve()


def test_new_names_stay_free_for_a_model():
    text = (
        "format 1\nparam real = 2\nvar imag\nvar j\ndef fft(conj) = (conj - real)^2\nminimize fft(imag) + j^2"
    )
    problem = nc.parse(text)
    problem.solve()
    assert problem.var_dict["imag"].value == pytest.approx(2)


def test_a_column_named_real_is_still_a_column(tmp_path):
    (tmp_path / "a.csv").write_text("real,imag,H\n1,2,3\n4,5,6\n")
    found = value_of("T.real + 1j * T.imag + T.H", tmp_path, 'data T = "a.csv"')
    np.testing.assert_array_equal(found, [4 + 2j, 10 + 5j])


def as_matlab(path, data):
    path.write_text("\n".join(",".join(f"{z.real!r}{z.imag:+}i" for z in row) for row in data.tolist()))


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, data: np.savez(path, data),
    "a.mat": lambda path, data: scipy.io.savemat(path, {"A": data}, do_compression=True),
    "a.mtx": scipy.io.mmwrite,
    "sparse.npz": lambda path, data: sp.save_npz(path, sp.csr_array(data)),
    "sparse.mat": lambda path, data: scipy.io.savemat(path, {"A": sp.csc_array(data)}),
    "sparse.mtx": lambda path, data: scipy.io.mmwrite(path, sp.coo_array(data)),
    "numpy.txt": np.savetxt,
    "numpy.csv": lambda path, data: np.savetxt(path, data, delimiter=","),
    "pandas.csv": lambda path, data: pd.DataFrame(data, columns=list("abcde")).to_csv(path, index=False),
    "matlab.csv": as_matlab,
}


@pytest.mark.parametrize("file", WRITERS)
def test_data_files(tmp_path, file):
    for data in (A, A + A.conj().T, A + A.T):
        WRITERS[file](tmp_path / file, data)
        np.testing.assert_allclose(value_of("A[:, :]", tmp_path, f'data A = "{file}"'), data, rtol=1e-15)


def test_a_cell_that_is_no_complex_number_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("f,Z\n1,3+i\n2,4\n3,5 - 2j\n4,1+2k\n")
    data = 'data T = "a.csv"'
    np.testing.assert_array_equal(value_of("T[:3, 1]", tmp_path, data), [3 + 1j, 4, 5 - 2j])
    with pytest.raises(nc.DataError, match=r"line 5.*1\+2k"):
        value_of("T.Z", tmp_path, data)
    (tmp_path / "a.csv").write_text("f,Z\n1,3+i\n2,4\n3,\n4,1\n5,2\n")
    with pytest.raises(nc.DataError, match="line 4.*gap among complex"):
        value_of("T.Z", tmp_path, 'data T = read("a.csv", gaps="mean")')


def test_a_saved_model_reads_back(tmp_path):
    z = nc.Variable(5, "z", complex=True, value=A[0])
    X = nc.Variable((5, 5), "X", hermitian=True, PSD=True, value=A @ A.conj().T)
    y, gain = nc.Variable(name="y", imag=True, value=2j), nc.Parameter(name="gain", complex=True, value=1)
    misfit = nc.sum_squares(gain * (sp.csr_array(A) @ z) - np.fft.ifft(z.conj(), norm="ortho") + (1e-20 - 3j))
    objective = misfit + nc.trace(X @ X.H) - nc.log_det(X) + abs(y - [1j, -2])[0] + nc.norm(A.T @ z.imag, 1)
    problem = nc.Problem(nc.minimize(objective), [X >> np.eye(5), z.H @ z <= 4, z[0] ** -1j == y])
    problem.save(tmp_path / "model.ncm")
    again = nc.load(tmp_path / "model.ncm")
    assert (tmp_path / "model.ncm").read_text().startswith("format 2")
    assert str(again) == str(problem) and again.objective.value == problem.objective.value
    assert [c.violation() for c in again.constraints] == [c.violation() for c in problem.constraints]
    X, y = again.var_dict["X"], again.var_dict["y"]
    assert X.hermitian and X.PSD and y.imaginary and again.param_dict["gain"].complex_valued


MODEL = """
param target = [1 + 2j, 3j]
var z[2] complex
minimize sum_squares(z - target)
subject to
  balance: sum(z) == 1j
report power = z.H @ z
"""
ANSWER, DUAL = np.array([0.5, -0.5 + 1j]), 1 + 4j


def test_the_command_writes_complex_results(tmp_path, capsys):
    (tmp_path / "model.ncm").write_text(MODEL)
    for kind in ("json", "npz", "csv", "xlsx"):
        assert main(["solve", str(tmp_path / "model.ncm"), "--out", str(tmp_path / f"out.{kind}")]) == 0
    assert "-0.5+1j" in capsys.readouterr().out
    found = json.loads((tmp_path / "out.json").read_text())
    assert found["variables"]["z"]["imag"] == pytest.approx(ANSWER.imag, abs=1e-5)
    assert complex(**found["duals"]["balance"]) == pytest.approx(DUAL, abs=1e-4)
    with np.load(tmp_path / "out.npz") as arrays:
        np.testing.assert_allclose(arrays["z"], ANSWER, atol=1e-5)
    rows = {tuple(row[:3]): row[3] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())}
    assert float(rows["variable", "z.imag", "1"]) == pytest.approx(1, abs=1e-5)
    assert float(rows["dual", "balance.real", ""]) == pytest.approx(1, abs=1e-4)
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx")["variables"]
    assert complex(sheet["D3"].value) == pytest.approx(ANSWER[1], abs=1e-5)


def test_the_command_sets_a_complex_parameter(tmp_path, capsys):
    (tmp_path / "model.ncm").write_text(MODEL)
    assert main(["solve", str(tmp_path / "model.ncm"), "--set", "target=[1j, 0]", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(0, abs=1e-9)
