"""A problem as written, with its loops turned into arrays."""

from __future__ import annotations

from collections.abc import Sequence

from ncmodel.atoms.maxima import MaxOver, MaxTerm
from ncmodel.atoms.tags import Indicator, Tag
from ncmodel.compiler.model.terms import (
    additive_terms,
    depends_on,
    variables_of,
)
from ncmodel.compiler.resolve.batching import batch
from ncmodel.compiler.resolve.recurrences import roll
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.errors import CurvatureError
from ncmodel.expressions.constraints import Constraint, declared_constraints
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.leaves import Constant, Variable
from ncmodel.expressions.partitioned import any_partitioned
from ncmodel.expressions.text import text


class Source:
    """A problem as written, with all that does not depend on its parameters worked out once."""

    def __init__(self, objective: Expression, sign: float, constraints: Sequence[Constraint]) -> None:
        objective, constraints = batch(*roll(objective, list(dict.fromkeys(constraints))))
        self.terms = additive_terms(objective, sign)
        roots = [objective, *(side for constraint in constraints for side in constraint.args)]
        self.nodes = walk(roots)
        self.maxima = [node for node in self.nodes if isinstance(node, MaxTerm)]
        over_sets = [node for node in self.maxima if isinstance(node, MaxOver)]
        if over_sets:
            check_bound_variables(roots, over_sets)
        inner = {node.y for node in over_sets}
        leaves = (node for node in self.nodes if isinstance(node, Variable) and node not in inner)
        self.variables = sorted(leaves, key=lambda variable: variable.serial)
        declared = [c for variable in self.variables for c in declared_constraints(variable)]
        self.constraints = [(c, "declaration") for c in batch(Constant(0.0), declared)[1]]
        self.constraints += [(c, "indicator") for c in forced_constraints(objective, sign, self.nodes)]
        self.constraints += [(c, "constraint") for c in constraints]
        self.tags = [node for node in self.nodes if isinstance(node, Tag)]
        self.roots = [term.source for term in self.terms] + [s for c, _ in self.constraints for s in c.args]
        self.fixed = Resolver()  # holds what no parameter reaches
        if any_partitioned(self.nodes):
            from ncmodel.compiler.resolve.dask_sums import DaskResolver  # it imports Dask

            self.fixed = DaskResolver()
        elif any(root.has_parameters for root in self.roots):
            frontier = walk(self.roots, lambda node: not node.has_parameters)
            self.fixed.add(node for node in frontier if not node.has_parameters)


def forced_constraints(objective: Expression, sign: float, nodes: Sequence[Expression]) -> list[Constraint]:
    indicators = [node for node in nodes if isinstance(node, Indicator)]
    added = (
        {t.source for t in additive_terms(objective, sign, True) if t.coefficient > 0}
        if indicators
        else set()
    )
    for node in indicators:
        if node not in added:
            raise CurvatureError(
                f"{text(node)} must be added to an objective that is minimised, or subtracted from one that "
                "is maximised. Anywhere else, pass its constraints to Problem.",
                node,
            )
    return [constraint for node in indicators for constraint in node.constraints]


def check_bound_variables(roots: Sequence[Expression], maxima: Sequence[MaxOver]) -> None:
    """y belongs to its max_over, and its set depends on nothing else."""
    outside = set(walk(roots, lambda node: isinstance(node, MaxOver)))
    for node in maxima:
        others = (other for other in maxima if other.y is not node.y)
        if node.y in outside or any(depends_on(other, node.y) for other in others):
            raise CurvatureError(
                f"{text(node.y)} is used outside its max_over, {text(node)}. It has a meaning only inside; "
                "put constraints on it in the third argument, and use another variable elsewhere.",
                node,
            )
        for constraint in node.constraints:
            if strangers := [v for v in variables_of(constraint.args) if v is not node.y]:
                raise CurvatureError(
                    f"The set of {text(node.y)} in a max_over must be fixed, but {text(constraint)} depends "
                    f"on {text(strangers[0])}.",
                    constraint,
                )
