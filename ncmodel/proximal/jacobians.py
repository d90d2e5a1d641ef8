"""The forms that the Jacobian of a prox takes, apart from the spectral ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.proximal.base import JacobianMatrix, ProxJacobian
from ncmodel.proximal.common import Numbers, row_dots, scale_rows

# Terms of rank one on rows up to this length go into the sparse part of `matrix()`.
SHORT_ROW = 16


class Deferred(ProxJacobian):
    """build(*arguments), called on first use: most Jacobians are never looked at."""

    def __init__(self, build: Callable[..., ProxJacobian], *arguments: Any) -> None:
        self._build, self._arguments = build, arguments
        self._built: ProxJacobian | None = None

    def explicit(self) -> ProxJacobian:
        if self._built is None:
            with np.errstate(all="ignore"):
                self._built = self._build(*self._arguments).explicit()
            self._arguments = ()
        return self._built

    def apply(self, rows: Array) -> Array:
        return self.explicit().apply(rows)

    def gram(self, rows: Array) -> Array:
        return self.explicit().gram(rows)

    def diagonal(self) -> Array | None:
        return self.explicit().diagonal()

    def matrix(self) -> JacobianMatrix | None:
        return self.explicit().matrix()


class Diagonal(ProxJacobian):
    """diag(entries), where `entries` is a float, a mask or an array."""

    def __init__(self, size: int, entries: Numbers) -> None:
        self.size, self.entries = size, entries

    def apply(self, rows: Array) -> Array:
        product: Array = rows * (self.entries if isinstance(self.entries, float) else self.diagonal())
        return product

    def gram(self, rows: Array) -> Array:
        entries = self.entries
        product: Array
        if isinstance(entries, float):
            product = entries * (rows @ rows.T) if entries else np.zeros((len(rows), len(rows)))
        elif entries.dtype == bool:
            index = entries.nonzero()[0]
            kept = rows if index.size == self.size else rows.take(index, axis=1)
            product = kept @ kept.T
        else:
            product = super().gram(rows)
        return product

    def diagonal(self) -> Array:
        if isinstance(self.entries, float):
            return np.full(self.size, self.entries)
        return np.asarray(self.entries, float)

    def matrix(self) -> JacobianMatrix:
        index = np.arange(self.size + 1)
        sparse = sp.csr_array((self.diagonal().copy(), index[:-1].copy(), index), (self.size, self.size))
        return JacobianMatrix(sparse, sp.csr_array((0, self.size)), np.empty(0))


class Corrected(ProxJacobian):
    """base + the sum over terms (c, F) and rows r of c[r] F[r] F[r]^T, each on its own row's entries."""

    def __init__(self, base: ProxJacobian, terms: Sequence[tuple[Array, Array]]) -> None:
        if isinstance(base, Corrected):
            terms = [*base.terms, *terms]
            base = base.base
        self.base: ProxJacobian = base
        self.terms: Sequence[tuple[Array, Array]] = terms

    def apply(self, rows: Array) -> Array:
        product = self.base.apply(rows)
        for coefficients, factors in self.terms:
            product += scale_rows(coefficients * _components(rows, factors), factors).reshape(rows.shape)
        return product

    def gram(self, rows: Array) -> Array:
        product = self.base.gram(rows)
        for coefficients, factors in self.terms:
            components = _components(rows, factors)
            product += (components * coefficients) @ components.T
        return product

    def matrix(self) -> JacobianMatrix | None:
        base = self.base.matrix()
        if base is None:
            return None
        sparse, stacked, signs = base.sparse, [base.factors], [base.signs]
        blocks: dict[int, Array] = {}
        for coefficients, factors in self.terms:
            count, columns = factors.shape
            if columns <= SHORT_ROW:
                block = np.einsum("ri,rj->rij", scale_rows(coefficients, factors), factors)
                blocks[columns] = blocks[columns] + block if columns in blocks else block
                continue
            entries = scale_rows(np.sqrt(np.abs(coefficients)), factors).ravel()
            spread = sp.csr_array((entries, np.arange(entries.size), columns * np.arange(count + 1)))
            spread.eliminate_zeros()
            used = np.flatnonzero(np.diff(spread.indptr))
            stacked.append(spread[used])
            signs.append(np.sign(coefficients[used]))
        for block in blocks.values():
            index = np.arange(len(block) + 1)
            sparse = sparse + sp.bsr_array((block, index[:-1], index), sparse.shape).tocsr()
        return JacobianMatrix(sparse, sp.vstack(stacked, "csr"), np.concatenate(signs))


