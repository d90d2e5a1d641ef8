"""h as kinks of single entries and Euclidean norms of groups, and the faces on which it is smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, inner
from ncmodel.proximal import Blocks, GroupNorm, ProxFunction, Separable
from ncmodel.proximal.base import ProxPoint

FIELDS = ("lower", "upper", "left", "right", "center", "quadratic")
EVEN = 3.0  # a diagonal that varies by less than this factor is taken as constant


def at(field: float | Array, index: Array) -> Any:
    return field[index] if isinstance(field, np.ndarray) else field


class Groups(NamedTuple):
    """Each entry's group. The entries that are in none share a group of weight 0."""

    labels: Array
    weights: Array

    def sums(self, entries: Array) -> Array:
        return np.bincount(self.labels, entries, self.weights.size)

    def lengths(self, x: Array) -> Array:
        lengths: Array = np.sqrt(self.sums(x * x))
        return lengths

    def restricted(self, index: Array) -> Groups:
        kept, labels = np.unique(self.labels[index], return_inverse=True)
        return Groups(labels, self.weights[kept])


class Piecewise:
    """entries(x) + the sum over groups of weight * |x[group]|. Within a group, `entries` is homogeneous."""

    def __init__(self, entries: Separable, groups: Groups | None = None) -> None:
        self.entries, self.groups, self.size = entries, groups, entries.size
        self.is_zero = entries.is_zero and groups is None
        self.has_kinks = bool(np.any(entries.left != entries.right))

    def restricted(self, index: Array) -> Piecewise:
        entries = Separable(index.size, *(at(getattr(self.entries, name), index) for name in FIELDS))
        return Piecewise(entries, self.groups and self.groups.restricted(index))

    def value(self, x: Array) -> float:
        total = 0.0 if self.entries.is_indicator else self.entries.value(x)
        return total if self.groups is None else total + inner(self.groups.weights, self.groups.lengths(x))

    def subgradient(self, x: Array, gradient: Array) -> Array:
        """The one that makes |gradient + subgradient| least."""
        here = ProxPoint(x, math.nan, np.zeros(x.size))
        if self.groups is None:
            return self.entries.nearest_subgradient(here, gradient)
        (labels, weights), lengths = self.groups, self.groups.lengths(x)
        radial = (weights / np.where(lengths > 0, lengths, math.inf))[labels] * x
        own = self.entries.nearest_subgradient(here, gradient + radial)
        pulls = self.groups.lengths(gradient + own)
        shares = np.where(lengths > 0, 0.0, np.minimum(weights / np.maximum(pulls, 1e-300), 1.0))[labels]
        found: Array = np.where(shares == 1, -gradient, own + radial - shares * (gradient + own))
        return found

    def is_smooth_at(self, x: Array) -> Array:
        """A mask of the entries that rest on no bound or kink."""
        entries = self.entries
        smooth: Array = (x > entries.lower) & (x < entries.upper)
        if self.has_kinks:
            smooth &= (x != entries.center) | (entries.left == entries.right)
        if self.groups is not None:
            smooth &= ((self.groups.lengths(x) > 0) | (self.groups.weights == 0))[self.groups.labels]
        return smooth

    @cached_property
    def is_unbounded(self) -> bool:
        return self.entries.radius() == math.inf

    @cached_property
    def is_smooth_at_zero(self) -> Array:
        return self.is_smooth_at(np.zeros(self.size))

    @cached_property
    def can_rest_at_zero(self) -> bool:
        """Whether 0 is a bound or a kink of most entries."""
        inside = (self.entries.lower <= 0) & (self.entries.upper >= 0)
        return bool(2 * np.count_nonzero(inside & ~self.is_smooth_at_zero) > self.size)

    def urge(self, gradient: Array) -> Array:
        """By how much the gradient is beyond the slopes that h has at 0; negative where it falls short."""
        entries = self.entries
        up = np.where(entries.upper > 0, np.where(entries.center > 0, entries.left, entries.right), math.inf)
        down = np.where(
            entries.lower < 0, np.where(entries.center < 0, entries.right, entries.left), -math.inf
        )
        urge: Array = np.maximum(-gradient - up, gradient + down)
        if self.groups is None:
            return urge
        labels, weights = self.groups
        return np.where(weights[labels] > 0, (self.groups.lengths(urge.clip(0.0)) - weights)[labels], urge)


def piecewise(h: ProxFunction) -> Piecewise | None:
    """None if h has any other part."""
    if isinstance(h, Separable):
        return Piecewise(h)
    fields = [np.full(h.size, value) for value in (-math.inf, math.inf, 0.0, 0.0, 0.0, 0.0)]
    labels, weights = np.zeros(h.size, int), [np.zeros(1)]
    parts, count = [(np.arange(h.size), h)], 1
    while parts:
        index, part = parts.pop()
        if isinstance(part, Blocks):
            parts += [(index[where], each) for where, each in part.parts]
        elif isinstance(part, Separable):
            for field, name in zip(fields, FIELDS, strict=True):
                field[index] = getattr(part, name)
        elif isinstance(part, GroupNorm) and part.p == 2 and isinstance(part.inner, Separable | None):
            labels[index] = count + np.arange(part.size) // part.columns
            weights.append(np.broadcast_to(part.weight, part.rows))
            parts, count = parts + ([(index, part.inner)] if part.inner else []), count + part.rows
        else:
            return None
    return Piecewise(
        Separable(h.size, *fields), Groups(labels, np.concatenate(weights)) if count > 1 else None
    )


