"""A nonlinear node between its rows of arguments and its outputs.

Each output owns `width` consecutive rows, and has one partial derivative in each of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.compiler.derivatives.collapse import Reads, sources, units, value_of
from ncmodel.compiler.model.terms import constant_arguments
from ncmodel.expressions.atom import Atom, Elementwise, RowReduction
from ncmodel.expressions.expression import Expression

Record = tuple[list[Any], Any]  # the node's arguments, and what its `forward` saved
Pair = tuple[Array, Array]  # rows a and b: the Hessian has a term weight * (a b^T + b a^T), or weight * a a^T


class Stage:
    """Any atom: each output owns a copy of all the arguments, and the Hessian is one dense block."""

    def __init__(self, node: Atom) -> None:
        self.node, self.moving = node, [k for k, arg in enumerate(node.args) if arg.degree]
        self.width = self.rows_for_each_output()
        self.data = self.constants()
        self.rows = self.outputs = slice(0)  # in the vectors of all arguments, and of all outputs
        self.echo = slice(0)  # rows that repeat the outputs, where the Hessian needs their gradients

    def rows_for_each_output(self) -> int:
        return sum(self.node.args[k].size for k in self.moving)

    def constants(self) -> list[Any]:
        return constant_arguments(self.node)

    def reads(self, used: Array) -> Iterator[tuple[Expression, Reads]]:
        """What the rows of the outputs `used` take from each argument."""
        first, used = self.rows.start, np.union1d(used, [0])  # the first copy is the one that is evaluated
        for k in self.moving:
            arg = self.node.args[k]
            rows = (first + self.width * used[:, None] + np.arange(arg.size)).ravel()
            yield arg, Reads(rows, np.tile(np.arange(arg.size), used.size), np.ones(rows.size))
            first += arg.size

    def unpack(self, rows: Array, fill: list[Any]) -> list[Any]:
        args, first = list(fill), 0
        for k in self.moving:
            arg = self.node.args[k]
            args[k], first = rows[first : first + arg.size].reshape(arg.shape), first + arg.size
        return args

    def forward(self, rows: Array) -> tuple[Array, Record]:
        args = self.unpack(rows, self.data)
        value, saved = self.node.forward(*args)
        return value, (args, saved)

    def partials(self, record: Record, out: Array) -> None:
        node, table = self.node, out.reshape(-1, self.width)
        if node.size <= self.width:
            for row, unit in zip(table, units(node.shape), strict=True):
                row[:] = np.concatenate([np.ravel(node.pullback(k, unit, *record)) for k in self.moving])
            return
        for column, unit in zip(table.T, units((self.width,)), strict=True):
            column[:] = np.ravel(node.pushforward(self.unpack(unit, [None] * len(node.args)), *record))

    def hessian_times(self, bar: Array, record: Record, direction: Array) -> Array:
        node = self.node
        tangents = self.unpack(direction, [None] * len(node.args))
        parts = node.hessian_times(bar.reshape(node.shape), tangents, *record)
        shares = ((parts[k], node.args[k].size) for k in self.moving)
        return np.concatenate([np.zeros(size) if part is None else np.ravel(part) for part, size in shares])

    def pairs(self) -> list[Pair] | None:
        """None if the Hessian in the arguments is dense."""
        return None

    def weights(self, bar: Array, record: Record) -> list[Array]:
        """For each of the `pairs`."""
        return []


class EntryStage(Stage):
    node: Elementwise

    def rows_for_each_output(self) -> int:
        return len(self.moving)

    def constants(self) -> list[Any]:
        return [None if arg.degree else value_of(arg) for arg in self.node.args]

    def reads(self, used: Array) -> Iterator[tuple[Expression, Reads]]:
        ones, rows = np.ones(used.size), self.rows.start + self.width * used
        for place, k in enumerate(self.moving):
            arg = self.node.args[k]
            yield arg, Reads(rows + place, sources(arg.shape, self.node.shape, used), ones)

    def unpack(self, rows: Array, fill: list[Any]) -> list[Any]:
        args = list(fill)
        for place, k in enumerate(self.moving):
            args[k] = rows[place :: self.width].reshape(self.node.shape)
        return args

    def partials(self, record: Record, out: Array) -> None:
        table = out.reshape(*self.node.shape, self.width)
        for place, k in enumerate(self.moving):
            table[..., place] = self.node.partial(k, *record)

    def pairs(self) -> list[Pair]:
        rows, place = np.arange(self.rows.start, self.rows.stop, self.width), self.moving.index
        with np.errstate(all="ignore"):
            seconds = self.node.weighted_seconds(
                np.ones(()), *self.forward(np.ones(rows.size * self.width))[1]
            )
        return [
            (rows, rows) if j == k == self.moving[0] else (rows + place(j), rows + place(k))
            for j, k, _ in seconds
        ]

    def weights(self, bar: Array, record: Record) -> list[Array]:
        return [
            second.ravel()
            for _, _, second in self.node.weighted_seconds(bar.reshape(self.node.shape), *record)
        ]


class RowStage(Stage):
    """The Hessian of a row is diagonal, plus a multiple of the square of its gradient."""

    node: RowReduction

    def rows_for_each_output(self) -> int:
        return self.node.args[0].shape[1]

    def reads(self, used: Array) -> Iterator[tuple[Expression, Reads]]:
        entries = (self.width * used[:, None] + np.arange(self.width)).ravel()
        yield self.node.args[0], Reads(self.rows.start + entries, entries, np.ones(entries.size))

    def partials(self, record: Record, out: Array) -> None:
        out[:] = self.node.gradients(record[0][0], record[1].reshape(-1, 1)).ravel()

    def pairs(self) -> list[Pair]:
        return [
            (rows, rows) for rows in (np.arange(part.start, part.stop) for part in (self.rows, self.echo))
        ]

    def weights(self, bar: Array, record: Record) -> list[Array]:
        rows, values = record[0][0], record[1].reshape(-1, 1)
        hessians = self.node.row_hessians(rows, values, self.node.gradients(rows, values))
        diagonal, outer = (np.zeros(1), np.zeros(1)) if hessians is None else hessians
        return [np.broadcast_to(bar[:, None] * diagonal, rows.shape).ravel(), bar * outer.ravel()]


def stage_of(node: Atom) -> Stage:
    if isinstance(node, Elementwise):
        return EntryStage(node)
    return RowStage(node) if isinstance(node, RowReduction) else Stage(node)
