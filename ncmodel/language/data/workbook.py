"""The sheets of an Excel workbook, through openpyxl. A formula stands for its saved value."""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ncmodel.errors import DataError, NcmodelError
from ncmodel.language import limits
from ncmodel.language.data.cells import Stored, number
from ncmodel.language.data.grid import Grid
from ncmodel.language.data.layout import SAMPLE_LINES, TableOptions, arrange
from ncmodel.language.data.matrices import Archive
from ncmodel.language.data.records import Record, count_notes
from ncmodel.language.data.table import Table, matches
from ncmodel.language.wording import choices, listing, quoted

_PIECE_BYTES = 1 << 20
_ROWS_LOOKED_AT = 50  # to tell a sheet with a table from a cover or a page of notes


class Sheets(Archive):
    """A workbook with several tables."""

    def member(self, name: str) -> Any:
        found = matches(name, self.names)
        return super().member(self.names[found[0]]) if found else self.whole()

    def whole(self) -> Any:
        raise DataError(
            f"{self.file} has several sheets: {listing(self.names)}. "
            f'Pick one, as in read(..., sheet="{quoted(self.names[0])[1:-1]}").'
        )


def read_workbook(content: bytes, file: str, options: TableOptions) -> Table | Sheets:
    """The sheet that is asked for, or else the only visible one with a table."""
    book = _Book(content, file)
    names, wanted = list(book.sheets), options.sheet
    if isinstance(wanted, int):
        if wanted >= len(names):
            raise DataError(f"{file} has no sheet {wanted}, counting from 0. Choose from {listing(names)}.")
        return book.table(names[wanted], options)
    if wanted is not None:
        if not (found := matches(wanted, names)):
            raise DataError(f"{file} has no sheet {quoted(wanted)}. {choices(wanted, names)}")
        return book.table(names[found[0]], options)
    visible = [name for name in names if book.sheets[name].sheet_state == "visible"]
    tables = visible if len(visible) == 1 else [name for name in visible if book.has_table(name)]
    if len(tables) == 1:
        return book.table(tables[0], options)
    if not names:
        raise DataError(f"{file} has no sheet of cells.")
    return Sheets(file, {name: functools.partial(book.table, name, options) for name in names})


