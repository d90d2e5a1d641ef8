"""Splitting delimited text into rows of cells that remember their line."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ncmodel.errors import DataError
from ncmodel.language.data.cells import is_missing, is_name, number

SPACES = " "  # as a separator: any run of spaces and tabs
NO_SEPARATOR = "\x1f"  # for a file of one column
_NOTE = re.compile(r"(sources?|notes?|quelle)\s*:|[*†©]", re.I)


class Record(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without the empty ones at the end
    width: int  # with them
    is_comment: bool = False

    def cell(self, j: int) -> str:
        return self.cells[j] if j < len(self.cells) else ""


def records(lines: list[str], separator: str, first_line: int, file: str) -> Iterator[Record]:
    """The rows that are not blank."""
    if separator == SPACES:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    # A quote in a comment opens nothing.
    ended = [(line.replace('"', "") if line.startswith("# ") else line) + "\n" for line in lines]
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for row in reader:
            if row and (reader.line_num > start + 1 or row[-1].endswith("\n")):
                # Only a well-formed cell may span lines: a stray quote would swallow rows.
                spanned = ended[start : reader.line_num]
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith("```"):
                yield Record(first_line + start, cells, len(row), _is_comment(lines[start], cells))
            elif lines[start].strip() == '""':  # how a lone empty cell is told from a blank line
                yield Record(first_line + start, [], 1)
            start = reader.line_num
    except csv.Error:
        raise DataError(
            f"{file}, line {first_line + start}: a quote is never closed, or a cell is far too long."
        ) from None


def most_common(widths: list[int]) -> int:
    return max(Counter(widths).items(), key=lambda item: (item[1], item[0]))[0]


def count_notes(foot: list[Record], numeric: list[int]) -> int:
    """The last rows that are notes: words alone, under a blank line or opening as a note does."""
    count = 0
    for k in range(len(foot) - 1, 0, -1) if max(numeric, default=0) else ():
        row = foot[k]
        if not row.cells or not is_name(row.cells[0]) or any(number(row.cell(j)) for j in numeric):
            break
        is_apart = row.line > foot[k - 1].line + 1 and (k < 2 or foot[k - 1].line == foot[k - 2].line + 1)
        if is_apart or _NOTE.match(row.cells[0]):
            count = len(foot) - k
    return count


def _is_comment(line: str, cells: list[str]) -> bool:
    """'#N/A' is a value, and '#12,Ann,3' a row with an identifier."""
    if not line.lstrip().startswith("#") or is_missing(cells[0]):
        return False
    return re.match(r"\s*#+(\s|$)", line) is not None or (len(cells) == 1 and not cells[0][1:2].isdigit())


def chunks(text: str, start: int, stop: int, size: int = 1 << 17) -> Iterator[str]:
    """Pieces of whole rows, without their last line end."""
    while start < stop:
        end, is_quoted = start, False
        while end < stop and (end == start or is_quoted):
            reach = text.find('"', end, min(end + size, stop)) if is_quoted else end + size
            if reach < 0:  # no cell is that long: the quote was an inch mark, or is never closed
                break
            begin, end = end, text.find("\n", reach, stop) + 1 or stop
            if text.find('"', begin, end) >= 0:
                is_quoted ^= text.count('"', begin, end) % 2 == 1
        yield text[start : end - (text[end - 1] == "\n")]
        start = end
