"""h, put together from pieces. A piece is taken only if the prox of the whole stays exact."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.absorb.recognise import Selection
from ncmodel.compiler.model.records import Report, ignore
from ncmodel.errors import DomainError
from ncmodel.proximal import Blocks, ProxFunction, Separable

DEFAULTS = {"lower": -math.inf, "upper": math.inf, "left": 0.0, "right": 0.0, "center": 0.0, "quadratic": 0.0}


@dataclass(eq=False)
class Block:
    """A function that couples some entries. `chain` adds what else acts on them, or refuses with None."""

    entries: Array
    chain: Callable[[ProxFunction], ProxFunction | None]
    # From the chained function, the point and the subgradient: reports, and returns the other pieces' share.
    share: Callable[[Any, Array, Array], Array]
    children: list[Block] = field(default_factory=list)
    spectrum: Any = None


class Assembly:
    def __init__(self, size: int, mirror: Array | None = None) -> None:
        self.size, self.mirror = size, mirror
        self.fields: dict[str, Array] = {}  # the arguments of a Separable, where not the default
        self.blocks: list[Block] = []
        self.owner = np.full(size, -1, np.int32)
        self.bounds: list[tuple[Selection, Array, Array, Report]] = []

    def field(self, name: str) -> Array:
        if name not in self.fields:
            self.fields[name] = np.full(self.size, DEFAULTS[name])
        return self.fields[name]

    def separable(self, entries: Array | None = None) -> Separable:
        if entries is None:
            return Separable(self.size, **self.fields)
        return Separable(entries.size, **{name: array[entries] for name, array in self.fields.items()})

    def owners(self, entries: Array) -> list[Block]:
        numbers = self.owner[entries]
        return [self.blocks[i] for i in np.unique(numbers[numbers >= 0])]

    def beneath(self, block: Block) -> ProxFunction:
        """What acts on a block's entries beside the block itself."""
        if not block.children:
            return self.separable(block.entries)
        place = np.full(self.size, -1)
        place[block.entries] = np.arange(block.entries.size)
        return self.joined(block.entries, [(place[child.entries], child) for child in block.children])

    def joined(self, entries: Array, blocks: list[tuple[Array, Block]]) -> ProxFunction:
        free = np.ones(entries.size, bool)
        parts: list[tuple[Any, ProxFunction]] = []
        for where, block in blocks:
            free[where] = False
            function = self.function_of(block)
            assert function is not None
            parts.append((where, function))
        if free.any() and not (rest := self.separable(entries[free])).is_zero:
            parts.append((np.flatnonzero(free), rest))
        if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(entries.size)):
            return parts[0][1]
        return Blocks(entries.size, parts)

    def function_of(self, block: Block) -> ProxFunction | None:
        if any(self.function_of(child) is None for child in block.children):
            return None
        try:
            return block.chain(self.beneath(block))
        except DomainError:  # an empty set: left as a constraint, it is reported as infeasible by name
            return None

    def function(self) -> ProxFunction:
        live = [(block.entries, block) for block in self.blocks if block.entries.size]
        return self.joined(np.arange(self.size), live) if live else self.separable()

    def function_with(self, entries: Array, function: ProxFunction) -> ProxFunction:
        """h with another function in its place on entries that no block holds."""
        other = Block(entries, lambda beneath: function, lambda chained, x, subgradient: subgradient)
        live = [(block.entries, block) for block in (*self.blocks, other) if block.entries.size]
        return self.joined(np.arange(self.size), live)

    def add_block(self, block: Block, wraps: bool = False) -> bool:
        """With `wraps`, the block may lie over whole blocks that are there already."""
        entries, below = block.entries, self.owners(block.entries)
        inside = np.zeros(self.size, bool)
        inside[entries] = True
        if np.count_nonzero(inside) < entries.size or (below and not wraps):
            return False
        if not all(inside[other.entries].all() for other in below):
            return False
        block.children = [Block(**vars(other)) for other in below]
        if self.function_of(block) is None:
            return False
        for other in below:
            other.entries = entries[:0]
        self.owner[entries] = len(self.blocks)
        self.blocks.append(block)
        return True

    def add_separable(self, selection: Selection, function: Separable, report: Report = ignore) -> bool:
        """function(scale * x[entries] + offset)."""
        constant = selection.scale == 0
        if constant.any():
            at_zero = np.where(constant, selection.offset, function.project(np.zeros(function.size)))
            if (function.project(at_zero) != at_zero).any() or function.value(at_zero):
                return False
        before = {name: array.copy() for name, array in self.fields.items()}
        taken = (
            self.tighten(selection, function, report)
            if function.is_indicator
            else self.bend(selection, function)
        )
        if taken and all(self.function_of(block) is not None for block in self.owners(selection.entries)):
            return True
        self.fields = before
        if taken and function.is_indicator:
            self.bounds.pop()
        return False

    def sides(self, entries: Array) -> list[Array]:
        return [entries] if self.mirror is None else [entries, self.mirror[entries]]

    def tighten(self, selection: Selection, box: Separable, report: Report) -> bool:
        entries, scale, offset = selection
        with np.errstate(all="ignore"):
            ends = (box.lower - offset) / scale + 0.0, (box.upper - offset) / scale + 0.0
        lower = np.where(scale == 0, -math.inf, np.minimum(*ends))
        upper = np.where(scale == 0, math.inf, np.maximum(*ends))
        for side in self.sides(entries):
            np.maximum.at(self.field("lower"), side, lower)
            np.minimum.at(self.field("upper"), side, upper)
        if (self.field("lower")[entries] > self.field("upper")[entries]).any():
            return False
        self.bounds.append((selection, lower, upper, report))
        return True

    def bend(self, selection: Selection, penalty: Separable) -> bool:
        """An entry can have one kink: penalties on it must agree on where that is."""
        live = selection.scale != 0
        entries, scale, offset = (array[live] for array in selection)
        left, right, center, quadratic = (
            np.broadcast_to(given, live.shape)[live]
            for given in (penalty.left, penalty.right, penalty.center, penalty.quadratic)
        )
        if (quadratic * offset).any():
            return False
        center, kinked = (center - offset) / scale + 0.0, left != right
        slopes = left * scale, right * scale
        added = {"left": np.minimum(*slopes), "right": np.maximum(*slopes), "quadratic": quadratic * scale**2}
        sides = self.sides(entries)
        for side in sides:
            bent = self.field("left")[side] != self.field("right")[side]
            self.field("center")[side[kinked & ~bent]] = center[kinked & ~bent]
            if (self.field("center")[side[kinked]] != center[kinked]).any():
                return False
            for name, amount in added.items():
                np.add.at(self.field(name), side, amount / len(sides))
        return True

    def report(self, x: Array, subgradient: Array) -> None:
        """Split a subgradient of the whole among the constraints that were taken."""
        rest, blocks = subgradient.copy(), [block for block in self.blocks if block.entries.size]
        for block in blocks:
            rest[block.entries] = block.share(self.function_of(block), x[block.entries], rest[block.entries])
            blocks += block.children
        if not self.bounds:
            return
        left = self.separable().multipliers(x, rest)
        duals = [np.zeros(lower.size) for _, lower, _, _ in self.bounds]
        for side in range(1 if self.mirror is None else 2):
            for dual, (selection, lower, upper, _) in zip(duals, self.bounds, strict=True):
                entries = self.sides(selection.entries)[side]
                for name, ends, sign in (("lower", lower, -1.0), ("upper", upper, 1.0)):
                    # Of several equal bounds on an entry, the first gets the multiplier.
                    binding = np.flatnonzero((ends == self.field(name)[entries]) & (left[name][entries] > 0))
                    binding = binding[np.unique(entries[binding], return_index=True)[1]]
                    dual[binding] += sign * left[name][entries[binding]] / selection.scale[binding]
                    left[name][entries[binding]] = 0.0
        for dual, (_, _, _, report) in zip(duals, self.bounds, strict=True):
            report(dual)
