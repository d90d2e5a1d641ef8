"""W diag(mask) W^T, kept up to date: in one step, two rows of W and few entries of the mask change."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array


class MaskedGram:
    def __init__(self, rows: int) -> None:
        self.matrix = np.zeros((rows, rows))
        self.mask: Array | None = None
        self.stale: set[int] = set()  # rows of W that were written since the last call

    def __call__(self, rows: Array, mask: Array | None) -> Array:
        """The mask has entries in [0, 1]; None stands for all ones."""
        count, old, self.mask = len(rows), self.mask, mask
        matrix, stale = self.matrix[:count, :count], [i for i in self.stale if i < count]
        self.stale = set()
        afresh = len(stale) > 6 or (mask is None) != (old is None)
        if not afresh and mask is not None and old is not None:
            changed = (mask != old).nonzero()[0]
            afresh = 5 * changed.size > mask.size
            if changed.size and not afresh:
                part, before = rows.take(changed, axis=1), matrix.diagonal().copy()
                matrix += (part * (mask[changed] - old[changed])) @ part.T
                # A row that has lost most of its length has lost as many digits.
                stale = sorted({*stale, *(matrix.diagonal() < 1e-3 * before).nonzero()[0].tolist()})
        if afresh:
            part = rows
            if mask is not None:
                used = mask.nonzero()[0]
                part = rows.take(used, axis=1)
                part *= np.sqrt(mask[used])
            matrix[...] = part @ part.T
        else:
            for i in stale:
                matrix[i] = matrix[:, i] = rows @ (rows[i] if mask is None else mask * rows[i])
        return matrix
