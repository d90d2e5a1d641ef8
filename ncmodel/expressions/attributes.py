"""What a leaf's attributes ask of its shape, and a parameter's of its value."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.errors import DomainError, ShapeError
from ncmodel.expressions.data import dense, is_operator

SIGNS = {"pos": np.greater, "neg": np.less, "nonneg": np.greater_equal, "nonpos": np.less_equal}
ATTRIBUTES = (*SIGNS, "diag", "symmetric", "hermitian", "imaginary", "PSD", "NSD")
ROUNDING = 1e-9  # relative to the largest entry; a computed covariance is symmetric and definite to 1e-15


def require_square(leaf: Any, name: str) -> None:
    if (leaf.symmetric or leaf.hermitian) and (leaf.ndim != 2 or leaf.shape[0] != leaf.shape[1]):
        kind = f"{'Hermitian' if leaf.hermitian else 'symmetric'} {type(leaf).__name__.lower()}"
        raise ShapeError(f"A {kind} must be square, but {name} has shape {leaf.shape}.")


def check_value(leaf: Any, name: str, data: Any) -> None:
    """A linear operator is taken at its word."""
    if is_operator(data):
        return
    for attribute in ATTRIBUTES:
        if getattr(leaf, attribute) and (fault := fault_of(attribute, data)):
            raise DomainError(f"{name} is {attribute}, but its value {fault}.", leaf)


def fault_of(attribute: str, data: Any) -> str:
    if attribute in SIGNS:
        worst = data.min() if attribute in ("pos", "nonneg") else data.max()
        return "" if SIGNS[attribute](worst, 0) else f"has {worst:g}"
    if attribute == "diag":
        stored = data.count_nonzero() if sp.issparse(data) else np.count_nonzero(data)
        return "has entries off the diagonal" * bool(stored > np.count_nonzero(data.diagonal()))
    allowance = ROUNDING * abs(data).max()
    if attribute == "imaginary":
        return "is not" * bool(abs(data.real).max() > allowance)
    if attribute in ("symmetric", "hermitian"):
        mirrored = data.T if attribute == "symmetric" else data.T.conj()
        return "is not" * bool(abs(data - mirrored).max() > allowance)
    sign = 1 if attribute == "PSD" else -1
    if np.all(
        2 * sign * data.diagonal().real >= abs(data).sum(axis=1)
    ):  # Gershgorin; keeps sparse data sparse
        return ""
    least = np.linalg.eigvalsh(sign * dense(data))[0]
    return f"has the eigenvalue {sign * least:g}" * bool(least < -allowance * data.shape[0])
