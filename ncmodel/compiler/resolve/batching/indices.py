"""Batching of indexing: x[i] for many i is one slice or one gather."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.layout import Index
from ncmodel.compiler.resolve.batching.stacks import Rule, Stack, gathered
from ncmodel.compiler.resolve.batching.structure import index_chain
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression


def followed(table: Any, steps: Sequence[Atom]) -> Any:
    for step in steps:
        table = table[step.key] if isinstance(step, Index) else step.evaluate(table)
    return table


def coordinates_of(
    members: Sequence[Expression], ragged: bool = False
) -> Generator[Sequence[Expression], Stack, tuple[Expression, list[Array]]]:
    """One array that holds the entries of all the members, and where they are in it along each axis.

    The members lie along a new first axis; with `ragged`, they may differ in shape and lie end to end.
    """
    chains = [index_chain(member) for member in members]
    bases = yield [base for base, _ in chains]
    coordinates = []
    if bases.rows is not None and ragged:
        coordinates.append(bases.rows.repeat([member.size for member in members]))
    elif bases.rows is not None:
        coordinates.append(bases.rows.reshape(-1, *(1,) * members[0].ndim))
    for axis, length in enumerate(bases.shape):
        line = np.arange(length).reshape(-1, *(1,) * (len(bases.shape) - axis - 1))
        table = np.broadcast_to(line, bases.shape)  # any size, in the memory of one axis
        places = [followed(table, steps) for _, steps in chains]
        coordinates.append(np.concatenate(places, axis=None) if ragged else shared_by_all(places))
    return bases.source, coordinates


def shared_by_all(places: Sequence[Any]) -> Array:
    """The places stacked, without repeats along an axis where none moves: a long row costs one number."""
    if not places[0].ndim:
        return np.array(places)
    strides = np.array([part.strides for part in places])
    key = tuple(slice(None) if column.any() else slice(1) for column in strides.T)
    first = places[0].__array_interface__
    if all(part.__array_interface__ == first for part in places):  # views of the same part of the table
        return np.asarray(places[0][key][None])
    return np.array([part[key] for part in places])


def stack_indices(members: Sequence[Expression]) -> Rule:
    source, coordinates = yield from coordinates_of(members)
    shape, count = members[0].shape, len(members)
    if all(np.all(places == places[:1]) for places in coordinates):
        return Stack(gathered(source, [places[0] for places in coordinates], shape), None, count)
    return Stack.of(gathered(source, coordinates, (count, *shape)))
