"""Kinks that are not pushed down, as choices among smooth pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Multiply, combine
from ncmodel.atoms.kink import Kink
from ncmodel.atoms.layout import Concatenate, joined, reshaped
from ncmodel.atoms.maxima import SumLargest
from ncmodel.atoms.spectral import SingularValues, Spectrum
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.classify.kinks import as_spectrum, dual_set, of_matrix, of_values
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.terms import substitute
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant
from ncmodel.proximal import Epigraph, ProxFunction, SecondOrderCone


class Dual(NamedTuple):
    """The kink is the largest <s, argument>, row by row, over s in `choices`."""

    function: ProxFunction
    choices: ProxFunction
    argument: Expression


class Switch:
    """If it is `flat`, each entry of the kink is a row of smooth pieces, sorted and weighted by `shares`.

    An *order* lists the pieces of each row, largest first. Norms and spectra have no such finite list.
    """

    def __init__(self, node: Magnitude) -> None:
        self.node, self.kink, self.is_concave = node, node.args[0], node.side == "concave"
        self.table = table_of(self.kink)
        self.is_flat = self.table is not None and not spectra_in(self.kink)
        columns = 0 if self.table is None else self.table.shape[1]
        self.shares: Array = np.clip(getattr(self.kink, "k", 1.0) - np.arange(columns), 0.0, 1.0)
        # The pairs of places whose order decides the value.
        walled = np.count_nonzero(self.shares) if self.is_flat and not self.is_concave else 0
        self.higher, self.lower = np.nonzero(self.shares[:walled, None] > self.shares)

    @property
    def is_liftable(self) -> bool:
        """Whether it is a norm or a spectral term that is pushed both ways, and has an epigraph."""
        if self.is_flat or self.is_concave or dual_of(self.kink) is None:
            return False
        return self.kink.size == 1 or getattr(self.kink, "p", None) == 2

    def weights(self, order: Array) -> Array:
        weights = np.empty(order.shape)
        np.put_along_axis(weights, order, self.shares, axis=1)
        return weights

    def frozen(self, kink: Expression, order: Array) -> tuple[Expression, Expression | None]:
        """The kink's value on one piece, and what is <= 0 on that piece.

        A concave kink needs no such bound: outside, the piece only makes the model worse than it is.
        """
        table = table_of(kink)
        assert table is not None
        value = reshaped(Sum(Multiply(Constant(self.weights(order)), table), (1,)), kink.shape)
        if not self.higher.size:
            return value, None
        rows = np.arange(len(order))[:, None]
        return value, table[rows, order[:, self.lower]] - table[rows, order[:, self.higher]]

    def centred(self, kink: Expression, here: Array, table: Array) -> Expression:
        """The kink at the centre of its dual set, shifted to have the value `here` at that table."""
        if not self.is_flat:
            return Constant(here.reshape(kink.shape))
        pieces, share = table_of(kink), float(self.shares.mean())
        assert pieces is not None
        total = combine([Sum(pieces, (1,)), Constant(here - share * table.sum(axis=1))], [share, 1.0])
        return reshaped(total, kink.shape)

    def implied(self, order: Array, slopes: Array, multipliers: Array | None) -> Array:
        """The weight of each piece in the Lagrangian, from its slope in the kink and the piece's bounds."""
        by_place = slopes.reshape(-1, 1) * self.shares
        if multipliers is not None:
            np.add.at(by_place.T, self.lower, multipliers.reshape(len(order), -1).T)
            np.add.at(by_place.T, self.higher, -multipliers.reshape(len(order), -1).T)
        return by_place


def epigraph(kink: Expression, rows: Array, top: Expression) -> tuple[ProxFunction, Expression]:
    """The set and the map that say kink[rows] <= top."""
    dual = dual_of(kink)
    assert dual is not None
    if getattr(dual.function, "p", None) != 2:
        return Epigraph(dual.function), joined([top, dual.argument])
    cells = Concatenate([reshaped(top, (top.size, 1)), dual.argument[rows]], 1)
    return SecondOrderCone(*cells.shape), cells


def table_of(kink: Expression) -> Expression | None:
    if isinstance(kink, SumLargest):
        return kink.args[0]
    pieces = kink.pieces(Constant(np.zeros(kink.shape))) if isinstance(kink, Kink) else None
    if pieces is None:
        return None
    return Concatenate([reshaped(piece, (kink.size, piece.size // kink.size)) for piece in pieces], 1)


def dual_of(kink: Expression) -> Dual | None:
    if not isinstance(kink, Kink):
        return None
    function, argument = kink.penalty(np.asarray(1.0))
    if spectra := spectra_in(kink):
        wrapped = (node for node in walk([argument]) if isinstance(node, Magnitude))
        bare: dict[Expression, Expression] = {m: m.args[0] for m in wrapped if m.args[0] in spectra}
        found = as_spectrum(substitute(argument, bare)) if kink.size == 1 else None
        if found is None or found[2] or (found[1] < 0 and isinstance(found[0], SingularValues)):
            return None
        spectrum, scale, _ = found
        inner = of_values(kink, function, spectrum, 1.0, 0.0)
        if inner is None or (values := dual_set(inner)) is None:
            return None
        return Dual(of_matrix(spectrum, inner), of_matrix(spectrum, values), scale * spectrum.args[0])
    choices = dual_set(function)
    return None if choices is None else Dual(function, choices, argument)


def spectra_in(kink: Expression) -> set[Expression]:
    """Those whose values the kink compares. They are sorted, so no one of them is a smooth piece."""
    below = walk(kink.args, lambda node: node.degree <= 1 or node.size == 1)
    return {node for node in below if isinstance(node, Spectrum)}
