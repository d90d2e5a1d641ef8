"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ncmodel.arrays import Array


@dataclass(eq=False, repr=False)
class Result:
    """One solve, or the best of several starts. Residuals and tolerances are in the user's units."""

    status: str
    message: str
    solver: str
    variant: str
    value: float
    stationarity: float
    feasibility: float
    max_residual: float
    tol: float
    feas_tol: float
    max_tol: float
    iterations: int
    gradient_calls: int
    prox_calls: int
    compile_time: float
    solve_time: float
    history: dict[str, Array]
    point: dict[str, Any] = field(default_factory=dict)  # by variable name; low-rank answers stay factored
    start: int = 0  # which start this is; 0 is the user's
    hits: int = 1  # how many starts ended at this answer
    runs: list[Result] = field(default_factory=list)  # one for each start, best first
    distinct: list[Result] = field(default_factory=list)  # the best run at each distinct converged answer
    engine: str = ""  # the algorithm that took the last step; `solver` names the method that it serves

    @property
    def converged(self) -> bool:
        return self.status in ("optimal", "stationary")

    def plot(self, *others: Result, labels: Any = None, path: Any = None) -> Any:
        """A Matplotlib figure of residuals and objective, for this result and any others."""
        from ncmodel.display.plot import plot_results

        return plot_results([self, *others], labels, path)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.8g}, solver={self.solver!r}, "
            f"engine={self.engine!r}, "
            f"stationarity={self.stationarity:.3g}, feasibility={self.feasibility:.3g}, "
            f"iterations={self.iterations})"
        )

    def _repr_html_(self) -> str:
        from ncmodel.display.html import result_html

        return result_html(self)
