"""An order that makes a sparse symmetric matrix narrow."""

from __future__ import annotations

import numpy as np

from ncmodel.arrays import Array
from ncmodel.linalg.patterns import Sparse

MOST_WALKED = 50_000  # entries; a walk over these takes a twentieth of the time that importing csgraph does


def breadth_first(graph: Sparse) -> Array:
    """The vertices, in reverse order of a search that enters each component at its least degree."""
    if graph.nnz > MOST_WALKED:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        return np.asarray(reverse_cuthill_mckee(graph, symmetric_mode=True))
    starts, neighbours, is_new = graph.indptr.tolist(), graph.indices.tolist(), [True] * graph.shape[0]
    order: list[int] = []
    for root in np.argsort(np.diff(graph.indptr), kind="stable").tolist():
        if is_new[root]:
            queue, is_new[root] = [root], False
            for vertex in queue:
                for each in neighbours[starts[vertex] : starts[vertex + 1]]:
                    if is_new[each]:
                        is_new[each] = False
                        queue.append(each)
            order += queue
    return np.array(order[::-1])
