"""What a solve found, with its names: the one record behind the summary and every result file."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.expressions.axes import AxisLabels, labels_along
from ncmodel.expressions.data import dense, is_complex
from ncmodel.language.data.numpy_files import RESULT_FORMAT

if TYPE_CHECKING:
    from ncmodel.problem import Problem

_DENSE_ENTRIES = 1_000_000  # a larger answer that was found as factors is reported as factors


class Item(NamedTuple):
    """An array, with labels or None for each of its axes."""

    name: str
    array: Array
    labels: Sequence[AxisLabels | None]

    @property
    def is_labelled(self) -> bool:
        return any(self.labels)

    @property
    def title(self) -> str:
        return ", ".join(axis.title for axis in self.labels if axis and axis.title)

    def real_parts(self) -> list[Item]:
        """Itself, or z.real and z.imag."""
        if not is_complex(self.array):
            return [self]
        return [
            Item(f"{self.name}.{part}", getattr(self.array, part), self.labels) for part in ("real", "imag")
        ]

    def indices(self) -> Iterator[str]:
        """Of each entry, row by row: "0 1"."""
        return (" ".join(map(str, at)) for at in np.ndindex(self.array.shape))

    def axis_names(self) -> list[Sequence[str]]:
        """Positions stand in for missing names."""
        axes = zip(self.labels, self.array.shape, strict=True)
        return [axis.names if axis else list(map(str, range(size))) for axis, size in axes]

    def names(self) -> Iterator[str]:
        """Of each entry, row by row: "Seattle, Chicago"; empty where no axis has names."""
        if not self.is_labelled:
            return itertools.repeat("", self.array.size)
        return map(", ".join, itertools.product(*self.axis_names()))


class Report:
    def __init__(self, problem: Problem, errors: Mapping[str, Array] | None = None) -> None:
        result = problem.result
        assert result is not None
        self.fields: dict[str, Any] = {"format": RESULT_FORMAT}
        for field in (
            "status", "converged", "message", "value", "solver", "stationarity", "feasibility",
            "max_residual", "tol", "feas_tol", "max_tol", "iterations", "solve_time", "engine",
        ):  # fmt: skip
            self.fields[field] = getattr(result, field)
        if problem.objective_label is not None:
            self.fields["objective_label"] = problem.objective_label
        self.variables: dict[str, Any] = {}
        for name, variable in problem.var_dict.items():
            factors = variable.factors if variable.size > _DENSE_ENTRIES else None
            self.variables[name] = (
                dict(zip(("U", "s", "Vt"), factors, strict=True)) if factors else variable.value
            )
        self.duals: dict[str, Any] = {
            label: [c.dual_value for c in entry] if isinstance(entry, list) else entry.dual_value
            for label, entry in problem.constraint_dict.items()
        }
        self.errors = dict(errors or {})
        # A matrix that is held as factors must not be multiplied out for a slack or a report.
        can_evaluate = self.has_point and not any(isinstance(v, dict) for v in self.variables.values())
        self.constraints = {label: problem.constraint_report(label) for label in self.duals if can_evaluate}
        self.reports = {
            name: None if not self.has_point or (value := node.value) is None else dense(value)
            for name, node in problem.reports.items()
        }
        self.labels: dict[str, dict[str, Sequence[AxisLabels | None]]] = {
            "variables": {name: labels_along(variable) for name, variable in problem.var_dict.items()},
            "constraints": {label: each.labels for label, each in self.constraints.items()},
            "reports": {name: labels_along(node) for name, node in problem.reports.items()},
        }

    @property
    def has_point(self) -> bool:
        return all(value is not None for value in self.variables.values())

    def items(self, kind: str) -> Iterator[Item]:
        """The arrays of one kind of row in a CSV file."""
        group, values = {
            "variable": ("variables", self.variables),
            "dual": ("constraints", self.duals),
            "slack": ("constraints", {label: each.slack for label, each in self.constraints.items()}),
            "binds": ("constraints", {label: each.binds for label, each in self.constraints.items()}),
            "report": ("reports", self.reports),
            "standard_error": ("variables", self.errors),
        }[kind]
        for name, array in _arrays(values):
            labels = self.labels[group].get(name, ())
            fits = len(labels) == array.ndim and all(
                axis is None or len(axis.keys) == size for axis, size in zip(labels, array.shape, strict=True)
            )
            yield Item(name, array, labels if fits else (None,) * array.ndim)

    def to_json(self) -> str:
        """Strict JSON: null stands for a number that is not finite."""
        names = {
            group: {
                name: [axis and axis.names for axis in axes] for name, axes in labels.items() if any(axes)
            }
            for group, labels in self.labels.items()
        }
        everything = self.fields | {
            "variables": self.variables,
            "duals": self.duals,
            "slacks": {label: each.slack for label, each in self.constraints.items()},
            "binds": {label: each.binds for label, each in self.constraints.items()},
            "reports": self.reports,
            "names": names,
        }
        return json.dumps(
            _plain(everything | ({"standard_errors": self.errors} if self.errors else {})), allow_nan=False
        )


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if is_complex(item):
        return _plain({"real": item.real, "imag": item.imag})
    if isinstance(item, (np.ndarray, np.generic)):
        return item.tolist() if np.isfinite(item).all() else _plain(item.tolist())
    if isinstance(item, list):
        return [_plain(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _arrays(group: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    """Factors come apart, and a label's several duals are stacked where their shapes allow."""
    for name, value in group.items():
        if isinstance(value, dict):
            yield from _arrays({f"{name}.{key}": part for key, part in value.items()})
        elif isinstance(value, list) and (
            any(isinstance(v, list) for v in value)  # of cones
            or len({None if v is None else np.shape(v) for v in value} | {None}) != 2
        ):
            yield from _arrays({f"{name}[{k}]": part for k, part in enumerate(value)})
        elif value is not None:
            yield name, np.asarray(value, complex if np.iscomplexobj(value) else float)
