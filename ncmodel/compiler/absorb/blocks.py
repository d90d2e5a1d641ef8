"""The pieces of h that couple entries, each with the chains that are exact for it and with its duals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.absorb.assembly import Assembly, Block
from ncmodel.compiler.absorb.recognise import RowSums, Selection
from ncmodel.compiler.model.records import Report
from ncmodel.linalg import decompose
from ncmodel.proximal import (
    GroupNorm,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    ProxFunction,
    Separable,
    Simplex,
    Transformed,
)
from ncmodel.proximal.common import balanced_step


def add_function(h: Assembly, selection: Selection, function: ProxFunction, report: Report) -> bool:
    """Try to add function(scale * x[entries] + offset) to h."""
    if isinstance(function, Separable):
        return h.add_separable(selection, function, report)
    if isinstance(function, (OnEigenvalues, OnSingularValues)):
        return add_spectral(h, selection, function, report)
    entries, scales, offset = selection
    if not scales.all() or not keeps_symmetry(h, selection, function):
        return False
    scale = float(scales[0])
    if isinstance(function, (GroupNorm, NormBall)):  # norms ignore signs
        if (np.abs(scales) != abs(scale)).any():
            return False
        return add_norm(h, entries, function, abs(scale), offset / scales, lambda p: report(p / scales))
    if (scales != scale).any():
        return False
    whole = function if scale == 1 and not offset.any() else Transformed(function, 1.0, scale, offset)
    return h.add_block(Block(entries, lambda rest: whole if rest.is_zero else None, reporter(report, scale)))


def reporter(report: Report, scale: float) -> Callable[[Any, Array, Array], Array]:
    def share(function: Any, x: Array, subgradient: Array) -> Array:
        report(subgradient / scale)
        return np.zeros(x.size)

    return share


def keeps_symmetry(h: Assembly, selection: Selection, function: ProxFunction) -> bool:
    """On a symmetric variable, the function must treat each entry and its mirror image alike."""
    entries = selection.entries
    if h.mirror is None or np.array_equal(h.mirror[entries], entries):
        return True
    order, mirrored = np.argsort(entries), np.argsort(h.mirror[entries])
    closed = np.array_equal(entries[order], h.mirror[entries][mirrored])
    plain = isinstance(function, (GroupNorm, NormBall, Simplex)) and function.rows == 1
    return plain and closed and all(np.array_equal(part[order], part[mirrored]) for part in selection[1:])


def add_norm(
    h: Assembly, entries: Array, norm: GroupNorm | NormBall, scale: float, shift: Array, report: Report
) -> bool:
    """A norm or a ball of scale * (x + shift). Unshifted, it chains with what is positively homogeneous."""
    rows, columns, p, shifted = norm.rows, norm.columns, norm.p, bool(shift.any())

    def chain(rest: ProxFunction) -> ProxFunction | None:
        inner = None if rest.is_zero else rest
        if inner is not None and (shifted or not inner.is_homogeneous):
            return None
        if isinstance(norm, GroupNorm):
            chained: ProxFunction = GroupNorm(rows, columns, norm.weight * scale, p, inner)
        else:
            chained = NormBall(rows, columns, norm.radii / scale, p, inner)
        return Transformed(chained, offset=shift) if shifted else chained

    def share(function: Any, x: Array, subgradient: Array) -> Array:
        beneath = (function.inner if shifted else function).inner
        step = balanced_step(x, subgradient)
        # In a chain the inner prox acts first, so its share is what it takes off x + step * subgradient.
        rest = np.zeros(x.size) if beneath is None else beneath.prox(x + step * subgradient, step).subgradient
        report(subgradient - rest)
        return rest

    return h.add_block(Block(entries, chain, share), wraps=rows == 1 and p == 2)


def add_sums(h: Assembly, sums: RowSums, equality: bool, report: Report) -> bool:
    """sums == 0 or <= 0, together with the bounds on the same entries."""
    entries, weights, (rows, columns) = sums.entries.ravel(), sums.weights.ravel(), sums.entries.shape

    def chain(rest: ProxFunction) -> ProxFunction | None:
        if not (isinstance(rest, Separable) and rest.is_indicator):
            return None
        return Simplex(rows, columns, -sums.offset, rest.lower, rest.upper, weights, equality)

    def share(function: Any, x: Array, subgradient: Array) -> Array:
        found = function.multipliers(x, subgradient)
        report(found["total"])
        rest: Array = found["upper"] - found["lower"]
        return rest

    kind = Simplex(rows, columns)
    symmetric = keeps_symmetry(h, Selection(entries, weights, np.zeros(entries.size)), kind)
    return symmetric and h.add_block(Block(entries, chain, share))


@dataclass(eq=False)
class SpectralSite:
    """The eigenvalues or singular values of x[entries] + shift, with their own h."""

    entries: Array
    shift: Array
    eigen: bool
    values: Assembly
    basis: tuple[Array, Array] | None = None  # of the answer, while its duals are reported

    def chain(self, rest: ProxFunction) -> ProxFunction | None:
        if not rest.is_zero:
            return None
        rows, columns = self.entries.shape
        inner = self.values.function()
        whole = OnEigenvalues(rows, inner) if self.eigen else OnSingularValues((rows, columns), inner)
        return Transformed(whole, offset=self.shift.ravel()) if self.shift.any() else whole

    def share(self, function: Any, x: Array, subgradient: Array) -> Array:
        if self.values.bounds or self.values.blocks:
            point, normal = x.reshape(self.shift.shape) + self.shift, subgradient.reshape(self.shift.shape)
            step = balanced_step(point, normal)
            both = point + step * normal  # the two share their vectors
            if self.eigen:
                values, left = decompose.eigh((both + both.T) / 2)
                right = left.T
            else:
                left, values, right = decompose.svd(both)
            self.basis, at = (left, right), self.values.function().prox(values, step)
            self.values.report(at.point, at.subgradient)
        return np.zeros(x.size)

    def compose(self, values: Array) -> Array:
        assert self.basis is not None
        matrix: Array = (self.basis[0] * values) @ self.basis[1]
        return (matrix + matrix.T) / 2 if self.eigen else matrix


def spectral_sites(h: Assembly, entries: Array) -> list[SpectralSite]:
    owners = h.owners(entries)
    return [block.spectrum for block in (*owners, *(c for b in owners for c in b.children)) if block.spectrum]


def add_spectral(
    h: Assembly, selection: Selection, function: OnEigenvalues | OnSingularValues, report: Report
) -> bool:
    eigen, inner = isinstance(function, OnEigenvalues), function.inner
    shape = (inner.size, inner.size) if isinstance(function, OnEigenvalues) else function.shape
    scale = float(selection.scale[0])
    if not scale or (selection.scale != scale).any():
        return False
    entries, shift = selection.entries.reshape(shape), selection.offset.reshape(shape) / scale
    if h.mirror is not None and not np.array_equal(h.mirror[entries], entries):
        if not (np.array_equal(h.mirror[entries], entries.T) and np.allclose(shift, shift.T, 1e-9, 0.0)):
            return False
        eigen = eigen or is_even(inner)  # singular values of a symmetric matrix are absolute eigenvalues
    level = float(shift[0, 0]) if eigen and np.array_equal(shift, shift[0, 0] * np.eye(len(shift))) else 0.0
    shift = np.zeros(shape) if level else shift
    factor = scale if eigen else abs(scale)
    values = Selection(np.arange(inner.size), np.full(inner.size, factor), np.full(inner.size, scale * level))
    sites = spectral_sites(h, selection.entries)
    site = sites[0] if sites else SpectralSite(entries, shift, eigen, Assembly(inner.size))
    if (
        site.eigen != eigen
        or not np.array_equal(site.entries, entries)
        or not np.array_equal(site.shift, shift)
    ):
        return False
    if sites and not inner.is_homogeneous and not h.owners(selection.entries)[0].spectrum:
        return False  # a ball lies over the site, and chains with nothing else
    if not add_function(
        site.values, values, inner, lambda p: report(site.compose(p * (factor / scale)).ravel())
    ):
        return False
    return bool(sites) or h.add_block(Block(selection.entries, site.chain, site.share, spectrum=site))


def is_even(function: ProxFunction) -> bool:
    if isinstance(function, Separable):
        return not np.any(function.center) and bool(
            np.all(function.left == -function.right) and np.all(function.lower == -function.upper)
        )
    return isinstance(function, NormBall)


def add_trace(h: Assembly, sums: RowSums, equality: bool, report: Report) -> bool:
    """The trace of a matrix whose eigenvalues are in h is their sum."""
    owners = h.owners(sums.entries)
    site = owners[0].spectrum if len(owners) == 1 else None
    if site is None or not site.eigen or len(sums.entries) > 1 or np.ptp(sums.weights):
        return False
    if not np.array_equal(np.sort(sums.entries[0]), np.sort(site.entries.diagonal())):
        return False
    offset = sums.offset - sums.weights[0, 0] * np.trace(site.shift)
    return add_sums(
        site.values, RowSums(np.arange(len(site.entries))[None], sums.weights, offset), equality, report
    )
