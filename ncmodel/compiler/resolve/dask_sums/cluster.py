"""The blocks of rows on Dask's current scheduler, and round trips to them."""

from __future__ import annotations

import functools
import itertools
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.resolve.dask_sums.program import Block, Program, read_block
from ncmodel.errors import DataError
from ncmodel.expressions.partitioned import Partitioned


class Persisted(list[Any]):
    """The blocks of one array. They are not scattered, so Dask can make them again if a worker dies."""


PERSISTED: weakref.WeakValueDictionary[Hashable, Persisted] = weakref.WeakValueDictionary()
PLACING = threading.Lock()


def scheduler_id() -> Hashable:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return getattr(client, "id", None)


def is_lost(handles: Iterable[Any]) -> bool:
    """Whether a restart, a cancellation or an error has ended a persisted task, which Dask will not redo."""
    if scheduler_id() is None:
        return False
    from distributed import futures_of

    return any(future.status in ("cancelled", "error") for future in futures_of(list(handles)))


def readable(array: Any) -> Any:
    """Converted once, and not at each call. Plain floats stay the blocks that the user may have persisted."""
    is_plain = type(array._meta) is np.ndarray and array.dtype == float
    return array if is_plain else array.map_blocks(read_block, meta=np.empty((0,) * array.ndim))


def persisted(sources: Sequence[Partitioned], heights: tuple[int, ...]) -> list[Persisted]:
    """Arrays are persisted together, so that one made from another does not load it twice."""
    keys = [(source.array.name, heights, scheduler_id()) for source in sources]
    found = {key: PERSISTED.get(key) for key in keys}
    missing = {
        key: source.array
        for key, source in zip(keys, sources, strict=True)
        if (known := found[key]) is None or is_lost(known)
    }
    whole_rows = [readable(a.rechunk((heights, *a.shape[1:]))) for a in missing.values()]
    for key, array in zip(missing, dask.persist(*whole_rows), strict=True):
        found[key] = PERSISTED[key] = Persisted(array.to_delayed(optimize_graph=False).ravel())
    arrays = [PERSISTED[key] for key in keys]
    for source, blocks in zip(sources, arrays, strict=True):
        source.held = [blocks]
    return arrays


class Table:
    """A program with its arrays, of equally many rows. The first is a Dask array; others may be local."""

    def __init__(self, program: Program, arrays: Sequence[Any], size: int) -> None:
        self.program, self.arrays, self.size = program, arrays, size
        self.placed: tuple[Hashable, list[tuple[Any, Any]]] | None = None

    def __getstate__(self) -> Any:
        return {**vars(self), "placed": None}

    def blocks(self) -> list[tuple[Any, Any]]:
        """Each `Block` with its rows of the first array, as Dask's handles."""
        with PLACING:
            if self.placed is None or self.placed[0] != scheduler_id():
                self.placed = scheduler_id(), self.place()
            return self.placed[1]

    def place(self) -> list[tuple[Any, Any]]:
        heights = tuple(height for height in self.arrays[0].array.chunks[0] if height)
        edges = [0, *itertools.accumulate(heights)]
        remote = iter(persisted([array for array in self.arrays if isinstance(array, Partitioned)], heights))
        columns = [
            next(remote)
            if isinstance(array, Partitioned)
            else [array[a:b] for a, b in itertools.pairwise(edges)]
            for array in self.arrays
        ]
        # The program goes inside each task, so that the block's rows alone decide where it runs.
        make = functools.partial(Block, self.program, self.size)
        blocks = dask.persist(*tasks(make, zip(edges, *columns, strict=False)))
        return list(zip(blocks, columns[0], strict=True))

    def ask(self, method: Callable[..., Any], *args: Any) -> list[Any]:
        return tasks(method, ((*handles, *args) for handles in self.blocks()))


def tasks(function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[Any]:
    """In a group of their own: once a group far outnumbers its inputs, Dask stops placing it by them."""
    group, lazy = f"ncmodel-{uuid.uuid4().hex}", dask.delayed(function)
    return [lazy(*args, dask_key_name=(group, number)) for number, args in enumerate(calls)]


def add_up(*tables: list[Any]) -> Any:
    """In the order of the blocks, so that the result does not depend on which worker was first."""
    with np.errstate(all="ignore"):
        return np.vstack([sum(parts) for parts in tables])


def round_trip(
    join: Callable[..., Any], tables: Sequence[Table], question: Callable[..., Any], *args: Array
) -> Any:
    """The blocks' answers, joined. If the cluster has dropped the blocks, they are placed again."""

    def trip() -> Any:
        return dask.delayed(join)(*(t.ask(question, *args) for t in tables)).compute(optimize_graph=False)

    try:
        return trip()
    except CancelledError:
        for table in tables:
            table.placed = None
    try:
        return trip()
    except CancelledError as error:
        raise DataError(
            "The cluster has lost blocks of a Dask array, and cannot make them again. After a restart, "
            "persist or scatter the data anew, and build the model on that array."
        ) from error


def listed(*answers: list[Any]) -> list[list[Any]]:
    return list(answers)
