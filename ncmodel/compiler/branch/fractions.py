"""A minimised matrix_frac(X, P) as trace(T), with [[P, X], [X.T, T]] >> 0.

Its least value is often at a singular P, as in a truss that loses bars. The gradient has no limit there, so
no point near the answer has a certificate. The Schur complement has one, but its steps cost far more.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ncmodel.arrays import Array
from ncmodel.atoms.arithmetic import combine
from ncmodel.atoms.inverses import MatrixFrac
from ncmodel.atoms.layout import bmat, reshaped
from ncmodel.atoms.sums import trace
from ncmodel.compiler.branch.form import Branching
from ncmodel.compiler.classify.stated import Stated
from ncmodel.compiler.lower.composite import CompositeForm
from ncmodel.compiler.lower.form import Lowered
from ncmodel.compiler.model.records import Condition
from ncmodel.compiler.model.terms import linear_split, substitute
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.data import dense
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Variable
from ncmodel.expressions.tape import Tape
from ncmodel.expressions.text import Written, text
from ncmodel.solvers.state import Iterate


class Closable(Branching):
    """The smooth model is shown. The one other branch has the Schur complements."""

    def __init__(
        self,
        shown: Lowered,
        stated: Stated,
        fractions: Sequence[Expression],
        compiled: Callable[[Stated], Lowered],
    ) -> None:
        super().__init__(shown.model, shown)
        self.stated, self.fractions, self.compiled = stated, fractions, compiled
        shown.model.steps.append(
            f"If the steps stall near a singular matrix in {text(fractions[0], 60)}, its Schur complement "
            "takes over, and the certificate is for that matrix inequality."
        )

    @cached_property
    def closed(self) -> Lowered:
        with np.errstate(all="ignore"):
            return self.compiled(with_schur_complements(self.stated, self.fractions))

    def branch(self, choice: object) -> Lowered:
        return self.closed

    def start(self, values: Mapping[Variable, Array], rng: np.random.Generator, scatter: bool) -> object:
        """A singular answer is no fault of the user's, though no smooth solve can go on from it."""
        if all(variable in values for variable in self.stated.variables):
            with np.errstate(all="ignore"):
                found = values_at(list(self.fractions), {v: dense(values[v]) for v in self.stated.variables})
            values = values if np.isfinite(found).all() else {}
        return super().start(values, rng, scatter)

    def report(self, iterate: Iterate) -> None:
        form, inner = self.located(iterate)
        form.report(inner)
        count = 0 if form is self.shown else len(self.stated.conditions)
        for own, other in zip(self.model.conditions[:count], form.model.conditions, strict=False):
            own.dual, other.dual = other.dual, None


def closable(lowered: Lowered, stated: Stated, compiled: Callable[[Stated], Lowered]) -> Lowered:
    fractions = closable_fractions(stated) if isinstance(lowered, CompositeForm) else []
    return Closable(lowered, stated, fractions, compiled) if fractions else lowered


def closable_fractions(stated: Stated) -> list[Expression]:
    """Those of affine arguments that are terms of the objective, or of the small side of an inequality."""
    roots = [(root, 0.0 if term.claim else term.coefficient) for term, root in stated.terms.items()]
    for condition in stated.conditions:
        is_bound = condition.constraint.relation in ("<=", ">=") and condition.body.size == 1
        roots.append((condition.body, float(is_bound)))
    fractions: dict[Expression, None] = {}
    others = [root for root, weight in roots if not weight]
    for root, weight in roots:
        for weights, node in linear_split(root, weight, lambda node: node.degree > 1) if weight else ():
            is_affine = all(arg.degree <= 1 for arg in node.args)
            if isinstance(node, MatrixFrac) and is_affine and weights > 0:
                fractions[node] = None
            else:
                others.append(node)
    # Any other inverse, such as log_det, keeps P away from the singular matrices or needs it to stay so.
    curved = (node for node in walk(others, lambda node: node.degree <= 1) if node.degree > 1)
    return [] if any(getattr(node, "inverts", None) is not None for node in curved) else list(fractions)


def with_schur_complements(stated: Stated, fractions: Sequence[Expression]) -> Stated:
    point, bounds = typical_point(stated), dict[Expression, Expression]()
    variables, conditions = list[Variable](), list[Condition]()
    for node in fractions:
        (X, P), unit = node.args, unit_of(node, point)
        columns = combine([reshaped(X, (len(P), X.size // len(P)))], [unit**-0.5])
        variables.append(T := Variable((columns.shape[1],) * 2, "T", symmetric=True))
        block = bmat([[combine([P, P.T], [0.5, 0.5]), columns], [columns.T, T]])
        schur = Constraint(">>", block, 0.0)
        schur.written = Written("schur_complement", (node,), {})
        conditions.append(Condition(schur, -block, "lifting"))
        bounds[node] = combine([trace(T)], [unit])
    return replace(
        stated,
        variables=[*stated.variables, *variables],
        terms={term: substitute(root, bounds) for term, root in stated.terms.items()},
        conditions=[*(replace(c, body=substitute(c.body, bounds)) for c in stated.conditions), *conditions],
    )


def values_at(nodes: list[Expression], point: dict[Variable, Array]) -> list[Array]:
    return Tape(nodes, list(point))(list(point.values())).outputs


def typical_point(stated: Stated) -> dict[Variable, Array]:
    """Ones and identities, times the median factor at which they meet the linear constraints."""
    ones = {v: np.eye(len(v)) if v.symmetric else np.ones(v.shape) for v in stated.variables}
    bodies = [condition.body for condition in stated.conditions if condition.body.degree == 1]
    near, far = values_at(bodies, {v: 0 * one for v, one in ones.items()}), values_at(bodies, ones)
    factors = np.concatenate([[], *(np.ravel(a / (a - b)) for a, b in zip(near, far, strict=True))])
    factors = factors[(factors > 0) & np.isfinite(factors)]
    factor = np.exp(np.median(np.log(factors))) if factors.size else 1.0
    return {v: factor * one for v, one in ones.items()}


def unit_of(node: Expression, point: dict[Variable, Array]) -> float:
    """T in this unit is of the size of P. Unbalanced by 1000, a truss stalled the interior engine."""
    value, P = values_at([node, node.args[1]], point)
    ratio = float(value / P.diagonal().mean())
    return ratio if 0 < ratio < math.inf else 1.0
