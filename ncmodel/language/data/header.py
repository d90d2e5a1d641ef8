"""Which rows at the top of a table are its header. Numbers are names only by evidence."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ncmodel.arrays import Array
from ncmodel.language.data.cells import Stored, folded, is_missing, is_name, number, rough_value
from ncmodel.language.data.records import SPACES, Record, most_common
from ncmodel.language.wording import warn

_BRACKETED = re.compile(r"\(\D.*\)|\[.*\]|")
_UNIT = re.compile(
    r"[%$€£¥]|°[CF]?|\S{1,5}/\S{1,5}|(in |per )?(USD|EUR|GBP|CHF|[kmµcMG]?([glLmstVAWJN]|Wh|Hz|Pa|mol)"
    r"|h|min|days?|years?|K|pcs|units?|kcal|lbs?|bar|percent)[23²³]?"
)
# Words that head a column of labels, and are themselves no label.
_CORNER = re.compile(
    r"(\w+ )?(name|id|code|label|key|index|item|product|article|sku|part|country|region|state|city|site"
    r"|location|plant|store|warehouse|depot|source|origin|from|sample|subject|customer|supplier|company"
    r"|asset|ticker|symbol|category|group|class|type|series|variable|ingredient|machine|scenario|unit)s?"
    r"|.*\\.*|from ?/ ?to"
)
# Words that may name the numbers beside them, as in a table that is stored row by row.
_ROW_NAME = re.compile(r"(year|period|time|month|week|day|hour|wavelength|[txyn])s?\b.*")
_YEARS = (1900, 2100)
_ROWS_COMPARED = 30
_COLUMNS_COMPARED = 200


@dataclass
class Header:
    rows: list[Record]  # top first; the last one has the names
    above: list[Record] = field(default_factory=list)  # titles and notes
    is_doubtful: bool = False  # the last row could be data that holds no number
    corner: str = ""  # the first column's name, where that has a row of its own

    @cached_property
    def names(self) -> list[str]:
        names = list(self.rows[-1].cells)
        for row in self.rows[-2::-1]:  # a cell that is merged over several rows is saved in the first
            names += [""] * (len(row.cells) - len(names))
            names = [name or row.cell(j) for j, name in enumerate(names)]
        return [self.corner or names[0], *names[1:]] if names else []

    @cached_property
    def levels(self) -> list[list[str]]:
        """The upper rows, in which an empty cell continues the one on its left."""
        width = len(self.names)
        levels = [[row.cell(j) for j in range(width)] for row in self.rows[:-1]]
        for level, j in itertools.product(levels, range(1, width)):
            level[j] = level[j] or level[j - 1]
        return levels


def find_header(
    rows: list[Record], numeric: list[int], separator: str, file: str
) -> tuple[Header | None, int]:
    """The header, and the index of the first row of data. No row that could be data is passed over."""
    if not numeric:
        is_header = all(is_name(cell) for cell in rows[0].cells if cell)
        return (Header(rows[:1]), 1) if is_header else (None, 0)
    top = _Top(rows, numeric, separator)
    found, start = top.row_of_names()
    if found is not None and not top.is_grouping(rows[found]):
        return top.header(found, start)
    first = start
    while first < len(rows) and len(rows[first].cells) < top.width and is_name(rows[first].cell(0)):
        first += 1  # a note such as "Exported,2024"
    verdict = top.judge(first, found is not None) if first + 1 < len(rows) else "data"
    if verdict == "header":
        return top.header(first, first + 1)
    if verdict == "doubt":
        line = rows[first].line
        skip = f"skip={line - 1}, " * (first > 0)
        warn(
            f"{file}, line {line} is read as data, though it may be a header of numbers. "
            f"Say which with read(..., {skip}header=True) or header=False."
        )
    return (None, start) if found is None else top.header(found, start)


def commented_header(rows: list[Record], first_line: int, width: int) -> Header | None:
    """The names in '# x y', as numpy.savetxt writes them."""
    for row in rows:
        if row.is_comment and row.line == first_line - 1:
            first = row.cells[0].lstrip("# ")
            cells = ([first] if first else []) + row.cells[1:]
            return Header([Record(row.line, cells, width, True)]) if len(cells) == width else None
    return None


class _Top:
    """The first rows of a table that has columns of numbers."""

    def __init__(self, rows: list[Record], numeric: list[int], separator: str) -> None:
        self.rows, self.numeric, self.separator = rows, numeric, separator
        self.lower = rows[len(rows) // 2 :][-_ROWS_COMPARED:]
        self.width = most_common([len(row.cells) for row in rows[len(rows) // 2 :]])

    def cells(self, row: Record) -> list[str]:
        return [row.cell(j) for j in self.numeric]

    def is_value(self, row: Record, j: int) -> bool:
        """'5%' over plain numbers is a name."""
        value = number(row.cell(j))
        if value is None or not value.unit:
            return value is not None
        return any((other := number(each.cell(j))) and other.unit for each in self.lower)

    def is_title(self, row: Record) -> bool:
        if self.separator == SPACES and len(row.cells) != self.width:
            return bool(row.cells) and is_name(row.cells[0])
        return self.width > 1 and len(row.cells) == 1 and is_name(row.cells[0])

    def is_grouping(self, row: Record) -> bool:
        """Whether its names span several columns each."""
        cells = self.cells(row)
        return "" in cells[1:] or any(left == right for left, right in itertools.pairwise(cells))

    def row_of_names(self) -> tuple[int | None, int]:
        """The last row of words above the numbers, and the row after the header or the titles."""
        rows, found, has_numbers = self.rows, None, False
        for i, row in enumerate(rows):
            if self.is_title(row):
                continue
            is_number = [self.is_value(row, j) for j in self.numeric]
            if all(is_number) or (found is not None and any(is_number) and len(row.cells) >= self.width):
                break
            if any(is_number):
                has_numbers = True  # a note such as "Rows,3", if a whole header is still to come
            elif sum(map(is_name, self.cells(row))) >= (len(is_number) if has_numbers else 1):
                if found == i - 1 and all(map(_BRACKETED.fullmatch, self.cells(row))):
                    return i - 1, i + 1
                found = i
        if found is not None:
            return found, found + 1
        start = 0
        while start + 1 < len(rows) and self.is_title(rows[start]):
            is_adjacent = rows[start + 1].line == rows[start].line + 1
            if 0 not in self.numeric and rows[start].width > 1 and is_adjacent:
                break  # "Ann,," is a row with empty cells
            start += 1
        return None, start

    def header(self, last: int, start: int) -> tuple[Header, int]:
        """With the rows that touch it from above, and the row in which pandas names its index."""
        rows, first = self.rows, last
        while first and rows[first - 1].line + 1 == rows[first].line and len(rows[first - 1].cells) > 1:
            first -= 1
        header = Header(rows[first : last + 1], rows[:first])
        if first == last or start >= len(rows):
            return header, start
        below, own = rows[start:], self.cells(rows[last])
        if len(below) > 1 and len(below[0].cells) == 1 and self.heads_labels(below[0], below[1:]):
            header.corner, start = below[0].cells[0], start + 1
        else:
            header.is_doubtful = not (
                self.is_grouping(rows[last - 1])
                or (0 not in self.numeric and not rows[last].cell(0))
                or self.heads_labels(rows[last], below)
                or all(not cell or _UNIT.fullmatch(cell) for cell in own)
                or len(set(own) - {""}) == len(own) > 1
            )
        return header, start

    def heads_labels(self, row: Record, below: list[Record]) -> bool:
        """Whether the row's first cell is a heading, rather than one more of the labels under it."""
        corner, labels = row.cell(0), [each.cell(0) for each in below[:_ROWS_COMPARED] if each.cell(0)]
        if not labels or not is_name(corner) or corner in labels:
            return False
        if not any(map(is_name, labels)):  # they are numbers or dates
            return True
        if _ROW_NAME.fullmatch(folded(corner)):
            return False
        if _CORNER.fullmatch(folded(corner)):
            return not any(_CORNER.fullmatch(folded(label)) for label in labels)
        is_numbered = not re.search(r"\d", corner) and all(re.search(r"\d", label) for label in labels)
        return len(labels) > 1 and (is_numbered or corner.islower() and all(x[0].isupper() for x in labels))

    def judge(self, index: int, is_under_names: bool) -> Literal["header", "doubt", "data"]:
        """Of a row that has no words where the numbers are, or has numbers among its words."""
        row, below = self.rows[index], self.rows[index + 1 :][:_ROWS_COMPARED]
        is_blank = not row.cell(0) and all(each.cell(0) for each in below)
        is_heading = self.heads_labels(row, below)
        columns = [j for j in self.numeric if j or not (is_blank or is_heading)][:_COLUMNS_COMPARED]
        if not columns or any(not row.cell(j) or is_missing(row.cell(j)) for j in columns):
            return "data"
        # Words, and cells such as "3 Mo" and "2024-01", over columns in which nothing else is spelled so.
        words = [j for j in columns if not self.is_value(row, j)]
        if any(each.cell(j) and not self.is_value(each, j) for j in words for each in below[:1]):
            return "data"
        has_heading = is_heading or any(is_name(row.cell(j)) for j in words)
        valued = [j for j in columns if j not in words and not (words and row.cell(j).isalpha())]  # inf
        if not valued:
            return "header" if has_heading or is_blank or len(set(map(row.cell, words))) > 1 else "data"
        if all(not isinstance(row.cell(j), Stored) and isinstance(below[0].cell(j), Stored) for j in valued):
            return "header" if has_heading or is_blank or len(valued) > 1 else "doubt"
        values = np.array([[rough_value(each.cell(j)) for j in valued] for each in (row, *below)], float)
        if is_under_names:  # under groups, the same years may come once for each
            values = values[:, : _period(values[0])]
        is_repeated = [row.cell(j) for j in valued] == [each.cell(0) for each in below]  # a square matrix
        has_labels = has_heading or is_blank or 0 not in self.numeric
        with np.errstate(all="ignore"):
            is_series = is_repeated and len(valued) > 1
            is_series = is_series or _is_series(values[0], values[1:], has_labels, has_heading or is_blank)
        if is_series and (has_heading or is_blank):
            return "header"
        return "doubt" if is_series or is_blank or (has_heading and not is_under_names) else "data"


