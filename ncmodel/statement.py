"""A problem as the user states it: an objective and constraints, with their labels and options."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

from ncmodel.errors import ShapeError, UsageError
from ncmodel.expressions.calls import as_operand
from ncmodel.expressions.constraints import Constraint, as_constraints, declared_constraints
from ncmodel.expressions.data import refuse_cvxpy
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.graph import walk
from ncmodel.expressions.latex import display, problem_latex
from ncmodel.expressions.leaves import Named, Parameter, Variable
from ncmodel.expressions.realness import as_real
from ncmodel.expressions.text import text
from ncmodel.spellings import OBJECTIVE, explains

LeafT = TypeVar("LeafT", bound=Named)


@explains(OBJECTIVE)
class Objective:
    sense: ClassVar[str]
    sign: ClassVar[float]

    def __init__(self, expression: Any) -> None:
        node = as_operand(expression)
        if node.size != 1:
            raise ShapeError(
                f"The objective must be a scalar, but {text(node)} has shape {node.shape}; use sum.",
                node,
            )
        node = as_real(node, "The objective")
        self.expression = node.reshape(()) if node.shape else node

    @property
    def value(self) -> Any:
        return self.expression.value

    def __repr__(self) -> str:
        return f"{self.sense} {self.expression}"


class Minimize(Objective):
    sense, sign = "minimize", 1.0


class Maximize(Objective):
    sense, sign = "maximize", -1.0


minimize, maximize = Minimize, Maximize


class Statement:
    def __init__(self, objective: Objective, constraints: Any = ()) -> None:
        if not isinstance(objective, Objective):
            refuse_cvxpy(objective)
            raise UsageError("A problem's objective is minimize(expression) or maximize(expression).")
        self.objective = objective
        self.constraints: list[Constraint] = as_constraints(constraints)
        self.constraint_dict: dict[str, Constraint | list[Constraint]] = {}
        self.options: dict[str, Any] = {}
        self.objective_label: str | None = None
        self.reports: dict[str, Expression] = {}  # whose values the summary and the result files show

    def variables(self) -> list[Variable]:
        return self._leaves(Variable)

    def parameters(self) -> list[Parameter]:
        return self._leaves(Parameter)

    @property
    def var_dict(self) -> dict[str, Variable]:
        return by_name(self.variables())

    @property
    def param_dict(self) -> dict[str, Parameter]:
        return by_name(self.parameters())

    def _leaves(self, kind: type[LeafT]) -> list[LeafT]:
        nodes = walk([self.objective.expression, *(side for c in self.constraints for side in c.args)])
        bounds = [end for v in nodes if isinstance(v, Variable) for end in v.bounds or () if end is not None]
        found = {node for node in (*nodes, *walk(bounds)) if isinstance(node, kind)}
        return sorted(found, key=lambda leaf: leaf.serial)

    def __str__(self) -> str:
        lines = [repr(self.objective), *["subject to"] * bool(self.constraints)]
        lines += [f"  {constraint}" for constraint in self.constraints[:50]]
        return "\n".join(
            lines + [f"  ... and {len(self.constraints) - 50} more"] * (len(self.constraints) > 50)
        )

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        declared = [c for variable in self.variables() for c in declared_constraints(variable)]
        return display(problem_latex(self.objective, [*self.constraints, *declared]))


def by_name(leaves: Sequence[LeafT]) -> dict[str, LeafT]:
    """A name that repeats gets a number: x, x_2."""
    named: dict[str, LeafT] = {}
    taken, repeats = {leaf.name for leaf in leaves}, dict[str, int]()
    for leaf in leaves:
        name = leaf.name
        while name in named or (name != leaf.name and name in taken):
            repeats[leaf.name] = repeats.get(leaf.name, 1) + 1
            name = f"{leaf.name}_{repeats[leaf.name]}"
        named[name] = leaf
    return named
