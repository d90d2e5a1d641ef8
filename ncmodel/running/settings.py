"""The arguments of a solve, checked before any work."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from ncmodel.compiler.dispatch import ENGINES, known_name
from ncmodel.errors import SolverError
from ncmodel.solvers.driver import Progress
from ncmodel.solvers.state import Tolerances
from ncmodel.solvers.tolerances import TOLERANCES


@dataclass(frozen=True)
class Settings:
    tol: float | None = None
    feas_tol: float | None = None
    max_tol: float | None = None
    max_iters: int | None = None
    time_limit: float | None = None
    starts: int = 1
    seed: int = 0
    executor: Any = None
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Progress], object] | None = None
    engine: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in TOLERANCES:
            self.require(name, Real, "a positive number", lambda value: 0 < value < math.inf)
        self.require("time_limit", Real, "a number of seconds", lambda value: value >= 0)
        for name in ("max_iters", "starts"):
            self.require(name, Real, "a positive whole number", lambda value: value >= 1 and value % 1 == 0)
        self.require("seed", Integral, "a whole number >= 0", lambda value: value >= 0)
        if self.engine is not None:
            object.__setattr__(self, "engine", known_name("engine", self.engine, ENGINES))
        if self.callback is not None and not callable(self.callback):
            raise SolverError("callback must be a function of one argument, the progress.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise SolverError("executor must be a concurrent.futures executor or a Dask client.")
        if self.executor is not None and self.callback is not None and self.starts > 1:
            raise SolverError("A callback cannot follow starts that run on an executor: drop one of the two.")

    def require(self, name: str, kind: type, meaning: str, holds: Callable[[Any], bool]) -> None:
        value = getattr(self, name)
        if value is None and name not in ("starts", "seed"):
            return
        if isinstance(value, bool) or not isinstance(value, kind) or not holds(value):
            raise SolverError(f"{name} must be {meaning}, not {value!r}.")

    def tolerances(self) -> Tolerances:
        given = {name: float(value) for name in TOLERANCES if (value := getattr(self, name)) is not None}
        return Tolerances(**given, automatic=frozenset(TOLERANCES) - given.keys())


NAMES = tuple(each.name for each in fields(Settings) if each.name != "options")
