"""Matrix files as SciPy and old NumPy write them, and reading from several threads."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.io import mmwrite

import ncmodel as nc


def model_of(path):
    model = path.with_name("m.ncm")
    model.write_text(f'data A = "{path.name}"\nvar x\nminimize (x - 1)^2 + sum(A)\n')
    return model


def test_matrix_market_of_unsigned_integers(tmp_path):
    mmwrite(tmp_path / "a.mtx", np.array([[1, 2], [3, 4]], "u4"))
    assert nc.load(model_of(tmp_path / "a.mtx")).solve() == pytest.approx(10)


def test_matrix_market_banner_with_tabs(tmp_path):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket\tmatrix\tcoordinate\treal\tgeneral\n2 2 1\n1 1 2.0\n")
    assert nc.load(model_of(tmp_path / "a.mtx")).solve() == pytest.approx(2)


@pytest.mark.filterwarnings("error")
def test_npy_from_python_2(tmp_path):
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (2L, 3L), }\n"
    (tmp_path / "a.npy").write_bytes(
        b"\x93NUMPY\1\0%c\0" % len(header) + header + np.ones(6, "<f8").tobytes()
    )
    assert nc.load(model_of(tmp_path / "a.npy")).solve() == pytest.approx(6)


def test_loading_in_threads_leaves_the_warning_filters(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(3))
    model = model_of(tmp_path / "a.npy")
    nc.load(model)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            for _ in range(8):
                list(pool.map(nc.load, [model] * 30))
                assert warnings.filters == before
    finally:
        sys.setswitchinterval(interval)