def _period(top: Array) -> int:
    """The length of the shortest run that the numbers repeat."""
    return next(n for n in range(1, len(top) + 1) if np.array_equal(np.resize(top[:n], len(top)), top))


def _is_series(top: Array, below: Array, has_labels: bool, has_heading: bool) -> bool:
    """Whether numbers run as years, periods or wavelengths do, and those under them do not."""
    steps, is_whole = np.diff(top), not (top % 1).any()
    is_ordered, has_fractions = (steps > 0).all() or (steps < 0).all(), (below % 1 > 0).any()
    if is_whole and _YEARS[0] <= top.min() and top.max() <= _YEARS[1]:
        is_near = (below > _YEARS[0] / 2) & (below < _YEARS[1] * 2)
        is_run = len(top) > 1 and (has_labels or (steps == 1).all())
        return bool(not is_near.any() or (is_ordered and (has_heading or has_fractions or is_run)))
    if not is_ordered:
        return False
    if len(top) == 1:
        return bool(top[0] == 0 and has_fractions and not has_labels)
    is_even = np.allclose(steps, steps[0], rtol=1e-3)
    if is_even and (top[0] in (0, 1) and steps[0] == 1 or len(top) > 2):
        is_pair = len(top) == 2 and top[0] == 1 and not (has_labels or has_fractions)
        others = np.diff(below, axis=1)
        is_alike = np.allclose(others, others[:, :1] if len(top) > 2 else steps, rtol=1e-3) and others.all()
        return bool(has_heading or (top[0] == 0 and has_fractions) or not (is_pair or is_alike))
    if len(top) < 3:
        return False
    spread = np.nan_to_num(below).max() - np.nan_to_num(below).min()
    is_apart = (np.abs(top - np.nan_to_num(below).mean(axis=0)) > 3 * spread).all()
    return bool(is_apart or (is_whole and (below % 1 > 0).mean() > 0.5))
