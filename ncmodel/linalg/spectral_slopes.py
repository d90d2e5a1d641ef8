"""Second derivatives of <weights, spectrum(X)>, by divided differences (Lewis and Sendov, 2001).

Where values repeat, the vectors are first turned so that the direction is diagonal among them. The divided
differences within such a cluster then multiply zeros, and the outer function supplies the curvature.
"""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array

TIE = 1e-8  # about sqrt(eps): values closer than this share of the largest count as equal


def clusters(values: Array) -> Array:
    """A number for each of the sorted values, the same for those that are tied."""
    apart = np.abs(np.diff(values)) > TIE * np.abs(values).max()
    return np.concatenate([[0], np.cumsum(apart)])


def _repeated(labels: Array) -> list[Array]:
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _values(matrix: Array, left: Array, right: Array) -> Array:
    values: Array = np.einsum("ij,ij->i", left.T @ matrix, right)
    return values


def _divided(weights: Array, values: Array) -> Array:
    labels = clusters(values)
    gaps = np.where(labels[:, None] == labels, np.inf, values[:, None] - values)
    quotients: Array = (weights[:, None] - weights) / gaps
    return quotients


def _diagonalising(block: Array) -> Array:
    return np.linalg.eigh(block + block.T)[1] if np.isfinite(block).all() else np.eye(len(block))


def aligned_eigenvectors(matrix: Array, vectors: Array, direction: Array) -> Array:
    vectors = vectors.copy()
    for tied in _repeated(clusters(_values(matrix, vectors, vectors.T))):
        own = vectors[:, tied]
        vectors[:, tied] = own @ _diagonalising(own.T @ direction @ own)
    return vectors


def eigen_hessian_times(matrix: Array, vectors: Array, weights: Array, direction: Array) -> Array:
    turned = vectors.T @ direction @ vectors
    quotients = _divided(weights, _values(matrix, vectors, vectors.T))
    product: Array = vectors @ (quotients * (turned + turned.T) / 2) @ vectors.T
    return product


def aligned_singular_vectors(
    matrix: Array, left: Array, right: Array, direction: Array
) -> tuple[Array, Array]:
    values, left, right = _values(matrix, left, right), left.copy(), right.copy()
    rank = int(np.count_nonzero(values > TIE * values[0]))
    for tied in _repeated(clusters(values[:rank])) if rank else ():
        turn = _diagonalising(left[:, tied].T @ direction @ right[tied].T)
        left[:, tied], right[tied] = left[:, tied] @ turn, turn.T @ right[tied]
    if rank < values.size and np.isfinite(direction).all():
        # The zero values grow as those of the direction between the two null spaces.
        columns, rows = (
            np.linalg.qr(side, "complete")[0][:, rank:] for side in (left[:, :rank], right[:rank].T)
        )
        inner_left, _, inner_right = np.linalg.svd(columns.T @ direction @ rows, full_matrices=False)
        left[:, rank:], right[rank:] = columns @ inner_left, inner_right @ rows.T
    return left, right


def singular_hessian_times(
    matrix: Array, left: Array, right: Array, weights: Array, direction: Array
) -> Array:
    values = _values(matrix, left, right)
    live = values > TIE * values[0]
    on_left, on_right = left.T @ direction, direction @ right.T
    turned = on_left @ right.T
    skew = (weights[:, None] + weights) / np.where(live[:, None] | live, values[:, None] + values, np.inf)
    core = (_divided(weights, values) * (turned + turned.T) + skew * (turned - turned.T)) / 2
    ratios = weights / np.where(live, values, np.inf)
    product: Array = (left @ core + (on_right - left @ turned) * ratios) @ right
    return product + (left * ratios) @ (on_left - turned @ right)  # type: ignore[no-any-return]