class _Book:
    def __init__(self, content: bytes, file: str) -> None:
        self.content, self.file = content, file
        with self._reading():
            _check_archive(content, file)
        self.sheets = self._open(values=True)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                yield
        except (NcmodelError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets out whatever its parts raise
            raise DataError(
                f"{self.file} is damaged, or is not an .xlsx workbook: {quoted(str(error), 200)}. "
                "Save it again, or export the sheet as CSV."
            ) from None

    def _open(self, values: bool) -> dict[str, Any]:
        import openpyxl

        with self._reading():
            stream = io.BytesIO(self.content)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state a wrong extent, which would cut or pad rows
            return {sheet.title: sheet for sheet in book.worksheets}

    def _records(self, name: str, most: float = math.inf) -> list[Record]:
        found, cells = list[Record](), 0
        with self._reading():
            for line, row in enumerate(self.sheets[name].iter_rows(values_only=True), 1):
                cells += len(row)
                if cells > limits.SHEET_CELLS or line > limits.SHEET_ROWS:
                    raise DataError(
                        f"{self.file}, sheet {quoted(name)} passes the limit of {limits.SHEET_CELLS:,} cells "
                        f"or {limits.SHEET_ROWS:,} rows. Save it as CSV."
                    )
                if texts := _texts(row):
                    found.append(Record(line, texts, len(texts)))
                    if len(found) >= most:
                        break
        return found

    def has_table(self, name: str) -> bool:
        rows = self._records(name, _ROWS_LOOKED_AT)
        return len(rows) > 1 and any(number(cell) for row in rows for cell in row.cells)

    def table(self, name: str, options: TableOptions) -> Table:
        rows = [row for row in self._records(name) if row.line > options.skip]
        return Table(_Sheet(self, name, rows, options), options, name)

    def is_formula(self, name: str, line: int, column: int) -> bool:
        with self._reading():
            return bool(self._open(values=False)[name].cell(line, column).data_type == "f")


class _Sheet(Grid):
    def __init__(self, book: _Book, name: str, rows: list[Record], options: TableOptions) -> None:
        self._book, self._name, file = book, name, f"{book.file}, sheet {quoted(name)}"
        # A table need not begin in column A, even where its title does.
        starts = [next(j for j, cell in enumerate(row.cells) if cell) for row in rows]
        wide = [start for start, row in zip(starts, rows, strict=True) if len(row.cells) > start + 1]
        self._margin = margin = min(wide or starts, default=0)
        width = max((len(row.cells) for row in rows), default=0) - margin
        rows = [Record(row.line, row.cells[margin:], width) for row in rows if len(row.cells) > margin]
        rows = rows[: max(len(rows) - (options.skip_footer or 0), 0)]
        super().__init__(file, layout := arrange(rows[:SAMPLE_LINES], "\t", file, options))
        rows = [row for row in rows if row.line >= layout.first_line]
        if options.skip_footer is None:
            rows = rows[: len(rows) - count_notes(rows[-SAMPLE_LINES:], layout.numeric)]
        if len(rows) * layout.width > limits.SHEET_CELLS:
            raise DataError(f"{file} passes the limit of {limits.SHEET_CELLS:,} cells. Save it as CSV.")
        self._rows, self.values = rows, np.zeros((len(rows), layout.width))
        self.unread = set(range(layout.width))

    def pieces(self, columns: list[int]) -> Iterator[list[list[str]]]:
        yield [[row.cell(j) for row in self._rows] for j in columns]

    def row(self, i: int) -> tuple[str, list[str]]:
        return f"row {self._rows[i].line}", [self._rows[i].cell(j) for j in range(self.layout.width)]

    def column(self, j: int) -> str:
        from openpyxl.utils import get_column_letter

        return str(get_column_letter(self._margin + j + 1))

    def why_empty(self, i: int, j: int) -> str:
        if self._book.is_formula(self._name, self._rows[i].line, self._margin + j + 1):
            return "the formula has no saved value. Open the workbook in a spreadsheet, and save it."
        return super().why_empty(i, j)


def _texts(row: Sequence[object]) -> list[str]:
    texts = ["" if value is None else cell_text(value) for value in row]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def cell_text(value: object) -> str:
    if isinstance(value, (int, float)) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).strip()


def _check_archive(content: bytes, file: str) -> None:
    """Refuse by the stated sizes, and then check them piece by piece: openpyxl reads some parts whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in names):
            kind = "an OpenDocument file" if "mimetype" in names else "a zip archive, and no .xlsx workbook"
            raise DataError(f"{file} is {kind}, which is not read. Unpack it, or export the sheet as CSV.")
        size = sum(member.file_size for member in archive.infolist())
        limit = min(limits.WORKBOOK_BYTES, max(limits.FREE_WORKBOOK_BYTES, limits.COMPRESSION * len(content)))
        if size > limit:
            raise DataError(
                f"{file} unpacks to {size:,} bytes; the limit for a workbook of its size is {limit:,}. "
                "Save the sheet as CSV."
            )
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression is not Excel's")
            rows = 0
            with archive.open(member) as stream:
                while piece := stream.read(_PIECE_BYTES):
                    if (rows := rows + piece.count(b"<row")) > limits.SHEET_ROWS + 1:  # one is <rowBreaks>
                        raise DataError(f"{file} passes the limit of {limits.SHEET_ROWS:,} rows a sheet.")
                    if b"<!ENTITY" in piece.replace(b"\0", b""):
                        raise ValueError("it defines XML entities, which can expand without limit")
