"""Sums over samples as a program that runs on any block of rows. Workers get it; it holds no Dask array."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape, unmasked
from ncmodel.atoms.layout import Index, reshaped
from ncmodel.atoms.sums import Sum
from ncmodel.compiler import curvature
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.split import Splitter
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.errors import NcmodelError
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.data import canonical
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.hessian import HessianProduct
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape, Trace


class Rows(NamedTuple):
    """The block's rows of one of the arrays."""

    number: int


class Input(NamedTuple):
    """Entries of the vector that each call is given; with `by_rows`, only those of the block's rows."""

    offset: int
    shape: Shape
    by_rows: bool


class Apply(NamedTuple):
    """An atom, bare of its arguments, on earlier steps."""

    atom: Atom
    operands: tuple[int, ...]


def bare(node: Atom) -> Atom:
    twin = copy.copy(node)
    twin.args, twin.depth, twin.written, twin.origin = (), 0, None, None
    return twin


def resized(atom: Atom, args: Sequence[Expression], rows: int) -> Expression:
    if isinstance(atom, Index):
        return Index(args[0], atom.key)
    if isinstance(atom, Sum):
        return Sum(args[0], atom.axes, atom.ndim == args[0].ndim)
    twin = copy.copy(atom)
    twin.shape = (rows, *atom.shape[1:])
    twin.attach(tuple(args))
    return twin


def read_block(block: Any) -> Any:
    """A block as the programs take it. A masked entry becomes NaN, which is refused."""
    if hasattr(block, "to_scipy_sparse"):
        block = block.to_scipy_sparse()
    if not sp.issparse(block):
        return np.asarray(unmasked(block), float)
    is_read = isinstance(block, sp.csr_array) and block.dtype == float and block.has_canonical_format
    return block if is_read else canonical(block)


def stacked(rows: Sequence[Array | None], z: Array) -> Array:
    return np.array([np.zeros(z.size) if row is None else row for row in rows])


class Checked(Constant):
    """Data that was found finite once, and is not read again for that."""

    def __init__(self, data: Any) -> None:
        self.name, self.data, self.is_finite, self.shape = None, data, True, data.shape


@dataclass(eq=False)
class Program:
    steps: list[Rows | Input | Apply | Constant] = field(default_factory=list)
    summands: list[int] = field(default_factory=list)

    def sums(self, z: Variable, start: int, blocks: Sequence[Any]) -> list[Expression]:
        """The sums over the rows from `start` on that the blocks hold."""
        nodes: list[Expression] = []
        rows = blocks[0].shape[0]
        for step in self.steps:
            if isinstance(step, Rows):
                nodes.append(Checked(blocks[step.number]))
            elif isinstance(step, Input):
                shape = (rows, *step.shape[1:]) if step.by_rows else step.shape
                first, size = step.offset + step.by_rows * start * math.prod(shape[1:]), math.prod(shape)
                nodes.append(reshaped(z if size == z.size else z[first : first + size], shape))
            elif isinstance(step, Apply):
                nodes.append(resized(step.atom, [nodes[k] for k in step.operands], rows))
            else:
                nodes.append(step)
        return [Sum(nodes[k], tuple(range(nodes[k].ndim))) for k in self.summands]


class Block:
    """A program on one block of rows. It keeps all arrays but the first and widest, which each call brings.

    So the scheduler runs every call where that array lies, and counts its memory once.
    """

    def __init__(self, program: Program, size: int, start: int, *arrays: Any) -> None:
        self.program, self.z, self.start = program, Variable(size), start
        self.others = [read_block(array) for array in arrays[1:]]

    def sums(self, widest: Any) -> list[Expression]:
        return self.program.sums(self.z, self.start, [read_block(widest), *self.others])

    def compiled(self, widest: Any) -> list[Expression]:
        resolve, split = Resolver(), Splitter([])
        return [split(resolve(total)) for total in self.sums(widest)]

    def traced(self, widest: Any, z: Array) -> tuple[Trace, list[list[Array | None]]]:
        """The sums at z, and for each the seeds that pick it."""
        sums = self.sums(widest)
        places = range(len(sums))
        return Tape(sums, [self.z])([z]), [[np.ones(()) if j == k else None for j in places] for k in places]

    @np.errstate(all="ignore")
    def evaluate(self, widest: Any, z: Array) -> Array:
        """For each sum, a row with its value and then its gradient."""
        trace, picks = self.traced(widest, z)
        return np.column_stack([trace.outputs, stacked([trace.pullback(seeds)[0] for seeds in picks], z)])

    @np.errstate(all="ignore")
    def hessian_times(self, widest: Any, z: Array, direction: Array) -> Array:
        """For each sum, a row with the product."""
        trace, picks = self.traced(widest, z)
        return stacked([HessianProduct(trace, seeds)([direction])[0] for seeds in picks], z)

    def bad_entry(self, widest: Any) -> tuple[int, str, list[int]] | None:
        """The array's number, what is wrong, and where."""
        for number, array in enumerate([read_block(widest), *self.others]):
            if not np.isfinite(array.data if sp.issparse(array) else array).all():
                flags = array.tocoo() if sp.issparse(array) else None
                entries = array.ravel() if flags is None else flags.data
                k = int(np.argmin(np.isfinite(entries)))
                row, *rest = (
                    np.unravel_index(k, array.shape) if flags is None else (c[k] for c in flags.coords)
                )
                return (
                    number,
                    "NaN" if np.isnan(entries[k]) else "infinity",
                    [self.start + int(row), *map(int, rest)],
                )
        return None

    def kinked(self, widest: Any) -> list[bool]:
        """For each sum, whether its gradient jumps."""
        found = []
        for total in self.sums(widest):
            try:
                found.append(not (total.is_smooth or Splitter([])(Resolver()(total)).is_smooth))
            except NcmodelError:
                found.append(True)
        return found

    def bounds(self, widest: Any) -> list[curvature.Bound]:
        return [curvature.bound(total, Domain()) for total in self.compiled(widest)]

    def convexity(self, widest: Any) -> list[tuple[bool, bool]]:
        """For each sum, whether it is proved convex, and whether concave."""
        sums = self.compiled(widest)
        return [
            (curvature.is_convex(total, Domain()), curvature.is_convex(-total, Domain())) for total in sums
        ]
