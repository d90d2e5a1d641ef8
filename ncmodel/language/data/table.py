"""CSV, TSV and text files. A fault in a column is an error only once the model uses that column."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ncmodel.arrays import Array, Shape
from ncmodel.errors import DataError, NcmodelWarning
from ncmodel.language import limits
from ncmodel.language.data.cells import is_missing, is_name, number
from ncmodel.language.data.layout import TableOptions, detect, line_offset
from ncmodel.language.data.records import NO_SEPARATOR, SPACES, Record, chunks, records
from ncmodel.language.disk import decode
from ncmodel.language.wording import choices, quoted

_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850")
_CODE_PAGES_OF_ASIA = ("gbk", "cp932", "cp949", "cp950")
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|average|mean"
    r"|итого|всего|合计|合計)\W*",
    re.I,
)
_TRUTHS = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


class Table:
    """Columns of numbers, by name or by position."""

    def __init__(self, text: str, file: str, options: TableOptions) -> None:
        self.file = file
        self._layout = layout = detect(text, file, options)
        self.names = [] if layout.header is None else layout.header.cells
        self._faults: dict[int, str] = {}  # the first of each column
        self._truths: set[int] = set()  # the columns of True and False
        self.infinities: dict[int, str] = {}  # likewise; they are faults unless they are bounds
        end = self._end_of_data(text, options.skip_footer)
        blocks, line, entries = [], layout.first_line, 0
        for chunk in chunks(text, line_offset(text, line), end):
            lines = chunk.split("\n")
            block = self._read_plain(chunk, lines)
            if block is None and '"' not in chunk:
                filled = [row for row in lines if row.strip(f" \t{layout.separator}")]
                block = self._read_plain("\n".join(filled), filled) if len(filled) < len(lines) else None
            blocks.append(self._read_cells(lines, line) if block is None else block)
            if layout.width == 1 and len(blocks[-1]) < len(lines):
                self._doubt_blank_line(lines, line)
            line, entries = line + len(lines), entries + blocks[-1].size
            if 8 * entries > limits.DATA_BYTES:
                raise DataError(f"{file} has more cells than the limit of {limits.DATA_BYTES // 8:,}.")
        if not entries:
            raise DataError(f"{file} has no rows of data.")
        self._values = np.concatenate(blocks)

    @property
    def shape(self) -> Shape:
        return self._values.shape[:1] if self._layout.width == 1 else self._values.shape

    def member(self, name: str) -> Array:
        """The column with this name."""
        j = self._find(name)
        self._require([j])
        return np.ascontiguousarray(self._values[:, j])

    def whole(self) -> Array:
        if self.names and not self.names[0]:
            raise DataError(
                f"{self.file}: the first column has no name, so it may only number the rows. "
                "Leave it out with [:, 1:], or keep it with [:, :]."
            )
        return self.select(slice(None))

    def select(self, key: Any) -> Array:
        """NumPy's indexing. Only the columns that it reaches need to hold numbers."""
        columns = np.arange(self._layout.width)
        if isinstance(key, tuple) and len(key) == len(self.shape) == 2 and all(k is not None for k in key):
            columns = np.ravel(columns[key[1]])
        self._require(columns.tolist() if self._faults else [])
        self._doubt_header()
        return np.asarray(self._values.reshape(self.shape)[key])

    def _require(self, columns: Iterable[int]) -> None:
        for j in columns:
            if j in self._faults:
                raise DataError(self._faults[j])

    def _find(self, name: str) -> int:
        header = self._layout.header
        if header is None:
            raise DataError(
                f"{self.file} has no header, so no column {quoted(name)}. Pick columns by position, as in "
                f"[:, 0], or use read(..., header=True) if line {self._layout.first_line} holds their names."
            )
        found = _matches(name, self.names)
        if len(found) > 1:
            raise DataError(
                f"{self.file}, line {header.line}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quoted(name)}. Rename one, or pick it by position: [:, {found[0]}]."
            )
        if found:
            return found[0]
        for row in self._layout.above:
            for j in _matches(name, row.cells):
                cell = quoted(self.names[j] if j < len(self.names) else "")
                raise DataError(
                    f"{self.file}, line {header.line}, column {j + 1} ({quoted(name)}): {cell} is not a "
                    "number. Correct it, or delete the line if it holds units or notes."
                )
        raise DataError(
            f"{self.file} has no column {quoted(name)}. {choices(name, filter(None, self.names))}"
        )

    def _doubt_header(self) -> None:
        header, above = self._layout.header, self._layout.above
        if not header or not above or above[-1].line + 1 < header.line:
            return
        if sum(map(bool, above[-1].cells)) >= sum(map(bool, self.names)):
            message = (
                f"{self.file}, line {header.line}: {quoted(self.names[-1])} is read as a header "
                f"under a title, not as data. Confirm it with read(..., skip={header.line - 1})."
            )
            warnings.warn(message, NcmodelWarning, stacklevel=2)

    def _doubt_blank_line(self, lines: list[str], first_line: int) -> None:
        blank = [i for i, line in enumerate(lines) if not line.strip()]
        if blank and len(blank) < len(lines) // 2:  # not merely double-spaced
            message = (
                f"{self.file}, line {first_line + blank[0]} is blank and is skipped. "
                "In a file of one column, that may be a missing value."
            )
            warnings.warn(message, NcmodelWarning, stacklevel=2)

    def _end_of_data(self, text: str, skip_footer: int | None) -> int:
        """Where the last row ends. A row of totals would pass for one more sample."""
        end, separator = len(text), self._layout.separator
        while end > 0:
            start = text.rfind("\n", 0, end) + 1
            line = text[start:end]
            if line.strip(f" \t`{separator}"):
                if not skip_footer:
                    break
                skip_footer -= 1
            end = max(start - 1, 0)
        labels = re.split(f"[{re.escape(separator)}]", line[:1000])[:3] if end else []
        for label in (label.strip('" ') for label in labels):
            if skip_footer is None and _TOTAL.fullmatch(label):
                last = text.count("\n", 0, end) + 1
                raise DataError(
                    f"{self.file}, line {last}: {quoted(label)} looks like a row of totals. Delete it, "
                    "drop it with read(..., skip_footer=1), or keep it with skip_footer=0."
                )
        return end

    def _read_plain(self, chunk: str, lines: list[str]) -> Array | None:
        """NumPy's reader, for rows with nothing unusual in them. It declines all others."""
        layout = self._layout
        columns = [j for j in range(layout.width) if j not in self._faults]
        marks = {layout.marks[j] or ("." if layout.point_is_decimal else None) for j in columns}
        has_quotes = '"' in chunk
        if marks == {","} and layout.separator != ",":
            lines = chunk.encode().translate(_SWAP_MARKS).decode().split("\n")
        elif marks != {"."} and "." in chunk:
            return None
        if not columns or chunk.isspace() or not chunk or ("#" in chunk and re.search(r"(?m)^\s*#", chunk)):
            return None
        is_uniform = len(columns) == layout.padded_width
        fields = [(str(j), "U1" if j in self._faults else "f8") for j in range(layout.width)]
        fields += [(str(j), "U1") for j in range(layout.width, layout.padded_width)]
        try:
            read = np.loadtxt(
                lines,
                dtype=float if is_uniform else fields,
                delimiter=None if layout.separator == SPACES else layout.separator,
                comments=None,
                converters={j: _TRUTHS.__getitem__ for j in self._truths if j in columns} or None,
                quotechar='"' if has_quotes else None,
                ndmin=2 if is_uniform else 1,
            )
        except ValueError:
            return None
        if has_quotes and (len(read) != len(lines) or chunk.count('"') % 2):
            return None
        if layout.separator == SPACES and not chunk.isascii():  # NumPy also splits at a no-break space
            return None
        if is_uniform:
            return read if read.shape[1] == layout.width and np.isfinite(read).all() else None
        if any((read[name] != "").any() for name, _ in fields[layout.width :]):
            return None
        block = np.zeros((len(read), layout.width))
        for j in columns:
            block[:, j] = read[str(j)]
        return block if np.isfinite(block).all() else None

    def _read_cells(self, lines: list[str], first_line: int) -> Array:
        layout, rows = self._layout, []
        for record in records(lines, layout.separator, first_line, self.file):
            if record.is_comment:
                continue
            self._check_width(record)
            cells = record.cells + [""] * (layout.width - len(record.cells))
            rows.append(
                [0.0 if j in self._faults else self._cell(c, record.line, j) for j, c in enumerate(cells)]
            )
        return np.array(rows, float).reshape(-1, layout.width)

    def _check_width(self, record: Record) -> None:
        """A cell too many or too few may have shifted all the others."""
        layout = self._layout
        if len(record.cells) <= layout.width <= record.width:
            return
        count = max(len(record.cells), min(record.width, layout.width))
        if count < layout.width and layout.separator != SPACES and max(layout.numeric, default=0) < count:
            return  # only text is left off the end
        advice = "Give each row the same cells."
        if count < layout.width and record.cells and is_name(record.cells[0]):
            advice += " Notes below the table are dropped by read(..., skip_footer=N)."
        elif layout.separator == ",":
            advice += ' If commas are decimal marks here, use read(..., decimal=",") or quote the numbers.'
        raise DataError(
            f"{self.file}, line {record.line}, column {min(count, layout.width) + 1}: this row has "
            f"{count} cell{'s' * (count != 1)}, and the table has {layout.width} columns. {advice}"
        )

    def _cell(self, cell: str, line: int, j: int) -> float:
        layout = self._layout
        if layout.marks[j] == "." and "_" not in cell:
            with contextlib.suppress(ValueError):
                if math.isfinite(plain := float(cell)):
                    return plain
        # In a column of nothing else, the first True would have been taken for its name.
        if cell in _TRUTHS and j not in layout.numeric and not _TRUTHS.keys() & self.names[j : j + 1]:
            self._truths.add(j)
            return _TRUTHS[cell]
        value = number(cell)
        if not cell:
            fault = "the cell is empty. Fill it in, or delete the row."
        elif value is None and is_missing(cell):
            fault = f"{quoted(cell)} is a missing value. Fill it in, or delete the row."
        elif value is None:
            fault = f"{quoted(cell)} is not a number. " + (
                "Write it with no unit or other text."
                if j in layout.numeric or layout.separator == NO_SEPARATOR
                else "Correct it, or use only the other columns, by name or as in [:, 1:]."
            )
        else:
            mark = layout.marks[j] = layout.marks[j] or value.mark
            if mark is None and (
                value.with_point == value.with_comma or layout.point_is_decimal and "." in cell
            ):
                mark = "."
            reading = None if mark is None else value.with_point if mark == "." else value.with_comma
            if reading is not None:
                if math.isinf(reading):
                    self.infinities.setdefault(j, self._place(line, j))
                return reading
            if mark is None:
                fault = (
                    f"{quoted(cell)} is ambiguous: {value.with_point:g} or {value.with_comma:g}? Name the "
                    'decimal mark with read(..., decimal=".") or decimal=",".'
                )
            else:
                fault = f"{quoted(cell)} does not fit the column's decimal mark, '{mark}'. Use one mark."
        if layout.header is None and line == layout.first_line:
            fault += " If this line is the header, use read(..., header=True)."
        self._faults[j] = f"{self._place(line, j)}: {fault}"
        return 0.0

    def _place(self, line: int, j: int) -> str:
        name = f" ({quoted(self.names[j])})" if j < len(self.names) and self.names[j] else ""
        return f"{self.file}, line {line}, column {j + 1}{name}"


def _matches(name: str, names: list[str]) -> list[int]:
    """The columns with this name: exactly, or else up to case and spacing, or else in another code page."""
    if name in names:
        return [j for j, other in enumerate(names) if other == name]
    spellings = [name]
    for code_page in () if name.isascii() else _CODE_PAGES + _CODE_PAGES_OF_ASIA:
        with contextlib.suppress(UnicodeError):
            spellings.append(decode(name.encode(code_page)))
    folded = [_folded(other) for other in names]
    for spelling in map(_folded, spellings):
        if spelling in folded:
            return [j for j, other in enumerate(folded) if other == spelling]
    return []


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
