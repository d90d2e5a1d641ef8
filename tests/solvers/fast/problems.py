"""Small problems on plain oracles."""

import numpy as np
import scipy.sparse as sp

from ncmodel.proximal import Separable
from ncmodel.solvers import Composite, Coupling, from_functions


def linear(c):
    c = np.asarray(c, float)
    return lambda x: (c @ x, c)


def distance(target, weights=1.0):
    """sum(weights * (x - target)**2) / 2."""
    return lambda x: (np.sum(weights * (x - target) ** 2) / 2, weights * (x - target))


def rosenbrock(x):
    gap = x[1:] - x[:-1] ** 2
    gradient = np.r_[-400 * x[:-1] * gap - 2 * (1 - x[:-1]), 0] + np.r_[0, 200 * gap]
    return 100 * gap @ gap + np.sum((1 - x[:-1]) ** 2), gradient


def times(factor, f, offset=0.0):
    return lambda x: (factor * f(x)[0] + offset, factor * f(x)[1])


def l1(size, weight=1.0):
    return Separable(size, left=-weight, right=weight)


def plain(f, h, **more):
    """h is a function, or the number of variables when there is none."""
    return Composite(from_functions(f), Separable(h) if isinstance(h, int) else h, **more)


def with_rows(f, h, *parts, matrices=True, **more):
    """Each part is (name, kind, outer, A), for outer(A x)."""
    blocks = [part[3] if sp.issparse(part[3]) else np.array(part[3], float, ndmin=2) for part in parts]
    stacked = sp.vstack(blocks, "csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
    couplings, row = [], 0
    for (name, kind, outer, _), block in zip(parts, blocks, strict=True):
        rows, row = slice(row, row + outer.size), row + outer.size
        matrix = block if matrices else None
        couplings.append(Coupling(name, kind, outer, rows, True, lambda: True, lambda matrix=matrix: matrix))
    h = Separable(h) if isinstance(h, int) else h
    return Composite(from_functions(f, lambda x: (stacked @ x, stacked)), h, couplings, **more)


def with_map(f, h, g, outer, kind="constraint", convex=False):
    coupling = Coupling("curved", kind, outer, slice(0, outer.size), convex=lambda: convex)
    return Composite(from_functions(f, g), Separable(h) if isinstance(h, int) else h, [coupling])


def equal(name, A, b):
    return name, "constraint", Separable(np.size(b), b, b), A


def at_most(name, A, b):
    return name, "constraint", Separable(np.size(b), upper=b), A


def differences(size):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
