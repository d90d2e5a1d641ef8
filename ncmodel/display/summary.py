"""A solve's report as text for a terminal."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ncmodel.display.report import Item, Report
from ncmodel.expressions.text import printable
from ncmodel.language.source import terminal_width

WIDTH = 80
MOST_ITEMS = 40  # variables, labels or reports
MOST_ROWS = 30  # of one of them
MOST_NAME = 32


class Summary:
    def __init__(self, report: Report) -> None:
        self.report, self.is_cut = report, False

    def __str__(self) -> str:
        report, errors = self.report, {item.name: item for item in self.report.items("standard_error")}
        sections = {
            "variables": [
                line
                for item in self.first(report.items("variable"))
                for line in self.values(item, errors.get(item.name))
            ],
            "reports": [line for item in self.first(report.items("report")) for line in self.values(item)],
            "constraints": self.constraints(),
            "duals": [  # those that have no row under "constraints"
                line
                for item in self.first(report.items("dual"))
                if self.is_whole(item)
                for line in self.values(item)
            ],
        }
        lines = self.head()
        for title, body in sections.items():
            lines += ["", title, *body] if body else []
        return "\n".join(
            lines + ["", "Some values are left out; --out or --json gives them all."] * self.is_cut
        )

    def head(self) -> list[str]:
        fields = self.report.fields
        label = f" ({printable(fields['objective_label'])})" if "objective_label" in fields else ""
        lines = [
            f"status        {fields['status']}",
            f"objective     {fields['value']:.10g}{label}",
            "solver        {solver} ({engine}), {iterations} iterations in {solve_time:.2f} s".format_map(
                fields
            ),
        ]
        for name, residual, tolerance in (
            ("stationarity", fields["stationarity"], fields["tol"]),
            ("feasibility", fields["feasibility"], fields["feas_tol"]),
            ("max residual", fields["max_residual"], fields["max_tol"]),
        ):
            if math.isfinite(residual) and (residual or tolerance > 0):
                lines.append(f"{name:<14}{residual:.2e}" + f" (tolerance {tolerance:.2e})" * (tolerance > 0))
        return lines + (
            ["", *textwrap.wrap(printable(fields["message"]), WIDTH)] if fields["message"] else []
        )

    def first(self, items: Iterable[Any], most: int = MOST_ITEMS) -> list[Any]:
        shown = list(itertools.islice(items, most + 1))
        self.is_cut |= len(shown) > most
        return shown[:most]

    def is_whole(self, dual: Item) -> bool:
        """Whether a dual is shown as an array: a matrix inequality's, or one with no slack beside it."""
        if not self.report.constraints:
            return True
        found = self.report.constraints.get(dual.name)
        return found is not None and found.slack.shape != dual.array.shape

    def values(self, item: Item, errors: Item | None = None) -> list[str]:
        name, array = printable(item.name), item.array
        if not array.ndim:
            return [f"  {name} = {_number(array[()])}" + (f" +/- {errors.array[()]:.3g}" if errors else "")]
        if not item.is_labelled and errors is None:
            return [self.bare(name, array)]
        head = f"  {name}" + (f", by {printable(item.title)}" if item.title else "")
        if array.ndim == 2 and errors is None and array.shape[1] < WIDTH // 4:
            rows, columns = item.axis_names()
            body = [
                [row, *map(_number, line)]
                for row, line in self.first(zip(rows, array, strict=True), MOST_ROWS)
            ]
            if max(map(len, grid := _aligned([["", *columns], *body], "    "))) <= WIDTH:
                return [head, *grid]
        names = item.names() if item.is_labelled else item.indices()
        body = [
            [entry, _number(array.flat[k]), *([f"+/- {errors.array.flat[k]:.3g}"] if errors else [])]
            for k, entry in enumerate(self.first(names, MOST_ROWS))
        ]
        return [head, *_aligned(body, "    "), *["    ..."] * (array.size > MOST_ROWS)]

    def bare(self, name: str, array: np.ndarray) -> str:
        head, edge = f"  {name} = ", 12 if array.ndim == 1 else 3
        self.is_cut |= array.size > 50 and max(array.shape) > 2 * edge
        style: Any = {"float_kind": _number, "complex_kind": _number}
        return head + np.array2string(
            array, WIDTH, None, None, ", ", head[:20], formatter=style, threshold=50, edgeitems=edge
        )

    def constraints(self) -> list[str]:
        """A row for each entry. Of many entries, or of several with no names, only those that bind."""
        fields = self.report.fields
        rows = [["", "slack", "binds", "dual"]]
        for label, found in self.first(self.report.constraints.items()):
            item, count = Item(label, found.slack, found.labels), found.slack.size

            def row(name: str, k: int) -> list[str]:
                slack, dual, binds = found.slack.flat[k], found.dual.flat[k], found.binds.flat[k]
                is_met = binds and (fields["converged"] or slack >= -fields["feas_tol"])
                verdict = "yes" if is_met else "broken" if binds else "no"
                return [
                    name,
                    "0" if is_met else _number(slack),
                    verdict,
                    "" if np.isnan(dual) else _number(dual),
                ]

            if not found.slack.ndim:
                rows.append(row(label, 0))
                continue
            rows.append([label, "", f"{found.binds.sum()} of {count}", ""])
            entries = enumerate(item.names() if item.is_labelled else item.indices())
            if count > (MOST_ROWS if item.is_labelled else MOST_ROWS // 5):
                self.is_cut = True
                most = MOST_ROWS if item.is_labelled else MOST_ROWS // 5
                binding = itertools.islice((entry for entry in entries if found.binds.flat[entry[0]]), most)
                rows += [*(row(f"  {name}", k) for k, name in binding), ["  ...", "", "", ""]]
            else:
                rows += [row(f"  {name}", k) for k, name in entries]
        return _aligned(rows, "  ") if rows[1:] else []


def _number(value: Any) -> str:
    return f"{value + 0.0:.6g}"


def _aligned(rows: Sequence[Sequence[str]], indent: str) -> list[str]:
    """The first column to the left, and the others to the right."""
    cells = [[_short(printable(cell)) for cell in row] for row in rows]
    widths = [max(map(terminal_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for first, *others in cells:
        padded = (
            " " * (width - terminal_width(cell)) + cell
            for cell, width in zip(others, widths[1:], strict=True)
        )
        lines.append(
            (indent + "  ".join([first + " " * (widths[0] - terminal_width(first)), *padded])).rstrip()
        )
    return lines


def _short(name: str) -> str:
    return name if len(name) <= MOST_NAME else f"{name[: MOST_NAME - 13]}...{name[-10:]}"
