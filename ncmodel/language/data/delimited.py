"""CSV, TSV and text files: NumPy's reader for the plain columns, and the text itself for the others."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError
from ncmodel.language.data.cells import is_name
from ncmodel.language.data.grid import Grid, check_cell_count
from ncmodel.language.data.layout import TableOptions, detect, line_offset
from ncmodel.language.data.records import SPACES, Record, chunks, count_notes, records
from ncmodel.language.wording import warn

_SWAP_MARKS = str.maketrans(",.", ".,")
_FOOT_CHARACTERS = 5000  # in which notes under the table are looked for


class Chunk(NamedTuple):
    first_row: int
    first_line: int
    start: int
    stop: int
    is_simple: bool  # each line is a row, which the separator alone cuts into all its cells


class Delimited(Grid):
    def __init__(self, text: str, file: str, options: TableOptions) -> None:
        super().__init__(file, layout := detect(text, file, options))
        self._text, self._chunks = text, list[Chunk]()
        self.unread = set(range(layout.width)) - set(layout.numeric)
        blocks, line, rows = [], layout.first_line, 0
        start = line_offset(text, line)
        for chunk in chunks(text, start, self._end_of_data(start, options.skip_footer)):
            lines = chunk.split("\n")
            block = self._read_plain(chunk, lines)
            is_simple = block is not None and len(block) == len(lines) and '"' not in chunk
            if block is None and '"' not in chunk:
                filled = [row for row in lines if row.strip(f" \t{layout.separator}")]
                block = self._read_plain("\n".join(filled), filled) if len(filled) < len(lines) else None
            blocks.append(self._read_records(lines, line) if block is None else block)
            if layout.width == 1 and len(blocks[-1]) < len(lines):
                self._doubt_blank_line(lines, line)
            self._chunks.append(Chunk(rows, line, start, start + len(chunk), is_simple))
            line, rows, start = line + len(lines), rows + len(blocks[-1]), start + len(chunk) + 1
            check_cell_count(rows * layout.width, file)
        if not rows:
            raise DataError(f"{file} has no rows of data.")
        self.values = np.concatenate(blocks)

    def pieces(self, columns: list[int]) -> Iterator[list[list[str]]]:
        separator = self.layout.separator
        for chunk in self._chunks:
            if chunk.is_simple and separator != SPACES:
                lines = self._text[chunk.start : chunk.stop].split("\n")
                rows = [line.split(separator, columns[-1] + 1) for line in lines]
                yield [[row[j].strip() for row in rows] for j in columns]
            else:
                found = self._records(chunk)
                yield [[record.cell(j) for record in found] for j in columns]

    def row(self, i: int) -> tuple[str, list[str]]:
        chunk = self._chunks[bisect.bisect_right(self._chunks, i, key=lambda each: each.first_row) - 1]
        if chunk.is_simple:
            offset = i - chunk.first_row
            line = self._text[chunk.start : chunk.stop].split("\n")[offset]
            record = next(records([line], self.layout.separator, chunk.first_line + offset, self.file))
        else:
            record = self._records(chunk)[i - chunk.first_row]
        return f"line {record.line}", [record.cell(j) for j in range(self.layout.width)]

    def _records(self, chunk: Chunk) -> list[Record]:
        lines = self._text[chunk.start : chunk.stop].split("\n")
        found = records(lines, self.layout.separator, chunk.first_line, self.file)
        return [record for record in found if not record.is_comment]

    def _doubt_blank_line(self, lines: list[str], first_line: int) -> None:
        blank = [i for i, line in enumerate(lines) if not line.strip()]
        if blank and len(blank) < len(lines) // 2:  # not merely double-spaced
            warn(
                f"{self.file}, line {first_line + blank[0]} is blank and is skipped. "
                "In a file of one column, that may be a missing value."
            )

    def _end_of_data(self, first: int, skip_footer: int | None) -> int:
        text, layout = self._text, self.layout
        if skip_footer is None:
            start = max(first, text.rfind("\n", 0, max(len(text) - _FOOT_CHARACTERS, 0)) + 1)
            foot = text[start:].replace('"', "").split("\n") if len(text) - start < 100_000 else []
            skip_footer = count_notes(list(records(foot, layout.separator, 0, self.file)), layout.numeric)
        end = len(text)
        while end > 0:
            start = text.rfind("\n", 0, end) + 1
            if (line := text[start:end]).strip(f" \t`{layout.separator}") and not line.startswith("```"):
                if not skip_footer:
                    break
                skip_footer -= 1
            end = max(start - 1, 0)
        return end

    def _plain_mark(self, columns: list[int]) -> str | None:
        """The decimal mark of these columns, if they agree."""
        layout = self.layout
        marks = {layout.marks[j] or ("." if layout.point_is_decimal else None) for j in columns}
        return marks.pop() if len(marks) == 1 else None

    def _read_plain(self, chunk: str, lines: list[str]) -> Array | None:
        """NumPy's reader, for rows with nothing unusual in them. It declines all others."""
        layout = self.layout
        columns = [j for j in range(layout.width) if j not in self.unread]
        mark, has_quotes = self._plain_mark(columns), '"' in chunk
        if mark == "," and layout.separator != ",":
            lines = chunk.translate(_SWAP_MARKS).split("\n")
        elif mark != "." and "." in chunk:
            return None
        if not columns or chunk.isspace() or not chunk or ("#" in chunk and re.search(r"(?m)^\s*#", chunk)):
            return None
        is_uniform = len(columns) == layout.padded_width
        fields = [(str(j), "U1" if j in self.unread else "f8") for j in range(layout.width)]
        fields += [(str(j), "U1") for j in range(layout.width, layout.padded_width)]
        try:
            read = np.loadtxt(
                lines,
                dtype=float if is_uniform else fields,
                delimiter=None if layout.separator == SPACES else layout.separator,
                comments=None,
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

    def _read_records(self, lines: list[str], first_line: int) -> Array:
        """Check each row's length, and set aside the columns that are not plain here."""
        layout = self.layout
        rows = [row for row in records(lines, layout.separator, first_line, self.file) if not row.is_comment]
        for record in rows:
            self._check_width(record)
        block = np.zeros((len(rows), layout.width))
        for j in set(range(layout.width if rows else 0)) - self.unread:
            cells, mark = "\0".join([row.cell(j) for row in rows]), self._plain_mark([j])
            cells = cells.translate(_SWAP_MARKS) if mark == "," else cells
            try:
                block[:, j] = [float(cell) for cell in cells.split("\0", len(rows) - 1)]
            except ValueError:
                block[:, j] = np.nan
            if "_" in cells or (mark is None and "." in cells) or not np.isfinite(block[:, j]).all():
                self.unread.add(j)
        return block

    def _check_width(self, record: Record) -> None:
        """A cell too many or too few may have shifted all the others."""
        layout = self.layout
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
