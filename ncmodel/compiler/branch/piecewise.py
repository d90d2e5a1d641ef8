"""A model with kinks that are not pushed down. A branch holds each flat kink to one of its pieces."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import Multiply, combine
from ncmodel.atoms.layout import Scatter, joined, reshaped
from ncmodel.atoms.sums import Sum
from ncmodel.compiler.absorb import absorb
from ncmodel.compiler.branch.form import Branching
from ncmodel.compiler.branch.switches import Dual, Switch, dual_of, epigraph
from ncmodel.compiler.lower import lower
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.model.nodes import Magnitude
from ncmodel.compiler.model.records import Condition, Model, Part
from ncmodel.compiler.model.terms import rebuilt
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import text
from ncmodel.proximal import Separable
from ncmodel.proximal.common import balanced_step
from ncmodel.solvers.state import Iterate

# For each switch: its order if it is flat, or a mask of the entries to lift. None leaves it as it stands.
Orders = Sequence[Array | None]
Values = Mapping[Variable, Any]


class Piece(NamedTuple):
    form: Lowered
    duals: dict[Variable, Dual]
    tops: dict[Switch, Variable]  # the upper bounds that stand for lifted entries
    reported: dict[Part | Switch, Array]  # the latest multipliers: of the model's parts, and of the bounds


def switches_of(model: Model) -> list[Switch]:
    nodes = walk(roots_of(model), lambda node: node.degree <= 2)
    return [Switch(node) for node in nodes if isinstance(node, Magnitude) and node.side]


def roots_of(model: Model) -> list[Expression]:
    return [*(term.expression for term in model.smooth), *(part.argument for part in model.parts)]


class Piecewise(Branching):
    """With `needs_bounds`, as for the thesis's methods, no kink is differentiated as it stands."""

    def __init__(self, base: Model, switches: list[Switch], memo: Memo, needs_bounds: bool) -> None:
        self.base, self.switches, self.memo, self.needs_bounds = base, switches, memo, needs_bounds
        self.has_walls = any(switch.higher.size for switch in switches)
        self.latest: tuple[Orders, Piece] | None = None
        base.steps += [rewrite(switch, needs_bounds) for switch in switches] + [MEANING]
        self.free = self.built([None] * len(switches))
        shown = self.free.form
        if needs_bounds and self.has_walls:
            start = shown.point(Iterate(shown.first_start(), np.nan))
            shown = self.built(self.active(start, lambda switch: not switch.is_concave)).form
        for condition, twin in zip(base.conditions, shown.model.conditions, strict=False):
            condition.parts = twin.parts
        super().__init__(replace(shown.model, conditions=base.conditions), shown)

    def is_convex(self) -> bool:
        return self.free.form.is_convex()

    def branch(self, choice: Orders | None) -> Lowered:
        return self.piece(choice).form

    def piece(self, orders: Orders | None) -> Piece:
        if orders is None:
            return self.free
        if self.latest is None or self.latest[0] is not orders:
            self.latest = orders, self.built(orders)
        return self.latest[1]

    def rewritten(self, change: Callable[[Switch, Magnitude], Expression]) -> list[Expression]:
        """The model's smooth terms and arguments, with each switch changed, the inner ones first."""
        switches = {switch.node: switch for switch in self.switches}
        new: dict[Expression, Expression] = {}
        for node in walk(roots := roots_of(self.base), lambda node: node.degree <= 2):
            same = rebuilt(node, new)
            new[node] = change(switches[node], same) if node in switches else same  # type: ignore[index, arg-type]
        return [new[root] for root in roots]

    def built(self, orders: Orders, tangent_at: Values | None = None) -> Piece:
        base, chosen = self.base, dict(zip(self.switches, orders, strict=True))
        model = replace(
            base, variables=[*base.variables], auxiliaries={**base.auxiliaries}, steps=[*base.steps]
        )
        twins = {condition: replace(condition, parts=[]) for condition in base.conditions}
        reported: dict[Part | Switch, Array] = {}
        duals: dict[Variable, Dual] = {}
        tops: dict[Switch, Variable] = {}
        added: list[Part] = []

        def change(switch: Switch, node: Magnitude) -> Expression:
            name, order = text(switch.kink, 60), chosen[switch]
            if order is not None and not switch.is_flat:
                top = tops[switch] = model.add_auxiliary((int(order.sum()),), joined([node])[order])
                added.append(Part("constraint", *epigraph(node.args[0], order, top), f"{name} <= {top}"))
                lifted = Scatter(top, np.flatnonzero(order), node.shape)
                return lifted if order.all() else lifted + ~order.reshape(node.shape) * node
            if order is not None:
                value, wall = switch.frozen(node.args[0], order)
                if wall is not None:
                    stated = Condition(Constraint("<=", wall, 0.0), wall)
                    report = partial(reported.__setitem__, switch)
                    bound = Separable(wall.size, upper=0.0)
                    added.append(
                        Part("constraint", bound, wall, f"one piece of {name}", report, None, stated)
                    )
                return value
            takes_dual = switch.is_concave and (self.needs_bounds or tangent_at is not None)
            if (dual := dual_of(node.args[0]) if takes_dual else None) is None:
                return node
            if tangent_at is None:
                s: Expression = (own := model.add_auxiliary(dual.argument.shape, None))
                duals[own] = dual
                added.append(Part("constraint", dual.choices, s, f"{s} in the dual set of {name}"))
            else:
                s = Constant(maximiser(dual, tangent_at))
            products = reshaped(Multiply(s, dual.argument), (node.size, s.size // node.size))
            return reshaped(Sum(products, (1,)), node.shape)

        roots = iter(self.rewritten(change))
        model.smooth = [replace(term, expression=next(roots)) for term in base.smooth]
        model.parts = [
            replace(
                part,
                argument=next(roots),
                report=partial(reported.__setitem__, part),
                condition=part.condition and twins[part.condition],
            )
            for part in base.parts
        ] + added
        model.conditions = [*twins.values(), *(part.condition for part in added if part.condition)]
        for part in model.parts:
            if part.condition is not None:
                part.condition.parts.append(part)
        return Piece(lower(model, absorb(model), self.memo), duals, tops, reported)

    def centred(self, values: Values) -> Lowered:
        """A model that favours no piece: each kink is centred, and the constraints with one are left out."""
        base = self.base
        at = dict(zip(self.switches, zip(self.kinks(values), self.tables(values), strict=True), strict=True))
        roots = iter(self.rewritten(lambda switch, node: switch.centred(node.args[0], *at[switch])))
        smooth = [replace(term, expression=next(roots)) for term in base.smooth]
        parts = [
            replace(part, argument=root)
            for part, root in zip(base.parts, roots, strict=True)
            if root is part.argument or (part.kind != "constraint" and root.degree)
        ]
        model = replace(base, smooth=[t for t in smooth if t.expression.degree], parts=parts, steps=[])
        return lower(model, absorb(model), self.memo)

    def started(self, piece: Piece, values: Values) -> dict[Variable, Any]:
        """The values, with each dual variable at a maximiser."""
        known = {variable: dense(values[variable]) for variable in self.base.variables}
        for s, dual in piece.duals.items():
            known[s] = maximiser(dual, known)
        return known

    @cached_property
    def tape(self) -> Tape:
        """Of each switch's pieces; for a norm, of its rows."""
        shown = [
            s.table if s.table is not None else s.kink if not hasattr(s.kink, "penalty") else s.kink.args[0]
            for s in self.switches
        ]
        return Tape(shown, self.base.variables)

    def tables(self, values: Values) -> list[Array]:
        return self.tape([dense(values[variable]) for variable in self.base.variables]).outputs

    def kinks(self, values: Values) -> list[Array]:
        variables = self.base.variables
        trace = Tape([switch.kink for switch in self.switches], variables)(
            [dense(values[v]) for v in variables]
        )
        return [np.ravel(output) for output in trace.outputs]

    def active(self, values: Values, held: Callable[[Switch], bool] = lambda switch: True) -> Orders:
        pairs = zip(self.switches, self.tables(values), strict=True)
        return [np.argsort(-table, 1, kind="stable") if s.is_flat and held(s) else None for s, table in pairs]

    def multipliers(self, orders: Orders | None, iterate: Iterate) -> dict[Part | Switch, Array]:
        piece = self.piece(orders)
        piece.reported.clear()
        piece.form.report(iterate)
        return dict(piece.reported)

    def slopes(self, orders: Orders, values: Values, multipliers: Mapping[Any, Array] | None) -> list[Array]:
        """The slope of the Lagrangian in each kink's value; with no multipliers, that of the violation."""
        chosen = dict(zip(self.switches, orders, strict=True))
        probes = {switch: Variable(switch.node.shape) for switch in self.switches}
        walls: dict[Switch, Expression] = {}

        def change(switch: Switch, node: Magnitude) -> Expression:
            order = chosen[switch] if switch.is_flat else None
            value, wall = (node, None) if order is None else switch.frozen(node.args[0], order)
            if wall is not None and multipliers and switch in multipliers:
                walls[switch] = wall
            return combine([value, probes[switch]])

        roots = [*self.rewritten(change), *walls.values()]
        point = [
            *(np.zeros(p.shape) for p in probes.values()),
            *(dense(values[v]) for v in self.base.variables),
        ]
        trace = Tape(roots, [*probes.values(), *self.base.variables])(point)
        seeds: list[Array] = [np.asarray(float(multipliers is not None))] * len(self.base.smooth)
        for part, output in zip(self.base.parts, trace.outputs[len(seeds) :], strict=False):
            u = np.ravel(output)
            if multipliers is None:
                seed = u - part.function.project(u)
            elif (known := multipliers.get(part)) is not None:
                seed = known
            elif part.kind == "constraint":
                seed = 0 * u
            else:
                seed = part.function.prox(u, 1e-9 * balanced_step(u, np.ones(1))).subgradient
            seeds.append(seed.reshape(part.argument.shape))
        seeds += [multipliers[switch].reshape(wall.shape) for switch, wall in walls.items() if multipliers]
        found = zip(trace.pullback(seeds), probes.values(), strict=False)
        return [np.zeros(probe.size) if slope is None else np.ravel(slope) for slope, probe in found]

    def report(self, iterate: Iterate) -> None:
        reported = self.multipliers(getattr(iterate, "choice", None), getattr(iterate, "inner", iterate))
        for part, multiplier in reported.items():
            if isinstance(part, Part):
                part.report(multiplier)


def maximiser(dual: Dual, values: Values) -> Array:
    u = Tape([dual.argument], list(values))([dense(x) for x in values.values()]).outputs[0]
    return dual.function.prox(np.ravel(u), 1e-9 * (np.abs(u).max() or 1.0)).subgradient.reshape(u.shape)


MEANING = (
    "The certificate is that of the pieces that are active at the answer, with no smoothing. "
    "Where pieces tie there, the others are tried before the solve ends."
)


def rewrite(switch: Switch, needs_bounds: bool) -> str:
    name = text(switch.kink, 60)
    if switch.is_concave:
        how = (
            "s is one more bounded variable"
            if needs_bounds and dual_of(switch.kink)
            else "s is set to a maximiser at each point, so m has no finite bound at the kink"
        )
        return f"Rewrote {name}, a concave kink of some u, as the largest <s, u> over its dual set: {how}."
    if switch.is_flat:
        first = "" if needs_bounds else "It is first differentiated as it stands. "
        return (
            f"Rewrote {name}, which is pushed both ways, as a choice of pieces. {first}"
            "Constraints then hold it to one piece, and their multipliers say when to cross to the next."
        )
    return f"Differentiated {name} as it stands: it is smooth except at 0 and where values tie."
