"""Real data, which is not distributed with the project: LIBSVM classification sets and ratings."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.special

from tests.benchmarks.suite.judge import Array

DATA = Path(os.environ.get("NCMODEL_DATA", Path(__file__).parents[4] / "shared" / "suite" / "data"))


def read_libsvm(name: str) -> tuple[Array, Array]:
    rows = [line.split() for line in (DATA / f"{name}_scale.txt").read_text().splitlines()]
    entries = [(i, *item.split(":")) for i, row in enumerate(rows) for item in row[1:]]
    i, j, value = np.array(entries, float).T
    A = sp.coo_array((value, (i.astype(int), j.astype(int) - 1))).toarray()
    return A, np.array([float(row[0]) for row in rows])


def ratings(name: str) -> sp.coo_array:
    path = next(DATA.glob(f"{name}_*.mat"), DATA / f"{name}.mat")
    if not path.exists():
        raise FileNotFoundError(path)
    return sp.coo_array(scipy.io.loadmat(path)["data"])
