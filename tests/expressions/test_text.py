"""Expressions print as they were written."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.expressions.text import text

x, y, X = nc.Variable(3, name="x"), nc.Variable(3, name="y"), nc.Variable((3, 3), name="X")


@pytest.mark.parametrize(
    "source",
    [
        "x - (y - x)",
        "x / (y * x) + 0.5",
        "(x + y) * x",
        "-x**2",
        "(-x)**2",
        "(-2)**x",
        "(x**y)**2",
        "x**y**2",
        "x**-1",
        "x @ (X @ y)",
        "(X + X).T",
        "(x + 1)[0]",
        "X[1:, ::2]",
        "X[..., None]",
        "X[[0, 2], 1]",
        "sum(X, axis=0)",
        "norm(X, 'fro') <= 1",
        "reshape(X, (9,))",
        "hstack([x, y]) == 0",
        "X >> 0",
        "smooth(sum(log1p(x**2)), M=2)",
    ],
)
def test_the_text_is_the_source(source):
    assert str(eval(source, {**vars(nc), "x": x, "y": y, "X": X})) == source


def test_data_prints_as_its_name_or_shape():
    assert str(np.ones((50, 3)) @ x) == "<50x3 array> @ x"
    assert str(sp.eye(3) @ x) == "<3x3 sparse> @ x"
    assert str(nc.Constant(np.ones((50, 3)), name="A") @ x) == "A @ x"
    assert str(x[pd.Series([True, False, True])]) == "x[[True, False, True]]"
    assert str(X[sp.eye_array(3, dtype=bool)]) == "X[<3x3 sparse>]"
    assert str(nc.Variable(10**7, name="v")[np.array([1234567])]) == "v[[1234567]]"
    assert f"{x:>3}" == "  x"


def test_an_index_prints_as_it_was_when_used():
    rows = np.array([0, 1])
    picked = X[rows, 0]
    rows += 1
    assert str(picked) == "X[[0, 1], 0]"


def test_a_name_cannot_steer_the_terminal():
    assert str(nc.Variable(name="a\x1b[2J\nb") + 1) == r"a\x1b[2J\nb + 1"


def test_the_text_of_a_huge_graph_is_cut():
    deep = shared = x
    for _ in range(3000):
        deep = 0.5 * deep + 1
    for _ in range(200):
        shared = shared * shared
    for item in (deep, shared, deep <= shared):
        assert len(str(item)) == 2000 and len(text(item, 60)) == 60 and len(repr(item)) < 200
