"""Products of spheres and of Stiefel manifolds: the nearest point P(y), its derivatives, and the normals.

P is the gradient of a function (the norm, or the nuclear norm), so its derivatives are symmetric.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ncmodel.arrays import Array

SINGULAR = 1e-3  # a length or a singular value below this share of the radius is too close to P's jump


class Nearest(Protocol):
    """P at one y, for one factor of the product."""

    point: Array
    is_regular: Array  # for each member

    def slope(self, d: Array) -> Array:
        """P'(y) d."""

    def bend(self, b: Array) -> Callable[[Array, Array], Array]:
        """(d, P'(y) d) -> P''(y)[b, d]."""


def row_products(a: Array, b: Array) -> Array:
    products: Array = np.vecdot(a, b)[:, None]
    return products


class NearestOnSpheres:
    def __init__(self, y: Array, centers: Array, radii: Array) -> None:
        y = y - centers
        self.lengths, self.radii = np.sqrt(row_products(y, y)), radii
        self.units = y / self.lengths
        self.point, self.is_regular = centers + radii * self.units, (self.lengths > SINGULAR * radii).ravel()

    def slope(self, d: Array) -> Array:
        change: Array = (d - self.units * row_products(self.units, d)) * (self.radii / self.lengths)
        return change

    def bend(self, b: Array) -> Callable[[Array, Array], Array]:
        units, along, turned = self.units, row_products(self.units, b), self.slope(b)
        return lambda d, moved: (
            (moved * along + units * row_products(turned, d) + turned * row_products(units, d))
            / -self.lengths
        )


class NearestFrames:
    """Y = U S, the polar decomposition."""

    def __init__(self, y: Array, radii: Array) -> None:
        gram = y.mT @ y
        squares, self.axes = np.linalg.eigh(np.where(np.isfinite(gram), gram, 0.0))
        self.is_regular = squares[:, 0] > SINGULAR**2 * np.maximum(squares[:, -1], radii.ravel() ** 2)
        values = np.sqrt(squares)[:, None]
        self.y, self.radii, self.sums = y, radii, values + values.mT
        self.inverse = (self.axes / values) @ self.axes.mT
        self.units = y @ self.inverse
        self.point = radii * self.units

    def stretch(self, half: Array) -> Array:
        """The E with S E + E S = half + half.T."""
        turned = self.axes.mT @ half @ self.axes
        solution: Array = self.axes @ ((turned + turned.mT) / self.sums) @ self.axes.mT
        return solution

    def slope(self, d: Array) -> Array:
        change: Array = (d - self.units @ self.stretch(self.y.mT @ d)) @ (self.radii * self.inverse)
        return change

    def bend(self, b: Array) -> Callable[[Array, Array], Array]:
        along, turned = self.stretch(self.y.mT @ b), self.slope(b)

        def times(d: Array, moved: Array) -> Array:
            other = self.stretch(self.y.mT @ d)
            second = self.radii * self.stretch(b.mT @ d - along @ other)
            change: Array = (moved @ along + self.units @ second + turned @ other) @ -self.inverse
            return change

        return times


@dataclass(frozen=True)
class Spheres:
    """|x[entries[i]] - centers[i]| = radii[i]. The radii are a column."""

    entries: Array
    centers: Array
    radii: Array

    @property
    def codimension(self) -> int:
        return len(self.entries)

    def nearest(self, y: Array) -> Nearest:
        return NearestOnSpheres(y, self.centers, self.radii)

    def normal(self, x: Array, coordinates: Array) -> Array:
        """The normal vector at x with these coordinates, in an orthonormal basis."""
        vector: Array = (x - self.centers) * (coordinates[:, None] / self.radii)
        return vector

    def coordinates(self, x: Array, v: Array) -> Array:
        """Those of the normal part of v."""
        return (row_products(x - self.centers, v) / self.radii).ravel()


@dataclass(frozen=True)
class Frames:
    """X.T @ X = radii[i]**2 I, for each tall or square X = x[entries[i]]. The radii have three axes too."""

    entries: Array
    radii: Array
    centers = np.zeros(())

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The upper triangle, and the weights that make its basis orthonormal."""
        rows, columns = np.triu_indices(self.entries.shape[2])
        return rows, columns, np.where(rows == columns, 0.5, 0.5**0.5)

    @property
    def codimension(self) -> int:
        return len(self.entries) * self.pairs[0].size

    def nearest(self, y: Array) -> Nearest:
        return NearestFrames(y, self.radii)

    def normal(self, x: Array, coordinates: Array) -> Array:
        (rows, columns, weights), (count, _, k) = self.pairs, self.entries.shape
        half = np.zeros((count, k, k))
        half[:, rows, columns] = weights * coordinates.reshape(count, -1)
        vector: Array = x @ (half + half.mT) / self.radii
        return vector

    def coordinates(self, x: Array, v: Array) -> Array:
        (rows, columns, weights), half = self.pairs, x.mT @ v / self.radii
        return (weights * (half + half.mT)[:, rows, columns]).ravel()  # type: ignore[no-any-return]


class Manifold:
    """A product of such sets in a flat vector. The entries that none of them holds are free."""

    def __init__(self, factors: Sequence[Spheres | Frames]) -> None:
        self.factors = factors
        self.places = [as_place(factor.entries) for factor in factors]
        self.codimension = sum(factor.codimension for factor in factors)

    def split(self, v: Array) -> list[Array]:
        return [v[at].reshape(f.entries.shape) for f, at in zip(self.factors, self.places, strict=True)]

    def filled(self, rest: Array, parts: Sequence[Array]) -> Array:
        """`rest`, changed in place, with the parts on the sets' entries."""
        for at, part in zip(self.places, parts, strict=True):
            rest[at] = part.ravel()
        return rest

    def normal(self, x: Array, coordinates: Array) -> Array:
        shares = np.split(coordinates, np.cumsum([factor.codimension for factor in self.factors])[:-1])
        parts = [f.normal(*pair) for f, *pair in zip(self.factors, self.split(x), shares, strict=True)]
        return self.filled(np.zeros(x.size), parts)

    def coordinates(self, x: Array, v: Array) -> Array:
        triples = zip(self.factors, self.split(x), self.split(v), strict=True)
        return np.concatenate([factor.coordinates(*pair) for factor, *pair in triples])


class Projection:
    """P at one y, on the whole vector."""

    def __init__(self, manifold: Manifold, y: Array) -> None:
        self.manifold = manifold
        self.parts = [f.nearest(part) for f, part in zip(manifold.factors, manifold.split(y), strict=True)]
        self.is_regular = all(part.is_regular.all() for part in self.parts)
        self.point = manifold.filled(y.copy(), [part.point for part in self.parts])

    def slope(self, d: Array) -> Array:
        pairs = zip(self.parts, self.manifold.split(d), strict=True)
        return self.manifold.filled(d.copy(), [part.slope(share) for part, share in pairs])

    def bend(self, b: Array) -> Callable[[Array, Array], Array]:
        split = self.manifold.split
        bends = [part.bend(share) for part, share in zip(self.parts, split(b), strict=True)]
        return lambda d, moved: self.manifold.filled(
            np.zeros(d.size), [bend(*pair) for bend, *pair in zip(bends, split(d), split(moved), strict=True)]
        )


def as_place(entries: Array) -> slice | Array:
    flat = entries.ravel()
    return slice(int(flat[0]), int(flat[-1]) + 1) if (np.diff(flat) == 1).all() else flat
