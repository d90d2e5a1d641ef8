"""What to do when the quasi-Newton steps are slow."""

from __future__ import annotations

from ncmodel.solvers.fast.subproblem import Subproblem


class Escalation:
    def __init__(self, sub: Subproblem, second_order: bool) -> None:
        self.sub, self.second_order = sub, second_order

    def is_due(self) -> bool:
        return False

    def escalate(self) -> bool:
        return False

    def solves_quickly(self) -> bool:
        return False
