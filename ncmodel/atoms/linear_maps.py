"""Convolutions, triangles, and CVXPY's other affine atoms."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ncmodel.atoms.layout import concatenate
from ncmodel.atoms.numpy_layout import fixed, flat
from ncmodel.atoms.products import vdot
from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.calls import atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Constant
from ncmodel.expressions.shapes import described, require_matrix


@atom("convolve")
def convolve(a: Expression, v: Expression, mode: str = "full") -> Expression:
    """The discrete convolution of two vectors. The modes "same" and "valid" keep its middle, as in NumPy."""
    if any(x.size != max(x.shape, default=1) for x in (a, v)) or not a.size * v.size:
        raise ShapeError(f"convolve needs two vectors, not {described([a, v])}.", a, v)
    kernel, signal = sorted(map(flat, (a, v)), key=lambda x: (not isinstance(x, Constant), x.size))
    k, n = kernel.size, signal.size
    if isinstance(kernel, Constant):
        bands = sp.diags_array(fixed(kernel, "a").tolist(), offsets=-np.arange(k), shape=(n + k - 1, n))
        full = Constant(bands) @ signal
    else:
        padded = concatenate([np.zeros(k), signal, np.zeros(k)])
        full = padded[k + np.subtract.outer(np.arange(n + k - 1), np.arange(k))] @ kernel
    short, long = sorted((k, n))
    parts = {"same": slice((short - 1) // 2, (short - 1) // 2 + long), "valid": slice(short - 1, long)}
    if mode != "full" and mode not in parts:
        raise DomainError(f'The mode of convolve is "full", "same" or "valid", not {mode!r}.')
    return full if mode == "full" else full[parts[mode]]


@atom()
def upper_tri(X: Expression) -> Expression:
    """The entries above the diagonal of a square matrix, row by row, as a vector."""
    require_matrix("upper_tri", X, square=True)
    return X[np.triu_indices(len(X), 1)]


@atom()
def scalar_product(a: Expression, b: Expression) -> Expression:
    """vdot(a, b)."""
    return vdot(a, b)


@atom()
def psd_wrap(X: Expression) -> Expression:
    """X itself: no atom needs to be told that a matrix is semidefinite."""
    require_matrix("psd_wrap", X, square=True)
    return X
