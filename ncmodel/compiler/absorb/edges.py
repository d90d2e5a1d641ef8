"""What the domains of a model's atoms ask of h."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ncmodel.arrays import Array
from ncmodel.atoms.powers import FixedPower
from ncmodel.compiler.absorb.recognise import as_selection
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.leaves import Variable


class Edge(NamedTuple):
    """An atom has an infinite slope where one of x[entries] is at its place."""

    entries: Array
    places: Array


def needs_bounds(nodes: Sequence[Expression]) -> bool:
    """Whether bounds on the entries keep some atom in its domain. One of singular values alone needs none."""
    of_entries: set[Expression] = {node for node in nodes if isinstance(node, Variable)}
    for node in nodes:
        if not isinstance(node, Magnitude) and (
            node.degree in (1, 2) or any(arg in of_entries for arg in node.args)
        ):
            if isinstance(node, Atom) and node.domain():
                return True
            of_entries.add(node)
    return False


def steep_edges(nodes: Sequence[Expression], layout: Layout) -> list[Edge]:
    """Of the logarithms, entropies and roots that take entries of x one by one."""
    edges = []
    for node in nodes:
        if not (isinstance(node, Atom) and node.degree > 2):
            continue
        for k, *ends in () if isinstance(node, FixedPower) and node.exponent > 1 else node.domain():
            if (found := as_selection(node.args[k], layout)) is not None:
                entries, scale, offset = (array[found.scale != 0] for array in found)
                edges += [Edge(entries, (end - offset) / scale) for end in ends if math.isfinite(end)]
    return edges
