"""A few singular triplets of a large matrix, and bounds on those that are left out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncmodel.arrays import Array, length
from ncmodel.linalg.decompose import fresh_eigh, fresh_svd

DOUBT = 1e-10  # the chance, over its random start, that a Lanczos bound is too small
GRAM_CHEAP = 200  # up to this many columns, the Gram matrix is quicker than any iteration
GRAM_POSSIBLE = 4000
MAX_LANCZOS_STEPS = 4096


def subspace_svd(
    sparse: Any, terms: Sequence[tuple[Array, Array]], start: Array
) -> tuple[Array, Array, Array]:
    """(U, s, Vt) of Z = sparse + sum of left @ right.T, after a subspace iteration from `start`.

    U diag(s) Vt is at least as close to Z as any matrix whose rows lie in the span of `start`.
    """
    basis = np.linalg.qr(sparse @ start + sum(left @ (right.T @ start) for left, right in terms))[0]
    V, s, Ut = fresh_svd(sparse.T @ basis + sum(right @ (left.T @ basis) for left, right in terms))
    return basis @ Ut.T, s, V.T


@dataclass(frozen=True)
class Deflated:
    """N = (I - U U^T) matrix (I - V V^T), for a tall sparse matrix and orthonormal columns U and V."""

    matrix: Any
    U: Array
    V: Array

    def gram_times(self, block: Array) -> Array:
        """N^T N block."""
        image = self.matrix @ (block - self.V @ (self.V.T @ block))
        image -= self.U @ (self.U.T @ image)
        back: Array = self.matrix.T @ image
        back -= self.V @ (self.V.T @ back)
        return back

    def gram(self) -> Array:
        along = self.matrix.T @ self.U
        gram: Array = (self.matrix.T @ self.matrix).toarray() - along @ along.T
        gram -= self.V @ (self.V.T @ gram)
        gram -= (gram @ self.V) @ self.V.T
        return gram

    def leading(self, count: int, start: Array, depth: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Estimates from below of the largest singular values, and their right vectors, by block Krylov."""
        n = len(self.V)
        count = min(count, n - self.V.shape[1])
        if n <= max(GRAM_CHEAP, 2 * depth * (count + 1)):
            squares, vectors = fresh_eigh(self.gram())
        else:
            start = start[:, :count]
            block = np.hstack([start, rng.standard_normal((n, count + 1 - start.shape[1]))])
            basis, images = np.empty((n, 0)), []
            for _ in range(depth):
                for _ in range(2):  # the second pass mends a block that was nearly inside the basis
                    block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
                basis = np.hstack([basis, block])
                images.append(block := self.gram_times(block))
            squares, vectors = fresh_eigh(basis.T @ np.hstack(images))
            vectors = basis @ vectors[:, -count:]
        return np.sqrt(np.maximum(squares[::-1][:count], 0.0)), vectors[:, ::-1][:, :count]

    def excess(self, level: float, rng: np.random.Generator) -> float:
        """A bound on the Frobenius distance from N to the matrices of spectral norm at most `level`."""
        n, free = len(self.V), len(self.V) - self.V.shape[1]
        if n > GRAM_CHEAP:
            bound = self.norm_bound(level, rng)
            if bound <= level or n > GRAM_POSSIBLE:
                return math.sqrt(free) * max(bound - level, 0.0)
        squares = fresh_eigh(self.gram(), vectors=False)[0]
        return length(np.maximum(np.sqrt(np.maximum(squares, 0.0)) - level, 0.0))

    def norm_bound(self, level: float, rng: np.random.Generator) -> float:
        """A bound on the spectral norm, sharpened until it is below `level` or the norm is seen above it.

        After k Lanczos steps from a random start, the largest Ritz value of N^T N falls short by more than
        the share e with probability at most 1.648 sqrt(n) exp(-sqrt(e) (2k - 1)).
        """
        from scipy.linalg import eigvalsh_tridiagonal

        n = len(self.V)
        exponent = math.log(1.648 * math.sqrt(n) * MAX_LANCZOS_STEPS / DOUBT)
        vector = rng.standard_normal(n)
        vector, previous, coupling = vector / length(vector), np.zeros(n), 0.0
        diagonal: list[float] = []
        couplings: list[float] = []
        bound = math.inf
        for k in range(1, (n if n <= GRAM_POSSIBLE else MAX_LANCZOS_STEPS) + 1):
            image = self.gram_times(vector) - coupling * previous
            diagonal.append(float(vector @ image))
            image -= diagonal[-1] * vector
            coupling = length(image)
            if not math.isfinite(coupling):
                return math.inf
            shortfall = (exponent / (2 * k - 1)) ** 2 if coupling else 0.0
            if not coupling or (k % 8 == 0 and shortfall < 0.5):
                top = eigvalsh_tridiagonal(diagonal, couplings, select="i", select_range=(k - 1, k - 1))[0]
                bound = math.sqrt(max(top, 0.0) / (1 - shortfall))
                if bound <= level or (top > level**2 and shortfall < 0.05) or not coupling:
                    break
            couplings.append(coupling)
            vector, previous = image / coupling, vector
        return bound
