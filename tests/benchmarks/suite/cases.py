"""The cases by name. `make` raises FileNotFoundError for one whose real data is absent."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tests.benchmarks.suite.composite import lcqm, lcqp, mcp, nmf, qcqm, qm, spca, svm
from tests.benchmarks.suite.judge import Case
from tests.benchmarks.suite.lowrank import ballmc, blockmc, boxmc
from tests.benchmarks.suite.minmax import cvar, mqv, pc, trr

RATINGS = ["jester", "anime", "movielens_100k", "filmtrust", "movielens_1m"]
CASES: dict[str, Callable[[Any], Case]] = {
    **{f"qm-1e{e}": partial(qm, M=10.0**e) for e in [3, 4, 5, 6]},
    **{f"svm-{n}": partial(svm, n=n, k=n // 2) for n in [1000, 2000, 4000, 8000]},
    **{f"lcqm-1e{e}": partial(lcqm, M=10.0**e) for e in [2, 3, 4, 5, 6]},
    **{f"spca-{s}": partial(spca, s=s) for s in [5, 10, 15]},
    "spca-planted": partial(spca, s=10, planted=True),
    **{f"boxmc-{beta}": partial(boxmc, beta=beta) for beta in [0.5, 1, 2]},
    **{f"qcqm-1e{e}": partial(qcqm, M=10.0**e) for e in [2, 3, 4, 5]},
    "qcqm-tight": partial(qcqm, M=1e3, tol=1e-5),
    **{f"mqv-1e{e}": partial(mqv, M=10.0**e) for e in [2, 3, 5]},
    **{f"trr-{name}": partial(trr, name=name) for name in ["heart", "diabetes", "ionosphere", "sonar"]},
    **{f"cvar-{name}": partial(cvar, name=name) for name in ["heart", "ionosphere"]},
    **{f"pc-{K}": partial(pc, K=K) for K in [5, 10, 25, 50]},
    **{f"ballmc-{name}": partial(ballmc, name=name) for name in RATINGS},
    **{f"blockmc-{mu}": partial(blockmc, mu=mu) for mu in [0.5, 1, 2]},
    **{f"lcqp-{n}": partial(lcqp, n=n) for n in [100, 1000, 3000]},
    "mcp-5000": partial(mcp, n=1000, p=5000),
    "nmf-500": partial(nmf, rows=500, cols=400, rank=10),
}
HEADLINE = [
    *("qm-1e3", "svm-8000", "lcqm-1e3", "spca-planted", "qcqm-1e3", "lcqp-1000", "lcqp-3000"),
    *("mqv-1e3", "cvar-ionosphere", "mcp-5000", "nmf-500"),
]


def make(name: str, seed: int = 0) -> Case:
    return CASES[name](np.random.default_rng(seed))
