"""Step 3: from the parts that have an exact prox to the function h and its domain."""

from __future__ import annotations

from dataclasses import dataclass

from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.inverses import TraceOfInverse
from ncmodel.atoms.spectral import LogDet
from ncmodel.compiler.absorb.absorber import Absorber
from ncmodel.compiler.absorb.assembly import Assembly
from ncmodel.compiler.absorb.edges import needs_bounds, steep_edges
from ncmodel.compiler.absorb.entropy import Moved, move_entropy
from ncmodel.compiler.absorb.regions import domain_of
from ncmodel.compiler.model.domain import Domain
from ncmodel.compiler.model.layout import Layout
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Model, listed
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.text import text
from ncmodel.proximal import ProxFunction


@dataclass(frozen=True)
class Absorbed:
    """f + h over one flat vector. The model's `kept` parts are in neither."""

    layout: Layout
    smooth: Expression  # f
    h: ProxFunction
    assembly: Assembly  # the pieces of h, which share a subgradient out as duals
    domain: Domain
    moved: Moved | None  # f and h with the terms x log x in h, where there are any


def absorb(model: Model) -> Absorbed:
    """Marks the parts that go into h, and notes the steps in the model."""
    layout, smooth = Layout(model.variables), combine([term.expression for term in model.smooth])
    absorber = Absorber(layout)
    roots = [smooth, *(part.argument for part in model.parts)]
    nodes = walk(roots, lambda node: node.degree <= 2 or isinstance(node, Magnitude))
    positive = {node.args[0] for node in nodes if isinstance(node, (LogDet, TraceOfInverse))}
    absorber.edges = steep_edges(nodes, layout)
    absorber.absorb(model.parts, needs_bounds(nodes), positive)
    for power in absorber.add_edges(nodes):
        model.steps.append(f"Absorbed the domain of {text(power, 60)}, outside which it has no value.")
    h = absorber.h.function()
    domain = domain_of(h, layout, absorber.h)
    moved = move_entropy(smooth, absorber.h, layout) if absorber.edges else None
    note_steps(model, absorber, moved is not None)
    return Absorbed(layout, smooth, h, absorber.h, domain, moved)


def note_steps(model: Model, absorber: Absorber, moved_entropy: bool) -> None:
    if absorbed := dict.fromkeys(part.text for part in model.parts if part.absorbed):
        model.steps.append(f"Absorbed into h, with an exact prox: {listed(list(absorbed))}.")
    for part in model.kept:
        if part.kind == "penalty":
            model.steps.append(f"Lifted {part.text}: it gets a multiplier, as a constraint does.")
        elif part.condition is not None and part.condition.source == "indicator":
            model.steps.append(f"Lifted the indicator of {part.text}: with it, h would have no exact prox.")
    if steep := dict.fromkeys(part.text for part in absorber.too_steep):
        model.steps.append(
            f"Left out of h: {listed(list(steep))}. A projection would land on the edge of an atom's "
            "domain, where the slope is infinite."
        )
    if moved_entropy:
        model.steps.append("The fast variant takes the terms x log x into h, by their prox.")
    if outranked := dict.fromkeys(part.text for part in absorber.outranked):
        model.steps.append(
            f"Left out of h: {listed(list(outranked))}. No exact chain joins that to what h holds, "
            "and this choice of the two is the faster."
        )
