"""Products between thin factors and a matrix that is known only at sampled positions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array
from ncmodel.linalg.lowrank import sampled_product

TILE = 1 << 17  # entries of a dense product that are formed at a time
BATCH = 1 << 17  # numbers gathered for one batch of rows


class Pattern:
    """Positions in a matrix, sorted by row; repeats are allowed. Every vector of entries is in this order."""

    def __init__(self, shape: tuple[int, int], rows: Array, cols: Array) -> None:
        self.shape = shape
        index = np.int32 if max(*shape, len(rows)) < 2**31 else np.int64
        self.rows, self.cols = rows.astype(index), cols.astype(index)
        self.starts = np.searchsorted(self.rows, np.arange(shape[0] + 1)).astype(index)
        self.density = len(rows) / (shape[0] * shape[1])

    def matrix(self, entries: Array) -> Any:
        return sp.csr_array((entries, self.cols, self.starts), shape=self.shape)

    def sample(self, left: Array, right: Array) -> Array:
        """The entries of left @ right.T. A dense product is about 12 times faster per entry than a gather."""
        rank = left.shape[1]
        if self.density * (rank + 4) < 0.4 + 0.05 * rank:
            return sampled_product(left, right, self.rows, self.cols)
        entries = np.empty(len(self.rows))
        for rows, part, offsets in self._tiles:
            entries[part] = (left[rows] @ right.T).take(offsets)
        return entries

    @cached_property
    def _tiles(self) -> list[tuple[slice, slice, Array]]:
        height = max(32, TILE // self.shape[1])
        tiles: list[tuple[slice, slice, Array]] = []
        for top in range(0, self.shape[0], height):
            part = slice(self.starts[top], self.starts[min(top + height, self.shape[0])])
            offsets = (self.rows[part].astype(np.intp) - top) * self.shape[1] + self.cols[part].astype(
                np.intp
            )
            tiles.append((slice(top, top + height), part, offsets))
        return tiles

    @cached_property
    def by_row(self) -> Lines:
        return Lines(self.shape[0], self.rows, self.cols)

    @cached_property
    def by_column(self) -> Lines:
        return Lines(self.shape[1], self.cols, self.rows)


class Lines:
    """The rows (or columns) of a pattern, padded into groups of one length for batched linear algebra."""

    def __init__(self, count: int, own: Array, other: Array) -> None:
        other = np.append(other, other.dtype.type(-1))
        order = np.append(np.argsort(own, kind="stable"), len(own)).astype(own.dtype)
        lengths = np.bincount(own, minlength=count)
        starts = np.cumsum(lengths) - lengths
        growth = 1.2 if len(own) > 20_000 else 2.0  # with few entries, padding costs less than a call
        classes = np.ceil(np.log(np.maximum(lengths, 1)) / np.log(growth))
        self.groups: list[tuple[Array, Array, Array]] = []
        for each in np.unique(classes):
            lines = np.flatnonzero(classes == each)
            steps = np.arange(max(1, lengths[lines].max()))
            places = np.where(steps < lengths[lines, None], starts[lines, None] + steps, len(own))
            self.groups.append((lines, order[places], other[order[places]]))

    def batches(self, weights: Array, factor: Array) -> Iterator[tuple[Array, Array, Array]]:
        """(lines, places, B): B[k] holds the rows of `factor` that line k meets, times sqrt(weights).

        `places` index the entries; padding points one past the last, and has zero rows in B.
        """
        roots, rank = np.append(np.sqrt(weights), 0.0), factor.shape[1]
        even = np.ptp(roots[:-1]) <= 1e-7 * roots[0]
        factor = np.vstack([roots[0] * factor if even else factor, np.zeros(rank)])
        for lines, places, others in self.groups:
            count = max(1, BATCH // (rank * max(rank, places.shape[1])))
            for first in range(0, len(lines), count):
                part = slice(first, first + count)
                met = factor.take(others[part], 0)
                if not even:
                    met *= roots.take(places[part])[..., None]
                yield lines[part], places[part], met