def _components(rows: Array, factors: Array) -> Array:
    """The inner product of each factor with its own entries, for each of `rows`."""
    if len(factors) == 1:
        components: Array = rows @ factors.T
        return components
    return row_dots(rows.reshape(len(rows), *factors.shape), factors)


class Rescaled(ProxJacobian):
    """shift * I + diag(scale) P, for a scale that is constant on each diagonal block of P."""

    def __init__(self, inner: ProxJacobian, scale: Numbers, shift: float) -> None:
        self.inner, self.scale, self.shift = inner, scale, shift

    def apply(self, rows: Array) -> Array:
        product: Array = self.inner.apply(rows) * self.scale
        if self.shift:
            product += self.shift * rows
        return product

    def gram(self, rows: Array) -> Array:
        if not isinstance(self.scale, float):
            return super().gram(rows)
        product = self.scale * self.inner.gram(rows)
        if self.shift:
            product += self.shift * (rows @ rows.T)
        return product

    def matrix(self) -> JacobianMatrix | None:
        inner = self.inner.matrix()
        if inner is None:
            return None
        size = inner.sparse.shape[0]
        scale = np.broadcast_to(self.scale, size)
        sparse = sp.diags_array(scale) @ inner.sparse + self.shift * sp.eye_array(size)
        factors = inner.factors @ sp.diags_array(np.sqrt(np.abs(scale)))
        signs = inner.signs if scale.min() >= 0 else -inner.signs
        return JacobianMatrix(sp.csr_array(sparse), sp.csr_array(factors), signs)


def rescaled(jacobian: ProxJacobian, scale: Numbers, shift: float = 0.0) -> ProxJacobian:
    """shift * I + diag(scale) P in its simplest form. An array `scale` is nonnegative."""
    jacobian = jacobian.explicit()
    if isinstance(jacobian, Diagonal):
        return Diagonal(jacobian.size, shift + scale * jacobian.entries)
    if isinstance(jacobian, Corrected) and isinstance(scale, float):
        terms = [(scale * coefficients, factors) for coefficients, factors in jacobian.terms]
        return Corrected(rescaled(jacobian.base, scale, shift), terms)
    return Rescaled(jacobian, scale, shift)


class BlockDiagonal(ProxJacobian):
    """Jacobians on disjoint sets of entries that together cover all of them."""

    def __init__(self, size: int, parts: Sequence[tuple[slice | Array, ProxJacobian]]) -> None:
        self.size, self.parts = size, parts

    def apply(self, rows: Array) -> Array:
        product = np.empty(rows.shape)
        for index, part in self.parts:
            product[:, index] = part.apply(rows[:, index])
        return product

    def gram(self, rows: Array) -> Array:
        product = np.zeros((len(rows), len(rows)))
        for index, part in self.parts:
            product += part.gram(rows[:, index])
        return product

    def diagonal(self) -> Array | None:
        entries = np.empty(self.size)
        for index, part in self.parts:
            if (own := part.diagonal()) is None:
                return None
            entries[index] = own
        return entries

    def matrix(self) -> JacobianMatrix | None:
        if (entries := self.diagonal()) is not None:
            return Diagonal(self.size, entries).matrix()
        matrices = []
        for _, part in self.parts:
            if (own := part.matrix()) is None:
                return None
            matrices.append(own)
        every = np.arange(self.size)
        order = np.concatenate([every[index] for index, _ in self.parts])
        blocks = sp.block_diag([own.sparse for own in matrices], "coo")
        terms = sp.block_diag([own.factors for own in matrices], "coo")
        return JacobianMatrix(
            sp.csr_array((blocks.data, (order[blocks.row], order[blocks.col])), blocks.shape),
            sp.csr_array((terms.data, (terms.row, order[terms.col])), terms.shape),
            np.concatenate([own.signs for own in matrices]),
        )
