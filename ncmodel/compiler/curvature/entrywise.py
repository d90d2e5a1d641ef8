"""An expression that treats all entries alike, as a model of one entry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ncmodel.atoms.norms import Abs, Pos
from ncmodel.compiler.curvature.chains import is_entrywise
from ncmodel.compiler.curvature.ranges import Held, Ranges
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable


class EntryModel(NamedTuple):
    outputs: list[Expression]
    sources: list[Expression]  # the affine nodes that became its variables
    domain: Domain


def is_step(node: Expression) -> bool:
    return bool(node.degree) and (is_entrywise(node) or isinstance(node, (Abs, Pos, Magnitude)))


def entry_model(roots: Sequence[Expression], ranges: Ranges) -> EntryModel | None:
    """Each affine source becomes a variable in its range. Array constants become their hulls.

    With one source of the roots' own shape the entries stay apart, and so keep their own constants.
    """
    order = walk(roots, lambda node: not is_step(node))
    sources = [node for node in order if node.degree and not is_step(node)]
    if any(node.degree > 1 for node in sources):
        return None
    apart = len(sources) == 1 and all(root.shape == sources[0].shape for root in roots)
    new: dict[Expression, Expression] = {}
    domain = Domain()
    for node in order:
        if is_step(node):
            assert isinstance(node, Atom)
            new[node] = node.with_args([new[arg] for arg in node.args])
            new[node].shape = node.shape if apart else ()
            continue
        span = ranges(node) if apart else ranges(node).hull()
        if node.degree:
            new[node] = variable = Variable(node.shape if apart else ())
            domain.boxes[variable] = span.lo, span.hi
        else:
            new[node] = node if apart else Constant(span.lo) if span.lo == span.hi else Held((), span)
    return EntryModel([new[root] for root in roots], sources, domain)
