"""pandas data is paired by position, with a warning if that goes against its labels."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ncmodel as nc

FRAME = pd.DataFrame([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]], index=list("pqr"), columns=list("abc"))
ROWS, COLUMNS = pd.Series([1.0, 2, 3], FRAME.index), pd.Series([1.0, 2, 3], FRAME.columns)
MODELS = [
    "nc.sum_squares(A @ x - rows)",
    "nc.sum_squares(rows - x @ A.T)",
    "nc.matmul(rows, nc.exp(A @ x + 1))",
    "nc.sum_squares(nc.sum(nc.multiply(A, x), axis=1) - rows)",
    "nc.sum_squares(nc.multiply(A, x) - nc.Constant(rows)[:, None])",
    "nc.sum_squares(nc.log_sum_exp(nc.multiply(A, x), axis=1) - rows)",
    "nc.einsum('i,ij,j', rows, A, x)",
    "nc.sum_squares(A @ x) + x @ columns",
    "nc.quad_form(x, FRAME.T @ FRAME) - x @ columns",
    "nc.sum_squares(A @ nc.Variable(3, bounds=(None, columns)))",
    "nc.sum_squares(x) + nc.indicator([A @ x <= rows])",
    "nc.sum_squares(A @ x - nc.Parameter(3, value=rows))",
]


def warnings_of(problem):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.compile()
    return caught


def model(formula, rows=ROWS, columns=COLUMNS):
    names = {"A": nc.Constant(FRAME), "x": nc.Variable(3, name="x"), "rows": rows, "columns": columns}
    return nc.Problem(nc.minimize(eval(formula, globals() | names)))


@pytest.mark.parametrize("formula", MODELS)
def test_another_order_warns_once(formula):
    assert not warnings_of(model(formula))
    assert not warnings_of(model(formula, ROWS.to_numpy()[::-1], COLUMNS.to_numpy()[::-1]))
    problem = model(formula, ROWS[::-1], COLUMNS[::-1])
    (warning,) = warnings_of(problem)
    assert warning.category is nc.NcmodelWarning and warning.filename == __file__
    assert "at position 0" in str(warning.message) and not warnings_of(problem)


@pytest.mark.parametrize(
    "index", [range(3), ["p", "q", None], pd.MultiIndex.from_arrays([["p", "q", "r"], [1, 2, 3]])]
)
def test_other_labels_warn(index):
    assert warnings_of(model(MODELS[0], ROWS.set_axis(index)))


def test_where_position_is_plainly_meant():
    assert not warnings_of(model("nc.sum_squares((A @ x)[1:] - nc.Constant(rows)[:-1])"))
    assert not warnings_of(model("nc.sum_squares(A @ x) + x @ rows"))
    assert not warnings_of(model(MODELS[0], ROWS.set_axis(pd.CategoricalIndex(ROWS.index))))


def test_a_constraint_and_a_new_value_of_a_parameter():
    x, limit = nc.Variable(3), nc.Parameter(3, value=ROWS)
    problem = nc.Problem(nc.minimize(nc.sum_squares(x - 5)), [nc.Constant(FRAME) @ x <= limit])
    problem.solve()
    limit.value = ROWS[::-1]
    with pytest.warns(nc.NcmodelWarning, match="'p' and 'r'|'r' and 'p'"):
        problem.solve()
    assert np.all(FRAME.to_numpy() @ x.value <= ROWS.to_numpy()[::-1] + 1e-5)


def test_a_frame_and_a_series_given_to_a_model_file():
    with pytest.warns(nc.NcmodelWarning, match="order"):
        nc.parse("data A\ndata b\nvar x[3]\nminimize sum_squares(A @ x - b)", {"A": FRAME, "b": ROWS[::-1]})
