"""In CVXPY an atom's domain is a constraint, so a problem with no point in it is infeasible."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ncmodel.errors import NcmodelError, NcmodelWarning
from ncmodel.expressions.atom import Atom
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.problem import Problem
from ncmodel.result import Result
from ncmodel.statement import Minimize


def domain_of(node: Expression) -> list[Constraint]:
    if not (isinstance(node, Atom) and node.degree > 1):
        return []
    if node.needs_definite and node.inverts is not None:
        return [Constraint(">>", node.args[node.inverts], 0.0)]
    limits = [(arg, node.defined_on(k).hull()) for k, arg in enumerate(node.args) if arg.degree]
    return [
        Constraint(sense, arg, float(end))
        for arg, limit in limits
        for sense, end in ((">=", limit.lo), ("<=", limit.hi))
        if math.isfinite(end)
    ]


def outside_domains(problem: Problem) -> Result | None:
    """The verdict, if the domains clash with the constraints that are defined everywhere."""
    nodes = walk([problem.objective.expression, *(side for c in problem.constraints for side in c.args)])
    domains = {node: domain_of(node) for node in nodes}
    restricted: set[Expression] = set()
    for node in nodes:
        if domains[node] or any(arg in restricted for arg in node.args):
            restricted.add(node)
    stated = [*problem.constraints, *(c for domain in domains.values() for c in domain)]
    relaxed = Problem(Minimize(0.0), [c for c in stated if restricted.isdisjoint(c.args)])
    try:
        with warnings.catch_warnings(action="ignore", category=NcmodelWarning), np.errstate(all="ignore"):
            relaxed.solve()
    except NcmodelError:
        return None
    return relaxed.result if relaxed.status in ("infeasible", "locally_infeasible") else None
