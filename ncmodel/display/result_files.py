"""A solve's report as .json, .npz, .csv or .xlsx. A name is written as text, never as a formula or a path."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ncmodel.display.report import Item, Report
from ncmodel.errors import UsageError
from ncmodel.expressions.text import printable
from ncmodel.language import limits
from ncmodel.language.data.numpy_files import write_npz
from ncmodel.language.disk import replacing

_LATER_KINDS = ("slack", "binds", "report", "standard_error")  # their rows follow those of format 1
_SHEET_COLUMNS = 16_384
_SHEET_NAME = 31  # characters, as in Excel


def write(report: Report, path: Path) -> None:
    with replacing(path) as file:
        WRITERS[path.suffix.lower()](report, file)


def _write_json(report: Report, file: BinaryIO) -> None:
    file.write(f"{report.to_json()}\n".encode())


def _write_npz(report: Report, file: BinaryIO) -> None:
    arrays: dict[str, Any] = {_entry_name(item.name): item.array for item in report.items("variable")}
    for kind in ("dual", *_LATER_KINDS):
        arrays |= {f"{kind}/{_entry_name(item.name)}": item.array for item in report.items(kind)}
    write_npz(file, arrays | {f"result/{field}": value for field, value in report.fields.items()})


def _write_csv(report: Report, file: BinaryIO) -> None:
    """The fifth column is there only if some axis has names."""
    width = 4 + any(any(axes) for group in report.labels.values() for axes in group.values())

    def entries(*kinds: str) -> Iterator[tuple[object, ...]]:
        for kind in kinds:
            for item in (part for whole in report.items(kind) for part in whole.real_parts()):
                name, values = _inert(item.name), item.array.ravel().tolist()
                for index, value, label in zip(item.indices(), values, item.names(), strict=True):
                    yield (
                        kind,
                        name,
                        index,
                        int(value) if kind == "binds" else value,
                        label and _inert(label),
                    )[:width]

    stream = io.TextIOWrapper(file, encoding="utf-8", newline="")
    try:
        rows = csv.writer(stream)
        rows.writerow(("kind", "name", "index", "value", "label")[:width])
        rows.writerows(entries("variable", "dual"))
        for field in ("value", "converged", "stationarity", "feasibility", "format"):
            number = report.fields[field]
            rows.writerow(("result", field, "", number * 1 if math.isfinite(number) else "", "")[:width])
        rows.writerows(entries(*_LATER_KINDS))
    finally:
        stream.detach()


def check_sheet_rows(count: int) -> None:
    if count >= limits.SHEET_ROWS:
        raise UsageError(f"A sheet holds {limits.SHEET_ROWS:,} rows, not {count + 1:,}. Use .npz or .csv.")


def _write_xlsx(report: Report, file: BinaryIO) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    variables, reports = list(report.items("variable")), list(report.items("report"))
    limits_met = [(Item(label, c.slack, c.labels), c) for label, c in report.constraints.items()]
    for group in (variables, reports, [item for item, _ in limits_met]):
        check_sheet_rows(sum(item.array.size for item in group))
    book = openpyxl.Workbook(write_only=True)

    def add_sheet(title: str, rows: Iterable[Iterable[object]]) -> None:
        sheet = book.create_sheet(_sheet_name(title, book.sheetnames))
        sheet.freeze_panes = "A2"
        for column in "ABC":
            sheet.column_dimensions[column].width = 18

        def cell(value: object) -> object:
            if isinstance(value, complex):  # the text that IMREAL and its kin read
                value = f"{value.real}{value.imag:+}j"
            if isinstance(value, float) and not math.isfinite(value):
                value = None if math.isnan(value) else str(value)
            if not isinstance(value, str) or not value:
                return None if value == "" else value
            words = WriteOnlyCell(sheet, printable(value))
            words.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
            if _inert(value) != value:
                words.quotePrefix = True  # it stays text when it is edited, too
            return words

        for row in rows:
            sheet.append(list(map(cell, row)))

    errors = report.errors
    add_sheet("result", [("field", "value"), *report.fields.items()])
    columns = [(item, [item.array, *([errors[item.name]] if errors else [])]) for item in variables]
    add_sheet("variables", _long(["value", *["standard error"] * bool(errors)], columns))
    if limits_met:
        columns = [(item, [each.slack, each.binds, each.dual]) for item, each in limits_met]
        add_sheet("constraints", _long(["slack", "binds", "dual"], columns))
    if reports:
        add_sheet("reports", _long(["value"], [(item, [item.array]) for item in reports]))
    matrix_duals = [Item(f"dual {x.name}", *x[1:]) for x in report.items("dual") if x.array.ndim == 2]
    for item in (*variables, *reports, *matrix_duals):
        if item.array.ndim == 2 and item.array.shape[1] < _SHEET_COLUMNS:
            rows, names = item.axis_names()
            corner = item.labels[0].title if item.labels[0] else ""
            body = ([row, *values] for row, values in zip(rows, item.array.tolist(), strict=True))
            add_sheet(item.name, [[corner, *names], *body])
    book.save(file)


def _long(headings: list[str], columns: list[tuple[Item, list[Any]]]) -> Iterator[Iterable[object]]:
    """A row for each entry of each item."""
    yield "name", "index", "label", *headings
    for item, arrays in columns:
        values = (array.ravel().tolist() for array in arrays)
        for index, label, *numbers in zip(item.indices(), item.names(), *values, strict=True):
            yield item.name, int(index) if index.isdigit() else index, label, *numbers


WRITERS: dict[str, Callable[[Report, BinaryIO], None]] = {
    ".npz": _write_npz,
    ".json": _write_json,
    ".csv": _write_csv,
    ".xlsx": _write_xlsx,
}


def _inert(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, also after a semicolon."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", printable(name))


def _entry_name(name: str) -> str:
    """A name must not be a path to whoever unpacks the archive."""
    return re.sub(r"[/\\%]", lambda match: f"%{ord(match[0]):02X}", printable(name))


def _sheet_name(name: str, taken: list[str]) -> str:
    stem = re.sub(r"[][\\/*?:']", "_", printable(name))
    used = {"history", *(other.casefold() for other in taken)}  # Excel keeps the first for itself
    endings = ["", *(f" {k}" for k in range(2, len(used) + 2))]
    names = (stem[: _SHEET_NAME - len(ending)] + ending for ending in endings)
    return next(each for each in names if each.casefold() not in used)
