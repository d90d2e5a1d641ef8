"""A CVXPY problem as one of ours, and the traffic of values between the two."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ncmodel.compiler.resolve.batching import collector_paused
from ncmodel.cvxpy.atoms import RULES
from ncmodel.cvxpy.carrier import Carrier, kind_of, upward
from ncmodel.cvxpy.constraints import carried, write_dual
from ncmodel.cvxpy.corners import Wanted, conic_rules
from ncmodel.cvxpy.errors import NotCarried
from ncmodel.cvxpy.leaves import as_array, required_value, value_of
from ncmodel.errors import UsageError
from ncmodel.problem import Problem
from ncmodel.statement import Maximize, Minimize

# CVXPY solves a problem with one of these only under nlp=True.
OF_NLP = {"sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"}


class Translation:
    """It holds no reference to the CVXPY problem itself, so that it can be cached for that one's life."""

    def __init__(self, theirs: cp.Problem, nlp: bool, conic: Wanted | None = None) -> None:
        """The atoms for which `conic` holds become cones, if the problem is DCP."""
        if not isinstance(theirs, cp.Problem):
            kind = f"{type(theirs).__module__.partition('.')[0]}'s {type(theirs).__name__}"
            raise UsageError(f"from_cvxpy takes a cvxpy.Problem, not {kind}.")
        objective, constraints = theirs.objective, theirs.constraints
        roots = [objective.expr, *(arg for constraint in constraints for arg in constraint.args)]
        with collector_paused():
            nodes = upward(roots, {})
            self.carrier = carrier = Carrier(RULES, nlp or not OF_NLP.isdisjoint(map(kind_of, nodes)))
            if conic is not None and any(map(conic, nodes)) and self.follows_rules(theirs):
                carrier.rules = conic_rules(conic)
            goal = (Maximize if isinstance(objective, cp.Maximize) else Minimize)(carrier(objective.expr))
            self.links = [(e, carried(carrier, e)) for e in {id(e): e for e in constraints}.values()]
            self.problem = Problem(
                goal, [*(c for _, link in self.links for c in link.ours), *carrier.implied]
            )
        for e, link in self.links:
            if e.label is not None and link.ours:
                self.problem.constraint_dict[e.label] = link.ours if len(link.ours) > 1 else link.ours[0]
        if carrier.only_bounded and not self.follows_rules(theirs):
            raise NotCarried(
                f"This {carrier.only_bounded[0]} is carried over to ncmodel only in a DCP problem."
            )

    def follows_rules(self, theirs: cp.Problem) -> bool:
        for item in (theirs.objective, *theirs.constraints):
            for arg in item.args:
                self.carrier.judge(arg)
        return bool(theirs.is_dcp())

    def is_current(self) -> bool:
        """Whether the parameters that decided its form have the values that they had."""
        return all(np.array_equal(as_array(value_of(e)), value) for e, value in self.carrier.settings)

    def read_values(self, required: bool = False) -> None:
        for source, parameter in self.carrier.parameters.values():
            parameter.value = (required_value if required else value_of)(source)
        for unknown in self.carrier.unknowns.values():
            unknown.read()

    def write_answer(self, has_point: bool) -> None:
        for unknown in self.carrier.unknowns.values():
            unknown.write(has_point)
        for e, link in self.links:
            write_dual(e, link, has_point)
