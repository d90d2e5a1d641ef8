"""The options of the thesis's methods, and the values that they may take."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ncmodel.errors import SolverError


class Option(NamedTuple):
    """A number strictly above `low`, and below `high` or, if `closed`, equal to it."""

    meaning: str
    low: float = 0.0
    high: float = math.inf
    closed: bool = False

    def check(self, name: str, value: Any) -> float:
        if isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
            if self.low < number < self.high or (self.closed and math.isclose(number, self.high)):
                return number
        allowed = f"a finite number above {self.low:g}"
        if self.high < math.inf:
            allowed += f" and {'at most' if self.closed else 'below'} {self.high:g}"
        shown = f"{value:g}" if isinstance(value, Real) else f"a {type(value).__name__}"
        raise SolverError(f"The option {name} must be {allowed}, not {shown}. It is {self.meaning}.")


class Flag(NamedTuple):
    meaning: str

    def check(self, name: str, value: Any) -> bool:
        if not isinstance(value, (bool, np.bool_)):
            raise SolverError(f"The option {name} must be True or False. It is {self.meaning}.")
        return bool(value)


@dataclass(frozen=True)
class Settings:
    """What the user chose. None leaves the choice to the method."""

    step: float | None = None
    lam: float | None = None
    sigma: float | None = None
    theta: float | None = None
    tau: float | None = None
    penalty: float | None = None
    directional: float | None = None
    grow: bool = True
    tables: bool = False


def read_settings(options: Mapping[str, Option | Flag], given: Mapping[str, Any]) -> Settings:
    for name in given.keys() - options.keys():
        raise SolverError(f"The method has no option {name!r}. It has {', '.join(options)}.")
    checked: dict[str, Any] = {
        name: options[name].check(name, value) for name, value in given.items() if value is not None
    }
    return Settings(**checked)


def convex_step(lam: float, m: float) -> float:
    """`lam`, if it makes every prox subproblem strongly convex."""
    if lam * m >= 1:
        raise SolverError(f"The option lam must be below 1/m = {1 / m:g} for this method, not {lam:g}.")
    return lam
