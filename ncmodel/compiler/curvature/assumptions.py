"""What a solve takes for granted about a model, though the compiler could not prove it."""

from __future__ import annotations

import numpy as np

from ncmodel.atoms.powers import FixedPower
from ncmodel.atoms.tags import Tag
from ncmodel.compiler.curvature.bounds import Bounder
from ncmodel.compiler.curvature.queries import quiet
from ncmodel.compiler.curvature.ranges import Ranges, moving
from ncmodel.compiler.model.domain import Domain, product_of
from ncmodel.compiler.model.records import Model
from ncmodel.compiler.model.terms import written_as
from ncmodel.expressions.atom import Atom, Elementwise
from ncmodel.expressions.graph import walk
from ncmodel.expressions.text import text

MOST_NAMED = 3


def of_the_value(model: Model) -> list[str]:
    """Without these the certificate and the value may be wrong, whatever the method."""
    doubtful = (inner.node for inner in model.inner_maxima if not inner.proved_concave)
    return [f"{text(written_as(node).args[0], 60)} is concave in {text(node.y)}" for node in doubtful]


@quiet
def of_the_bounds(model: Model, domain: Domain) -> list[str]:
    """Without these (m, M) do not hold on all of dom h, as the thesis's theorems need."""
    roots = [term.expression for term in model.smooth] + [part.argument for part in model.kept]
    for inner in model.inner_maxima:
        roots, domain = [*roots, inner.phi], product_of(domain, inner.domain)
    atoms = [
        node for node in walk(roots, lambda n: n.degree <= 1) if isinstance(node, Atom) and node.degree > 1
    ]
    ranges = Bounder(domain).ranges
    undefined = [node for node in atoms if not is_defined(node, ranges)]
    declared = [node for node in atoms if has_declared_bounds(node)]
    return [
        claim.format(listed(nodes))
        for nodes, claim in (
            (undefined, "all of dom h lies where {} is defined"),
            (declared, "the declared bounds of {} hold"),
        )
        if nodes
    ]


def is_defined(node: Atom, ranges: Ranges) -> bool:
    if getattr(node, "is_restricted", False):  # a recurrence, whose steps have no ranges
        return False
    if node.inverts is not None:
        matrix = node.args[node.inverts]
        return not matrix.degree or (matrix.ndim == 2 and bool(ranges.eigenvalues(matrix).lo > 0))
    for k, lower, upper in node.domain():
        span = ranges(node.args[k])
        inside = ((span.lo > lower) | (lower == -np.inf)) & ((span.hi < upper) | (upper == np.inf))
        if isinstance(node, FixedPower) and node.exponent.is_integer():  # on either side of its pole
            inside |= span.hi < 0
        touches = np.all((span.lo >= lower) & (span.hi <= upper))
        if not (np.all(inside) or (touches and has_values_on_edges(node, k, lower, upper, ranges))):
            return False
    return True


def has_values_on_edges(node: Atom, k: int, lower: float, upper: float, ranges: Ranges) -> bool:
    """As x**2.5 has at 0, and log(x) has not."""
    if not isinstance(node, Elementwise) or moving(node) != [k]:
        return False
    for edge in filter(np.isfinite, (lower, upper)):
        args = [np.full(arg.shape, edge) if j == k else arg.value for j, arg in enumerate(node.args)]
        if not np.isfinite(node.evaluate_data(*args)).all():
            return False
    return True


def has_declared_bounds(node: Atom) -> bool:
    declared = (node.m, node.M) if isinstance(node, Tag) else node.declared()
    return declared != (None, None) and node.basis == "declared"


def listed(nodes: list[Atom]) -> str:
    names = list(dict.fromkeys(text(written_as(node), 60) for node in nodes[: 10 * MOST_NAMED]))
    more = ["others"] if len(names) > MOST_NAMED else []
    return names[0] if len(names) == 1 else "each of " + ", ".join(names[:MOST_NAMED] + more)
