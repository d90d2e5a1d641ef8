"""A warning when a model pairs the entries of pandas objects, by position, against their labels."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from ncmodel.atoms.layout import Concatenate, Index, Reshape, Transpose
from ncmodel.atoms.maxima import MaxOver
from ncmodel.atoms.products import Einsum, MatMul
from ncmodel.atoms.reductions import QuadForm
from ncmodel.atoms.sums import Cumsum, Sum
from ncmodel.atoms.tags import Indicator, Tag
from ncmodel.errors import NcmodelWarning
from ncmodel.expressions.atom import Elementwise, RowReduction
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.labels import ALIVE, Labels
from ncmodel.expressions.leaves import Parameter, Variable
from ncmodel.expressions.shapes import caller_level
from ncmodel.expressions.text import text


class Axis(NamedTuple):
    """What an axis of a node runs along: labels of some data, and an axis of a variable."""

    labels: Any = None
    unknown: tuple[int, int] | None = None  # the variable's id, and its axis


class LabelCheck:
    """For one problem. It looks again whenever a parameter gets a value with labels."""

    def __init__(self, objective: Expression, constraints: Sequence[Constraint]) -> None:
        self.roots: list[Any] = [objective, *constraints]
        self.checked: list[Labels | None] | None = None

    def __call__(self, parameters: Sequence[Parameter]) -> None:
        current = [parameter.labels for parameter in parameters]
        if not ALIVE or (self.checked is not None and all(map(is_, current, self.checked))):
            return
        self.checked = current
        nodes = walk(self.roots)
        stated = [c for node in nodes if isinstance(node, Variable) for c in declared_constraints(node)]
        stated += [c for node in nodes if isinstance(node, (Indicator, MaxOver)) for c in node.constraints]
        nodes = walk([*self.roots, *stated]) if stated else nodes
        if any(getattr(node, "labels", None) for node in nodes) and (clash := Pairing(nodes).clash):
            message = (
                f"{clash} pandas data is paired by position, never by label. Align it first, as with "
                "b.loc[A.index], or pass .to_numpy() if position is meant."
            )
            warnings.warn(message, NcmodelWarning, stacklevel=caller_level())


class Pairing:
    """Follows each axis through the graph, up to the first clash."""

    def __init__(self, nodes: Sequence[Any]) -> None:
        self.clash = ""
        self.met: dict[tuple[int, int], Any] = {}  # the first labels that each axis of a variable met
        self.axes: dict[int, list[Axis]] = {}
        for node in nodes:
            self.node = node
            self.axes[id(node)] = self.axes_of(node, [self.axes[id(arg)] for arg in node.args])
            if self.clash:
                return

    def axes_of(self, node: Any, given: list[list[Axis]]) -> list[Axis]:
        ndim = len(node.shape)
        if isinstance(node, Variable):
            sizes = [getattr(axis, "keys", None) for axis in node.axis_labels or [None] * ndim]
            return [
                Axis(own if hasattr(own, "equals") else None, (id(node), k)) for k, own in enumerate(sizes)
            ]
        if not node.args and (labels := getattr(node, "labels", None)) and len(labels.axes) == ndim:
            return [Axis(index) for index in labels.axes]
        if isinstance(node, (Elementwise, Constraint, Concatenate, Cumsum, Tag)):
            # An axis that is broadcast, or along which arrays are joined, changes its length.
            pairs = list(zip(node.args, given, strict=True))
            return [
                self.paired([a[k] for x, a in pairs if len(a) >= -k and x.shape[k] == node.shape[k]])
                for k in range(-ndim, 0)
            ]
        if isinstance(node, MatMul):
            self.paired([given[0][-1], given[1][0]])
            return given[0][:-1] + given[1][1:]
        if isinstance(node, QuadForm):
            for side in given[1]:
                self.paired([*given[0][:1], side])
        elif isinstance(node, Einsum):
            named = list(zip("".join(node.inputs), (axis for axes in given for axis in axes), strict=True))
            letters = {c: self.paired([axis for d, axis in named if d == c]) for c in dict(named)}
            return [letters[c] for c in node.output]
        elif isinstance(node, Transpose):
            return [given[0][k] for k in node.axes]
        elif isinstance(node, Index) and node.is_basic:
            return list(sliced(node, given[0]))
        elif isinstance(node, (Sum, Reshape, RowReduction)):
            summed = node.axes if isinstance(node, Sum) else () if isinstance(node, Reshape) else (1,)
            kept = [(n, given[0][k]) for k, n in enumerate(node.args[0].shape) if n != 1 and k not in summed]
            if [n for n, _ in kept] == [n for n in node.shape if n != 1]:
                return [Axis() if n == 1 else kept.pop(0)[1] for n in node.shape]
        return [Axis()] * ndim

    def paired(self, axes: Sequence[Axis]) -> Axis:
        labels = [axis.labels for axis in axes if axis.labels is not None]
        unknowns = [axis.unknown for axis in axes if axis.unknown is not None]
        for other in labels[1:]:
            if not labels[0].equals(other):
                self.report("pairs data whose labels differ", labels[0], other)
        for unknown in unknowns if labels else ():
            # Labels with nothing in common may be two names for the entries of one variable.
            earlier = self.met.setdefault(unknown, labels[0])
            if not earlier.equals(labels[0]) and not set(earlier).isdisjoint(labels[0]):
                self.report("labels a variable's entries unlike other data in the model", labels[0], earlier)
        return Axis(labels[0] if labels else None, unknowns[0] if unknowns else None)

    def report(self, fault: str, one: Any, other: Any) -> None:
        place = first_difference(one, other)
        if place is not None and not self.clash:
            first, second = (text(index[place : place + 1].tolist()[0], 40) for index in (one, other))
            self.clash = f"{text(self.node)} {fault}: {first} and {second} at position {place}."


def first_difference(one: Any, other: Any) -> int | None:
    """None if they are equal label by label, and differ in type alone."""
    first, second = (index.to_numpy(object) for index in (one, other))
    gaps, other_gaps = (index.to_flat_index().isna() for index in (one, other))
    differs, present = gaps != other_gaps, ~(gaps | other_gaps)
    differs[present] = first[present] != second[present]
    return int(np.argmax(differs)) if differs.any() else None


def sliced(node: Index, given: Sequence[Axis]) -> Iterator[Axis]:
    """A part of an axis has no labels: in y[1:] - y[:-1], position is meant."""
    key = node.key if Ellipsis in node.key else (*node.key, Ellipsis)
    axes = iter(given)
    for part in key:
        if part is Ellipsis:
            skipped = len(given) - sum(each is not None and each is not Ellipsis for each in key)
            yield from [next(axes) for _ in range(skipped)]
        elif part is None:
            yield Axis()
        elif isinstance(part, slice):
            axis = next(axes)
            yield axis if part == slice(None) else Axis()
        else:
            next(axes)
