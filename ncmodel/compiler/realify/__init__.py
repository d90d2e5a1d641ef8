"""Step 0: from a model with complex numbers to an equal one with none. Each constraint keeps its place."""

from __future__ import annotations

from collections.abc import Sequence

from ncmodel.compiler.model.records import listed
from ncmodel.compiler.realify.data import Data
from ncmodel.compiler.realify.rewriter import Rewriter
from ncmodel.compiler.realify.variables import Embedded, Folded, Imaginary, Interleaved
from ncmodel.expressions.constraints import Constraint
from ncmodel.expressions.expression import Expression
from ncmodel.expressions.text import printable, text

STORED_AS = {
    Interleaved: "its real and imaginary parts",
    Imaginary: "its imaginary part",
    Folded: "the sum of its symmetric real part and its skew imaginary part",
    Embedded: "[[X, -Y], [Y, X]], with real part X and imaginary part Y",
}


class RealModel:
    def __init__(self, objective: Expression, sign: float, constraints: Sequence[Constraint]) -> None:
        rewriter = Rewriter(objective, sign, constraints)
        self.objective = rewriter.real(objective)
        self.constraints = [rewriter.constraint(constraint) for constraint in constraints]
        self.stand_ins = list(rewriter.stand_ins.values())
        self.data = [
            split for split in rewriter.splits.values() if isinstance(split, Data) and split.followers
        ]
        self.rewritten = [c for c in rewriter.twins if c.lhs.complex_valued or c.rhs.complex_valued]

    def refresh(self) -> None:
        """Take up the values that the user's complex variables and parameters have now."""
        for variable in self.stand_ins:
            variable.refresh()
        for data in self.data:
            data.refresh()

    def steps(self) -> list[str]:
        steps = ["Made the model real. The certificate is for the real and imaginary parts together."]
        for kind, words in STORED_AS.items():
            if names := [printable(variable.name) for variable in self.stand_ins if type(variable) is kind]:
                steps.append(f"Wrote {'each of ' * (len(names) > 1)}{listed(names)} as {words}.")
        for semidefinite, words in ((False, "an equation for each part"), (True, "[[X, -Y], [Y, X]]")):
            if alike := [c for c in self.rewritten if c.is_semidefinite == semidefinite]:
                names = [text(c, 60) if k < 6 else "" for k, c in enumerate(alike)]
                steps.append(f"Stated {listed(names)} by {words}.")
        return steps
