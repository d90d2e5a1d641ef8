"""A table as a model sees it. A cell that is no number is an error only once the model computes with it."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import DataError
from ncmodel.expressions.axes import Axes, AxisLabels, Deferred
from ncmodel.language.data.cells import complex_number, folded, is_name
from ncmodel.language.data.grid import Grid, is_gap
from ncmodel.language.data.layout import TableOptions
from ncmodel.language.data.totals import total_column, total_rows
from ncmodel.language.disk import decode
from ncmodel.language.wording import choices, quoted, warn

_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850")
_CODE_PAGES_OF_ASIA = ("gbk", "cp932", "cp949", "cp950")
_NUMBERED_KEY = re.compile(r"|(.* )?(id|no\.?|number|year|period|week|day|hour|node|bus)")
_KEY_COLUMNS = 5  # the rows' names are looked for in this many columns of text


class Cells:
    """Cells of a table, not all of them numbers. They can be indexed further, compared, and used as keys."""

    def __init__(self, table: Table, places: Array) -> None:
        self.table, self.places = table, places  # row * width + column, in the table's grid
        self.shape: Shape = places.shape

    def __getitem__(self, key: Any) -> Array | Cells:
        places = np.asarray(self.places[key])
        values = np.asarray(self.table.grid.values.take(places))
        return Cells(self.table, places) if np.isnan(values).any() else values

    @property
    def T(self) -> Cells:
        return Cells(self.table, self.places.T)

    @cached_property
    def _columns(self) -> list[int]:
        return list(np.unique(self.places % self.table.grid.layout.width).tolist())

    @property
    def is_text(self) -> bool:
        """As opposed to numbers with a gap or a slip among them."""
        return not self.shape or set(self._columns).isdisjoint(self.table.grid.layout.numeric)

    @property
    def title(self) -> str:
        names = self.table.names
        return names[self._columns[0]] if len(self._columns) == 1 and self._columns[0] < len(names) else ""

    def texts(self) -> list[str]:
        """Row by row."""
        grid = self.table.grid
        rows, columns = (part.tolist() for part in np.divmod(self.places.ravel(), grid.layout.width))
        texts = {j: grid.texts(j) for j in set(columns)}
        return [texts[j][i] for i, j in zip(rows, columns, strict=True)]

    def place(self, k: int) -> str:
        return self.table.grid.place(*divmod(int(self.places.flat[k]), self.table.grid.layout.width))

    def fault(self) -> DataError:
        """For a row of totals, or else for the first cell that is no number."""
        grid = self.table.grid
        rows, columns = np.divmod(self.places.ravel(), grid.layout.width)
        first = np.argmax(np.isnan(grid.values[rows, columns]) * (1 + np.isin(rows, list(grid.barred))))
        return DataError(grid.fault(int(rows[first]), int(columns[first])))

    def numbers(self) -> Array:
        """It raises unless the cells that are no real numbers are all complex ones."""
        grid = self.table.grid
        rows, columns = np.divmod(self.places.ravel(), grid.layout.width)
        if np.isin(rows, list(grid.barred)).any():
            raise self.fault()
        values = grid.values[rows, columns].astype(complex)
        for k in np.flatnonzero(np.isnan(values)):
            i, j = int(rows[k]), int(columns[k])
            if (value := complex_number(grid.texts(j)[i])) is None:
                raise DataError(grid.fault(i, j))
            values[k] = value
        return values.reshape(self.shape)


class Table:
    """The rows of a grid that count, with names for the rows and the columns."""

    def __init__(
        self, grid: Grid, options: TableOptions, sheet: str = "", index: AxisLabels | None = None
    ) -> None:
        self.grid, self.file, self.names, self.sheet = grid, grid.file, grid.names, sheet
        self._header, self._width, self._index = grid.layout.header, grid.layout.width, index
        self._key = None if options.key is None else self._position(options.key)
        is_kept = np.ones(len(grid.values), bool)
        if options.totals != "keep":
            is_kept[self._totals(options)] = False
        if options.gaps is not None:
            self._mend_gaps(is_kept, options.gaps, options.gaps_in)
        if not is_kept.any():
            raise DataError(f"{self.file} has no rows left once those with gaps or totals are dropped.")
        self._rows = None if is_kept.all() else np.flatnonzero(is_kept)
        self._copy: tuple[int, Array] | None = None
        count = int(is_kept.sum())
        self.shape: Shape = (count,) if self._width == 1 and not grid.is_matrix else (count, self._width)
        rows = Deferred(lambda: self._row_labels, range(count) if self._rows is None else self._rows)
        columns = Deferred(lambda: self._column_labels, range(self._width)) if self._header else None
        self.axes: Axes = (rows, columns)[: len(self.shape)]

    def member(self, name: str) -> Array:
        """The column with this name, which must hold numbers."""
        return _numbers(self.columns(self.find(name)))

    def whole(self) -> Array:
        if self._header and not self._header.rows[-1].cell(0):
            raise DataError(
                f"{self.file}: the first column has no name, so it may only number the rows. "
                "Leave it out with [:, 1:], or keep it with [:, :]."
            )
        return self.select(slice(None))

    def select(self, key: Any) -> Array:
        return _numbers(self.pick(key))

    def columns(self, which: int | list[int]) -> Array | Cells:
        picked = self._picked((slice(None), which), np.ravel(which).tolist(), (self.shape[0], self._width))
        return np.ascontiguousarray(picked) if isinstance(picked, np.ndarray) else picked

    def pick(self, key: Any) -> Array | Cells:
        """NumPy's indexing."""
        columns = np.arange(self._width)
        if isinstance(key, tuple) and len(key) == len(self.shape) == 2 and all(k is not None for k in key):
            columns = np.ravel(columns[key[1]])
        picked = self._picked(key, columns.tolist(), self.shape)
        self._doubt_header()
        if len(picked.shape) == 2 and isinstance(picked, np.ndarray):
            self._doubt_total_column(columns.tolist())
        return picked

    def _picked(self, key: Any, columns: list[int], shape: Shape) -> Array | Cells:
        grid = self.grid
        grid.read(columns)
        values = np.asarray(self._values.reshape(shape)[key])
        if grid.faulty.isdisjoint(columns) or not np.isnan(values).any():
            return values
        full = (shape[0], self._width)
        rows = np.broadcast_to(self._row_numbers[:, None], full).reshape(shape)[key]
        return Cells(
            self, rows * self._width + np.broadcast_to(np.arange(self._width), full).reshape(shape)[key]
        )

    @cached_property
    def _row_numbers(self) -> Array:
        return np.arange(self.shape[0]) if self._rows is None else self._rows

    @property
    def _values(self) -> Array:
        """Of the rows that count. The copy is renewed when the grid has read more columns."""
        if self._rows is None:
            return self.grid.values
        if self._copy is None or self._copy[0] != len(self.grid.unread):
            self._copy = len(self.grid.unread), self.grid.values[self._rows]
        return self._copy[1]

    def _position(self, column: str | int) -> int:
        if isinstance(column, int) and column >= self._width:
            raise DataError(f"{self.file} has {self._width} columns, so no column {column}, counting from 0.")
        found = column if isinstance(column, int) else self.find(column)
        return found if isinstance(found, int) else found[0]

    def named(self, *names: str) -> list[int]:
        """The columns that have all of these names, in any rows of the header."""
        header = self._header
        if header is None:
            return []
        levels = [self.names, *([] if header.is_doubtful else header.levels[::-1])]
        if len(levels) > 1:
            levels.append([" ".join(parts) for parts in zip(*header.levels, self.names, strict=True)])
        found = [next(filter(None, (matches(name, level) for level in levels)), []) for name in names]
        return sorted(set(found[0]).intersection(*found[1:]))

    def find(self, name: str) -> int | list[int]:
        """A column; or the columns that share this name, and differ in another row of the header."""
        header = self._header
        if header is None:
            raise DataError(
                f"{self.file} has no header, so no column {quoted(name)}. Pick columns by position, as in "
                f"[:, 0], or use read(..., header=True) if {self.grid.row(0)[0]} holds their names."
            )
        found, line = self.named(name), header.rows[-1].line
        if len(found) == 1:
            return found[0]
        if len({self._path(j) for j in found}) < len(found):
            raise DataError(
                f"{self.file}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quoted(name)}. Rename one, or pick it by position: [:, {found[0]}]."
            )
        if found:
            return found
        for row in (*header.above, *header.rows[:-1]):
            for j in matches(name, row.cells):
                cell, skip = quoted(header.rows[-1].cell(j)), f"skip={row.line - 1}, " * (row.line > 1)
                raise DataError(
                    f"{self.file}, line {line}, column {j + 1} ({quoted(name)}): {cell} is not a number. If "
                    f"the line holds units or notes, use read(..., {skip}header={line - row.line + 1}); if "
                    f"it is data, {skip}header=True."
                )
        known = dict.fromkeys(cell for level in (*header.levels, self.names) for cell in level if cell)
        raise DataError(f"{self.file} has no column {quoted(name)}. {choices(name, known)}")

    def _path(self, j: int) -> tuple[str, ...]:
        levels = (*self._header.levels, self.names) if self._header else ()
        return tuple(level[j] if j < len(level) else "" for level in levels)

    def column_labels(self, columns: Sequence[int]) -> AxisLabels:
        """By the first row of the header that tells the columns apart, or else by all its rows."""
        paths = [self._path(j) for j in columns]
        for names in zip(*paths, strict=True):
            if len(set(names)) == len(names):
                return AxisLabels(list(names))
        return AxisLabels([" ".join(dict.fromkeys(filter(None, path))) for path in paths])

    @cached_property
    def _column_labels(self) -> AxisLabels:
        return self.column_labels(range(self._width))

    @cached_property
    def _row_labels(self) -> AxisLabels | None:
        """The key; else a column in which no cell repeats, words before dates; else the leading text."""
        grid, names = self.grid, self.names + [""] * self._width
        if self._key is not None:
            return AxisLabels(list(map(str, grid.texts(self._key))), names[self._key])
        if self._index is not None:
            return self._index
        numeric, rows = set(grid.layout.numeric), self._row_numbers.tolist()
        worded = [j for j in range(self._width) if j not in numeric][:_KEY_COLUMNS]
        numbered = (
            [0] if self._header and self._width > 1 and _NUMBERED_KEY.fullmatch(folded(names[0])) else []
        )
        for j in (*sorted(worded, key=lambda j: not is_name(grid.row(rows[0])[1][j])), *numbered):
            cells = grid.texts(j)
            if len({cells[i] for i in rows} - {""}) == len(rows):
                return AxisLabels(list(map(str, cells)), names[j])
        leading = [j for k, j in enumerate(worded) if j == k]
        if not leading:
            return None
        joined = [", ".join(cells) for cells in zip(*map(grid.texts, leading), strict=True)]
        return AxisLabels(joined, ", ".join(filter(None, (names[j] for j in leading))))

    def _totals(self, options: TableOptions) -> list[int]:
        """The rows to drop."""
        found, last = list(total_rows(self.grid)), len(self.grid.values) - 1
        if options.totals == "drop":
            return [total.row for total in found]
        for row, label, is_sure in found:
            if row == last and options.skip_footer is not None:
                continue
            place = f"{self.file}, {self.grid.row(row)[0]}: {quoted(label) if label else 'this'}"
            advice = 'read(..., totals="drop"), or keep it with totals="keep".'
            if is_sure and row == last:
                self.grid.bar(row, f"{place} looks like a row of totals. Delete it, drop it with {advice}")
            else:
                warn(f"{place} is read as data, though it may be a row of totals. Drop it with {advice}")
            break
        return []

    def _mend_gaps(self, is_kept: Array, rule: str | float, names: Sequence[str] | None) -> None:
        """In the columns named, or else in all those that hold numbers."""
        grid = self.grid
        columns = grid.layout.numeric
        if names is not None:
            columns = [j for name in names for j in np.ravel(self.find(name)).tolist()]
        grid.read(columns)
        for j in grid.faulty.intersection(columns):
            values, texts = grid.values[:, j], grid.texts(j)
            is_text = j not in grid.layout.numeric
            gaps = [i for i in np.flatnonzero(np.isnan(values)).tolist() if is_gap(texts[i])]
            if rule == "drop":
                is_kept[gaps] = False
            elif rule == "previous":
                for i in gaps:
                    if i and is_kept[i - 1]:
                        values[i], texts[i] = values[i - 1], texts[i - 1]
            elif is_text and any(map(is_name, texts)):
                raise DataError(f"{grid.place(0, j)} holds text, so its gaps cannot be filled with a number.")
            elif rule == "mean" and gaps and any(map(complex_number, texts)):
                raise DataError(
                    f"{grid.place(gaps[0], j)} is a gap among complex numbers. Drop it, or fill it in."
                )
            elif rule == "mean":
                known = values[is_kept & np.isfinite(values)]
                values[gaps] = known.mean() if known.size else np.nan
            else:
                values[gaps] = rule

    def _doubt_header(self) -> None:
        header = self._header
        above = [*header.above, *header.rows[:-1]] if header else []
        if not header or not above or (len(header.rows) > 1 and not header.is_doubtful):
            return
        last = header.rows[-1]
        if above[-1].line + 1 == last.line and sum(map(bool, above[-1].cells)) >= sum(map(bool, last.cells)):
            warn(
                f"{self.file}, line {last.line}: {quoted(last.cells[-1])} is read as a header "
                f"under a title, not as data. Confirm it with read(..., skip={last.line - 1})."
            )

    def _doubt_total_column(self, columns: list[int]) -> None:
        if (j := total_column(self.names, columns, self._values)) is not None:
            warn(
                f"{self.file}: the column {quoted(self.names[j])} is the sum of the others that are picked "
                "with it. Leave it out, as in [:, 1:-1], or pick the columns by name."
            )


def _numbers(picked: Array | Cells) -> Array:
    return picked.numbers() if isinstance(picked, Cells) else picked


def matches(name: str, names: list[str]) -> list[int]:
    """The places of this name: exactly, or else up to case and spacing, or else in another code page."""
    if name in names:
        return [j for j, other in enumerate(names) if other == name]
    spellings = [name]
    for code_page in () if name.isascii() else _CODE_PAGES + _CODE_PAGES_OF_ASIA:
        with contextlib.suppress(UnicodeError):
            spellings.append(decode(name.encode(code_page)))
    plain = [folded(other) for other in names]
    for spelling in map(folded, spellings):
        if spelling in plain:
            return [j for j, other in enumerate(plain) if other == spelling]
    return []
