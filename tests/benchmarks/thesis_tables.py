"""The tables of iteration counts in W. Kong's thesis (Georgia Tech, 2021), with their instances.

Where the author's scripts differ from the printed text, the instances follow the scripts. The draws are ours.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import ncmodel as nc
from tests.benchmarks.suite import composite, minmax, models
from tests.benchmarks.suite.judge import Case


@dataclass(frozen=True)
class Table:
    title: str
    solver: str
    heading: str  # of the rows
    published: dict[str, int]  # iterations, by row
    instance: Callable[[Any, str], Case]  # from a generator and a row
    model: Callable[[Case], models.Model] = models.build
    data: str = ""  # the real data that it needs


def qm(rng: Any, row: str) -> Case:
    """Run at a tolerance of 1e-6, though the text says 1e-7."""
    case = composite.qm(rng, float(row))
    return replace(case, rho=10 * case.rho)


def svm(rng: Any, row: str) -> Case:
    """The ridge term was added twice."""
    k = int(row) // 2
    case = composite.svm(rng, 2 * k, k)

    def f_grad(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = case.f_grad(z)
        return value + z @ z / (2 * k), gradient + z / k

    return replace(case, f_grad=f_grad)


def svm_model(case: Case) -> models.Model:
    """With the thesis's bound, which sets its first step. The compiler's own is some 25 times smaller."""
    U, v, z = case.data["U"], case.data["v"], nc.Variable(case.x0.shape, value=case.x0)
    bound = (4 * np.sqrt(3) / 9 * (U.data @ U.data) + 1) / len(v)
    f = nc.mean(1 - nc.tanh(v * (U @ z))) + nc.sum_squares(z) / len(v)
    return models.Model(nc.Problem(nc.minimize(nc.smooth(f, m=bound, M=bound))), lambda: {"x": z.value})


def rows(labels: str, *counts: int) -> dict[str, int]:
    return dict(zip(labels.split(), counts, strict=True))


def by_curvature(family: Callable[[Any, float], Case]) -> Callable[[Any, str], Case]:
    return lambda rng, row: family(rng, float(row))


TABLES = {
    "qm": Table("Quadratic matrix", "AIPP", "M", rows("1e3 1e4 1e5 1e6", 2420, 1851, 898, 801), qm),
    "svm": Table("Sigmoid SVM", "AIPP", "n", rows("1000 2000 4000 8000", 145, 234, 392, 782), svm, svm_model),
    "lcqm-qp": Table(
        "Linearly constrained quadratic matrix",
        "AIP.QP",
        "M",
        rows("1e2 1e3 1e4 1e5 1e6", 2211, 1839, 1906, 1966, 2222),
        by_curvature(composite.lcqm),
    ),
    "lcqm-al": Table(
        "Linearly constrained quadratic matrix",
        "AIP.AL",
        "M",
        rows("1e2 1e3 1e4 1e5 1e6", 366, 217, 644, 2175, 13831),
        by_curvature(composite.lcqm),
    ),
    "spca": Table(
        "Sparse PCA",
        "AIP.QP",
        "s",
        rows("5 10 15", 5254, 5328, 5492),
        lambda rng, row: composite.spca(rng, int(row)),
    ),
    "qcqm": Table(
        "Quadratically constrained quadratic matrix",
        "AIP.AL",
        "M",
        rows("1e2 1e3 1e4 1e5", 2373, 283, 1130, 5657),
        by_curvature(composite.qcqm),
    ),
    # The rows printed as M = 1e2, 1e3, 1e4 and 1e5 were run with M = 1e1, 1e2, 1e3 and 1e3.
    "mqv": Table(
        "Maximum of quadratics", "AIPP.S", "M", rows("1e1 1e2 1e3", 81, 267, 793), by_curvature(minmax.mqv)
    ),
    "trr": Table(
        "Truncated robust regression",
        "AIPP.S",
        "data",
        rows("heart diabetes ionosphere sonar", 506, 463, 1262, 69464),
        minmax.trr,
        data="LIBSVM's scaled sets (csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html), saved as "
        "heart_scale.txt and so on in the folder that NCMODEL_DATA names",
    ),
}

LEFT_OUT = {
    "Box-constrained completion": "its runs never received the box, and solved X = 0",
    "Power control": "its gradient lacks a factor, so its counts are not those of a stationary point",
    "Spectral completion": "its tables give objective values at a time limit, and no counts",
}
