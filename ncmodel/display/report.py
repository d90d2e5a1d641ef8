"""What a solve found: as a summary to read, as JSON, and as a result file."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ncmodel.arrays import Array
from ncmodel.expressions.text import printable
from ncmodel.language.data.numpy_files import RESULT_FORMAT, write_npz
from ncmodel.language.disk import replacing

if TYPE_CHECKING:
    from ncmodel.problem import Problem

_DENSE_ENTRIES = 1_000_000  # a larger answer that was found as factors is reported as factors


class Report:
    def __init__(self, problem: Problem) -> None:
        result = problem.result
        assert result is not None
        self.fields: dict[str, Any] = {"format": RESULT_FORMAT}
        for field in (
            "status", "converged", "message", "value", "solver", "stationarity", "feasibility",
            "max_residual", "tol", "feas_tol", "max_tol", "iterations", "solve_time", "engine",
        ):  # fmt: skip
            self.fields[field] = getattr(result, field)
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

    @property
    def has_point(self) -> bool:
        return all(value is not None for value in self.variables.values())

    def to_json(self) -> str:
        """Strict JSON: null stands for a number that is not finite."""
        everything = self.fields | {"variables": self.variables, "duals": self.duals}
        return json.dumps(_plain(everything), allow_nan=False)

    def summary(self) -> str:
        fields = self.fields
        lines = [
            f"status        {fields['status']}",
            f"objective     {fields['value']:.10g}",
            "solver        {solver} ({engine}), {iterations} iterations in {solve_time:.2f} s".format_map(
                fields
            ),
        ]
        for label, residual, tolerance in (
            ("stationarity", fields["stationarity"], fields["tol"]),
            ("feasibility", fields["feasibility"], fields["feas_tol"]),
            ("max residual", fields["max_residual"], fields["max_tol"]),
        ):
            if math.isfinite(residual) and (residual or tolerance > 0):
                lines.append(f"{label:<14}{residual:.2e}" + f" (tolerance {tolerance:.2e})" * (tolerance > 0))
        if fields["message"]:
            lines += ["", *textwrap.wrap(printable(fields["message"]), 80)]
        is_cut = False
        for title, group in (("variables", self.variables), ("duals", self.duals)):
            shown = list(itertools.islice(_arrays(group), 41))
            lines += ["", title] if shown else []
            for name, array in shown[:40]:
                head = f"  {printable(name)} = "
                edge = {0: 1, 1: 12}.get(array.ndim, 3)
                is_cut |= len(shown) > 40 or (array.size > 50 and max(array.shape) > 2 * edge)
                style: Any = {"float_kind": lambda number: f"{number + 0.0:.6g}"}
                indent = head[:20]
                lines.append(
                    head
                    + np.array2string(
                        array, 80, None, None, ", ", indent, formatter=style, threshold=50, edgeitems=edge
                    )
                )
        return "\n".join(
            [*lines, *(["", "Some values are left out; --out or --json gives them all."] * is_cut)]
        )

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            WRITERS[path.suffix.lower()](self, file)

    def _write_json(self, file: BinaryIO) -> None:
        file.write(f"{self.to_json()}\n".encode())

    def _write_npz(self, file: BinaryIO) -> None:
        arrays = {_entry_name(name): array for name, array in _arrays(self.variables)}
        arrays |= {f"dual/{_entry_name(name)}": array for name, array in _arrays(self.duals)}
        write_npz(file, arrays | {f"result/{field}": value for field, value in self.fields.items()})

    def _write_csv(self, file: BinaryIO) -> None:
        stream = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            rows = csv.writer(stream)
            rows.writerow(("kind", "name", "index", "value"))
            for kind, group in (("variable", self.variables), ("dual", self.duals)):
                for name, array in _arrays(group):
                    cell, entries = _inert(name), np.ndenumerate(array)
                    rows.writerows((kind, cell, " ".join(map(str, at)), float(v)) for at, v in entries)
            for field in ("value", "converged", "stationarity", "feasibility", "format"):
                number = self.fields[field]
                rows.writerow(("result", field, "", number * 1 if math.isfinite(number) else ""))
        finally:
            stream.detach()


WRITERS = {".npz": Report._write_npz, ".json": Report._write_json, ".csv": Report._write_csv}


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, (np.ndarray, np.generic)):
        return item.tolist() if np.isfinite(item).all() else _plain(item.tolist())
    if isinstance(item, list):
        return [_plain(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _arrays(group: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    """Factors come apart, and a label's several duals are stacked where their shapes allow."""
    for name, value in group.items():
        if isinstance(value, dict):
            yield from _arrays({f"{name}.{key}": part for key, part in value.items()})
        elif (
            isinstance(value, list) and len({None if v is None else np.shape(v) for v in value} | {None}) != 2
        ):
            yield from _arrays({f"{name}[{k}]": part for k, part in enumerate(value)})
        elif value is not None:
            yield name, np.asarray(value, float)


def _inert(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, also after a semicolon."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", printable(name))


def _entry_name(name: str) -> str:
    """A name must not be a path to whoever unpacks the archive."""
    return re.sub(r"[/\\%]", lambda match: f"%{ord(match[0]):02X}", printable(name))
