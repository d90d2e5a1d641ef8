"""The cells under a header, from any format. A column that is not plain numbers is read when it is used."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.cells import PERCENT, is_missing, number
from ncmodel.language.data.layout import Layout
from ncmodel.language.data.records import NO_SEPARATOR
from ncmodel.language.wording import quoted

TRUTHS = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
GAP_ADVICE = 'Fill it in, leave its row out, or use read(..., gaps="drop") or gaps=0.'


def is_gap(cell: str) -> bool:
    return not cell or is_missing(cell)


def check_cell_count(count: int, file: str) -> None:
    if 8 * count > limits.DATA_BYTES:
        raise DataError(f"{file} has more cells than the limit of {limits.DATA_BYTES // 8:,}.")


class Grid(ABC):
    """`values` has NaN for each cell that is no number, in the columns that have been read."""

    values: Array
    is_matrix = False  # even with one column

    def __init__(self, file: str, layout: Layout) -> None:
        self.file, self.layout = file, layout
        self.names = [] if layout.header is None else layout.header.names
        self.unread: set[int] = set()
        self.faulty: set[int] = set()  # the columns with a NaN
        self.infinities: list[str] = []  # the first of each column; they are faults unless they are bounds
        self.barred: dict[int, str] = {}  # rows that may not be used, and why
        self._units: dict[int, str] = {}  # of each column's first number that has one
        self._texts: dict[int, list[str]] = {}

    @abstractmethod
    def pieces(self, columns: list[int]) -> Iterator[list[list[str]]]:
        """The cells of each of these columns, some rows at a time."""

    @abstractmethod
    def row(self, i: int) -> tuple[str, list[str]]:
        """Where a row is, such as "line 7", and its cells."""

    def texts(self, j: int) -> list[str]:
        if j not in self._texts:
            self._texts[j] = [cell for (cells,) in self.pieces([j]) for cell in cells]
        return self._texts[j]

    def read(self, columns: Iterable[int]) -> None:
        wanted = sorted(self.unread.intersection(columns))
        units: dict[int, list[str]] = {j: [] for j in wanted}
        start = 0
        for piece in self.pieces(wanted) if wanted else ():
            for j, cells in zip(wanted, piece, strict=True):
                readings = self._readings(cells, j)
                self.values[start : start + len(cells), j] = [readings[id(cell)][0] for cell in cells]
                units[j] += [readings[id(cell)][1] for cell in cells]
            start += len(piece[0])
        for j in wanted:
            self._keep_one_unit(j, units[j])
            self.note_read(j)

    def bar(self, i: int, reason: str) -> None:
        self.barred[i] = reason
        self.values[i] = math.nan
        self.faulty |= set(range(self.layout.width)) - self.unread

    def note_read(self, j: int) -> None:
        self.unread.discard(j)
        self.values[list(self.barred), j] = math.nan
        if np.isnan(self.values[:, j]).any():
            self.faulty.add(j)
        if (infinite := np.flatnonzero(np.isinf(self.values[:, j]))).size:
            self.infinities.append(self.place(int(infinite[0]), j))

    def _readings(self, cells: list[str], j: int) -> dict[int, tuple[float, str]]:
        """The value and the unit of each cell, by its id: a stored number may equal a text."""
        layout, spellings = self.layout, {(type(cell), cell): cell for cell in cells}
        if layout.marks[j] is None:
            numbers = filter(None, map(number, spellings.values()))
            layout.marks[j] = next((value.mark for value in numbers if value.mark), None)
        readings = {key: self._reading(cell, j) for key, cell in spellings.items()}
        return {id(cell): readings[type(cell), cell] for cell in cells}

    def _reading(self, cell: str, j: int) -> tuple[float, str]:
        layout, mark = self.layout, self.layout.marks[j]
        if mark == "." and "_" not in cell:
            try:
                if math.isfinite(plain := float(cell)):
                    return plain, ""
            except ValueError:
                pass
        # In a column of nothing else, the first True would have been taken for its name.
        if cell in TRUTHS and j not in layout.numeric and not TRUTHS.keys() & self.names[j : j + 1]:
            return TRUTHS[cell], ""
        if (value := number(cell)) is None:
            return math.nan, ""
        if mark is None and (value.with_point == value.with_comma or layout.point_is_decimal and "." in cell):
            mark = "."
        reading = None if mark is None else value.with_point if mark == "." else value.with_comma
        return math.nan if reading is None else reading, value.unit

    def _keep_one_unit(self, j: int, units: list[str]) -> None:
        """Dollars among euros are faults, and so is the rarer of 5 and 5%. Zero fits any unit."""
        if not (first := next(filter(None, units), "")):
            return
        column, given = self.values[:, j], np.array(units)
        is_counted = np.isfinite(column) & (column != 0)
        is_mostly_plain = (is_counted & (given == "")).sum() > (is_counted & (given == first)).sum()
        unit = self._units[j] = "" if first == PERCENT and is_mostly_plain else first
        column[is_counted & (given != unit) & ((given != "") | (unit == PERCENT))] = math.nan

    def place(self, i: int, j: int) -> str:
        name = f" ({quoted(self.names[j])})" if j < len(self.names) and self.names[j] else ""
        return f"{self.file}, {self.row(i)[0]}, column {self.column(j)}{name}"

    def column(self, j: int) -> str:
        return str(j + 1)

    def fault(self, i: int, j: int) -> str:
        """Why the cell is no number."""
        if i in self.barred:
            return self.barred[i]
        layout, cell = self.layout, self.row(i)[1][j]
        value, mark = number(cell), layout.marks[j]
        if not cell:
            fault = self.why_empty(i, j)
        elif value is None and is_missing(cell):
            fault = f"{quoted(cell)} is a missing value. {GAP_ADVICE}"
        elif value is None and (j in layout.numeric or layout.separator == NO_SEPARATOR):
            fault = f"{quoted(cell)} is not a number. Write it with no unit or other text."
        elif value is None:
            fault = (
                f"{quoted(cell)} is not a number. Use only the other columns, by name or as in [:, 1:], "
                f'or compare this one, as in == "{quoted(cell)[1:-1]}".'
            )
        elif not math.isnan(self._reading(cell, j)[0]):
            others = f"are in {quoted(self._units[j])}" if self._units[j] else "have no unit"
            fault = f"{quoted(cell)} does not fit the column, whose other numbers {others}. Use one unit."
        elif mark is None:
            fault = (
                f"{quoted(cell)} is ambiguous: {value.with_point:g} or {value.with_comma:g}? Name the "
                'decimal mark with read(..., decimal=".") or decimal=",".'
            )
        else:
            fault = f"{quoted(cell)} does not fit the column's decimal mark, '{mark}'. Use one mark."
        if layout.header is None and i == 0:
            fault += " If this line is the header, use read(..., header=True)."
        return f"{self.place(i, j)}: {fault}"

    def why_empty(self, i: int, j: int) -> str:
        return f"the cell is empty. {GAP_ADVICE}"
