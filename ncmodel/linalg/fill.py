"""What a sparse L D L^T will cost, estimated from the pattern before anything is factorised."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.ordering import breadth_first
from ncmodel.linalg.patterns import Pattern, Sparse, pattern_of

# Minimum degree on a square grid of width b takes about this many times b^3 multiplications.
GRID_FACTOR = 15.0
ROUNDS = 12  # of peeling; each removes about a third of a tree


class Fill(NamedTuple):
    entries: float  # of L
    products: float  # the sum of the squares of its column counts

    def __add__(self, other: Fill) -> Fill:  # type: ignore[override]
        return Fill(self.entries + other.entries, self.products + other.products)


def dense_fill(size: float) -> Fill:
    return Fill(size**2 / 2, size**3 / 3)


def predicted_fill(lower: Pattern, content: float) -> Fill:
    """From the widths of a breadth-first order. Trees are wide but cheap, so while the estimate is above
    `content` products, vertices of low degree are eliminated, and the rest is estimated again.
    """
    size = lower.shape[0]
    half = lower.matrix(np.ones(lower.rows.size, np.float32))
    graph, spent = sp.csr_array(half + half.T), Fill(0.0, 0.0)
    best = by_widths(graph)
    for count in range(ROUNDS):
        if best.products <= content or not graph.shape[0]:
            break
        graph, peeled = without_low_degrees(graph)
        if graph.shape[0] > 0.97 * size or peeled.products > best.products:
            break
        size, spent = graph.shape[0], spent + peeled
        if count % 2 == 0:
            best = min(best, spent + by_widths(graph), key=lambda fill: fill.products)
    return min(best, spent + by_widths(graph), key=lambda fill: fill.products) if spent.entries else best


def by_widths(graph: Sparse) -> Fill:
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    # A hub would put all rows two steps apart. The hubs come last, where they fill in.
    is_hub = degrees > max(3 * math.sqrt(size), 30)
    hubs = int(np.count_nonzero(is_hub))
    if hubs == size:
        return dense_fill(size)
    if hubs:
        graph = graph[~is_hub][:, ~is_hub]
    place = np.empty(size - hubs, np.intp)
    place[breadth_first(graph)] = np.arange(place.size)
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    # The front: the rows that have begun, and are not yet eliminated.
    fronts = np.cumsum(np.bincount(first, minlength=place.size)) - np.arange(place.size, dtype=float)
    width, total = float(fronts.max()), float(fronts.sum())
    dissected = GRID_FACTOR * max(width**3, total)
    entries = min(total, 8 * place.size * math.log2(1 + width) + 4 * width**2)
    to_hubs = float(degrees[is_hub].sum()) if width <= 1 else hubs * float(place.size)
    products = min(float(fronts @ fronts), dissected) + hubs * (to_hubs + 2 * entries)
    return Fill(entries + to_hubs, products) + dense_fill(hubs)


def without_low_degrees(graph: Sparse) -> tuple[Sparse, Fill]:
    """Eliminate each vertex whose degree is low, and the least among its neighbours."""
    degrees = np.diff(graph.indptr)
    keys = degrees + np.random.default_rng(0).random(degrees.size)
    is_least = keys <= np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
    chosen = is_least & (degrees <= min(2 * np.median(degrees), 40))
    rest = graph[~chosen]
    links = rest[:, chosen]
    left = sp.csr_array(rest[:, ~chosen] + links @ links.T)
    counts: Array = degrees[chosen].astype(float)
    return pattern_of(left).matrix(np.ones(left.nnz, np.float32)), Fill(
        float(counts.sum()), float(counts @ counts)
    )