class Face:
    """The entries that may move from x, each within the stretch on which h is smooth.

    An entry on a bound or kink is among them if the residual v pushes it off. Vectors hold only these.
    """

    def __init__(self, h: Piecewise, x: Array, v: Array, sizes: Array, releases: bool) -> None:
        """`sizes` is the diagonal of the Hessian of f, or a stand-in, and is positive."""
        entries = h.entries
        smooth = None if h.is_zero else h.is_smooth_at(x)
        self.index = index = (
            np.arange(x.size) if smooth is None else np.flatnonzero(smooth | (v != 0) if releases else smooth)
        )
        self.x, self.v, self.sizes = x[index], v[index], sizes[index]
        self.is_open = h.is_zero
        self.entering = np.zeros(index.size, bool) if smooth is None else ~smooth[index]
        self.lower, self.upper = at(entries.lower, index), at(entries.upper, index)
        if h.has_kinks:
            center, kinked = at(entries.center, index), at(entries.left != entries.right, index)
            is_above = np.where(self.x == center, self.v < 0, self.x > center)
            self.lower = np.where(kinked & is_above, np.maximum(self.lower, center), self.lower)
            self.upper = np.where(kinked & ~is_above, np.minimum(self.upper, center), self.upper)
        self.least, self.most = self.lower - self.x, self.upper - self.x
        self.quadratic: float | Array = at(entries.quadratic, index)
        self.sizes += self.quadratic
        self.groups = h.groups and h.groups.restricted(index)
        if self.groups is not None:
            self._bend_groups(self.groups)

    def _bend_groups(self, groups: Groups) -> None:
        """A norm has the Hessian (I - u u^T) / |x|. A group at 0 is given the length of a gradient step."""
        labels, weights = groups
        self.grouped = weights[labels] > 0
        means = groups.sums(self.sizes) / groups.sums(np.ones(labels.size))
        self.sizes = np.where(self.grouped, means[labels], self.sizes)
        lengths, pulls = groups.lengths(self.x), groups.lengths(self.v)
        rests = lengths == 0
        norms = np.maximum(np.where(rests, pulls, lengths), 1e-300)
        self.units: Array = np.where(rests[labels], -self.v, self.x) * self.grouped / norms[labels]
        self.bends = (weights / np.maximum(np.where(rests, pulls / means, lengths), 1e-100))[labels]

    def clipped(self, step: Array) -> Array:
        """The step, stopped entry by entry where it leaves the face. A group that turns about stops at 0."""
        if self.is_open:
            return step
        step = np.minimum(np.maximum(step, self.least), self.most)
        if self.groups is not None:
            turned = (self.groups.sums(self.units * (self.x + step)) <= 0)[self.groups.labels]
            step = np.where(turned & self.grouped, -self.x, step)
        return step

    def moved(self, step: Array) -> Array:
        """x + step, exactly on the bounds and kinks that the step reaches."""
        if self.is_open:
            return np.asarray(self.x + step)
        inside: Array = np.minimum(np.maximum(self.x + step, self.lower), self.upper)
        return np.where(step >= self.most, self.upper, np.where(step <= self.least, self.lower, inside))

    def excess(self, step: Array) -> float:
        """By how much h rises above its tangent over a step within the face."""
        total = inner(self.quadratic * step, step) / 2
        if self.groups is None:
            return total
        to = self.x + step
        along = self.groups.sums(self.units * to)
        across = self.groups.sums((to - self.units * along[self.groups.labels]) ** 2)
        return total + inner(
            self.groups.weights, across / np.maximum(self.groups.lengths(to) + along, 1e-300)
        )

    def diagonal(self, damping: float) -> Array:
        """What the damping and h add to the diagonal of the Hessian, before the norms' terms of rank one."""
        diagonal: Array = damping * self.sizes + self.quadratic
        return diagonal if self.groups is None else diagonal + self.bends

    def preconditioner(self, damping: float) -> Callable[[Array], Array]:
        """The inverse of the damped Hessian, with that of f taken as its diagonal."""
        along = (1 + damping) * self.sizes
        if along.max() < EVEN * along.min():  # scaling would only smear a repeated eigenvalue, as of a ridge
            along = np.full(along.size, along.mean())
        if (groups := self.groups) is None:
            return lambda right: right / along
        across = along + self.bends
        radial = self.units * (1 / along - 1 / across)
        return lambda right: right / across + radial * groups.sums(self.units * right)[groups.labels]

    def radial_times(self, step: Array) -> Array | float:
        """The terms of rank one, which are to be taken off, times a step."""
        if self.groups is None:
            return 0.0
        product: Array = self.bends * self.units * self.groups.sums(self.units * step)[self.groups.labels]
        return product

    def radial(self, is_sparse: bool) -> Any:
        """The same as a matrix."""
        assert self.groups is not None
        labels, roots = self.groups.labels, np.sqrt(self.bends) * self.units
        if not is_sparse:
            return np.outer(roots, roots) * (labels[:, None] == labels)
        rows = sp.csr_array((roots, (labels, np.arange(labels.size))))
        rows.eliminate_zeros()
        return rows.T @ rows
