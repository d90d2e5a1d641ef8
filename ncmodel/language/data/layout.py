"""Finding a table's separator, header, first row and decimal marks from the top of its file."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from dataclasses import dataclass

from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.cells import is_name, number
from ncmodel.language.data.header import Header, commented_header, find_header
from ncmodel.language.data.records import NO_SEPARATOR, SPACES, Record, most_common, records
from ncmodel.language.wording import warn

SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 50_000


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a file, in place of what would be detected."""

    separator: str | None = None
    decimal: str | None = None
    header: int | None = None  # its rows; True is one, and False none
    skip: int = 0
    skip_footer: int | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    key: str | int | None = None
    totals: str | None = None
    gaps: str | float | None = None
    gaps_in: tuple[str, ...] | None = None


@dataclass
class Layout:
    separator: str
    header: Header | None
    first_line: int  # of the data
    width: int
    padded_width: int  # with the separators that trail each row
    numeric: list[int]  # the columns that hold numbers near the top
    marks: list[str | None]  # each column's decimal mark, where the file shows it
    point_is_decimal: bool  # whether 1.234 is safe to read as it stands, in a column with no known mark


def detect(text: str, file: str, options: TableOptions) -> Layout:
    lines, first = _sample(text, file, options.skip), options.skip + 1
    separator = options.separator
    if lines and (declared := re.fullmatch(r'"?sep=([^"])"?\W*', lines[0], re.I)):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _separator(lines, first, file, options)
    sample = _rows(lines, separator, first, file)
    if sum(not row.is_comment for row in sample) <= (options.header or 0):
        list(records(lines, separator, first, file))  # an open quote is the better explanation
    return arrange(sample, separator, file, options)


def arrange(sample: list[Record], separator: str, file: str, options: TableOptions) -> Layout:
    """The layout of a table that begins with these rows."""
    rows, stated = [row for row in sample if not row.is_comment], int(options.header or 0)
    if len(rows) <= stated:
        raise DataError(f"{file} has no rows of data.")
    numeric = _numeric_columns(rows[stated:])
    if options.header is None:
        header, start = find_header(rows, numeric, separator, file)
    else:
        header, start = Header(rows[:stated]) if stated else None, stated
    body = rows[start:]
    if not body:
        raise DataError(f"{file} has a header, but no rows of data.")
    width = most_common([len(row.cells) for row in body])
    if header is not None:
        # A column with no name counts only if the header leaves a place for it.
        width = max(
            len(header.rows[-1].cells), min(header.rows[-1].width, max(len(row.cells) for row in body))
        )
        del header.names[width:]
    else:
        width = max([width, 1] + [len(row.cells) for row in body if row.width == body[0].width])
        if options.header is None:
            header = commented_header(sample, body[0].line, width)
    numeric = [j for j in numeric if j < width]
    marks, point_is_decimal = _marks(body, width, separator, options.decimal)
    padded = max(width, most_common([row.width for row in body]))
    return Layout(separator, header, body[0].line, width, padded, numeric, marks, point_is_decimal)


def line_offset(text: str, line: int) -> int:
    """Where a line, counted from 1, begins."""
    offset = 0
    for _ in range(line - 1):
        offset = text.find("\n", offset) + 1
        if not offset:
            return len(text)
    return offset


def _sample(text: str, file: str, skip: int) -> list[str]:
    lines: list[str] = []
    start = offset = line_offset(text, skip + 1)
    filled = 0
    while (
        offset < len(text) and filled < SAMPLE_LINES and (offset - start < _SAMPLE_CHARACTERS or filled < 6)
    ):
        end = text.find("\n", offset) + 1 or len(text) + 1
        line = text[offset : end - 1]
        if len(line) > limits.TABLE_COLUMNS and max(map(line.count, ",;\t| ")) > limits.TABLE_COLUMNS:
            raise DataError(f"{file} has more columns than the limit of {limits.TABLE_COLUMNS:,}.")
        if len(lines) > 100_000:
            raise DataError(f"{file} has next to no rows of data in its first 100,000 lines.")
        lines.append(line)
        if line.strip() and not line.startswith("# "):
            filled += 1
        else:
            start += end - offset
        offset = end
    return lines


def _rows(lines: list[str], separator: str, first: int, file: str) -> list[Record]:
    rows: list[Record] = []
    with contextlib.suppress(DataError):  # the sample may end inside a quoted cell
        rows.extend(records(lines, separator, first, file))
    return rows


def _separator(lines: list[str], first: int, file: str, options: TableOptions) -> str:
    """The one that cuts most rows alike, and leaves the most numbers whole."""
    lines = [line[:2000] for line in lines]
    scores: dict[str, tuple[int, int, bool]] = {}
    for separator in ("\t", ";", "|", ",", SPACES, NO_SEPARATOR):
        if separator == options.decimal or (separator in "\t;|," and not any(separator in s for s in lines)):
            continue
        rows = [row for row in _rows(lines, separator, first, file) if not row.is_comment]
        counted = [(row, n) for row in rows if (n := sum(number(c) is not None for c in row.cells[:40]))]
        split = [(row, n) for row, n in counted if row.width > 1 or separator == NO_SEPARATOR]
        if split and 2 * len(split) >= len(counted):
            is_clean = all(n == len(row.cells[:40]) for row, n in split[len(split) // 2 :])
            scores[separator] = (len(split), sum(n for _, n in split), is_clean)
    most_rows = max((score[0] for score in scores.values()), default=0)
    scores = {separator: score for separator, score in scores.items() if 2 * score[0] >= most_rows}
    marked = [separator for separator in scores if separator in "\t;|,"]
    if not marked:
        if not scores:  # no numbers at all: let the cells be named in the errors
            return next((s for s in "\t;," if s != options.decimal and any(s in x for x in lines)), SPACES)
        return SPACES if SPACES in scores else NO_SEPARATOR
    best = max(marked, key=lambda separator: scores[separator][1])
    if (
        SPACES in scores
        and scores[SPACES][2]
        and not scores[best][2]
        and scores[SPACES][1] >= scores[best][1]
    ):
        return SPACES
    if best == "," and options.decimal is None and _is_one_column(lines, first, file):
        return NO_SEPARATOR
    return best


def _is_one_column(lines: list[str], first: int, file: str) -> bool:
    """Whether lines such as 1,5 are one number each. With no sign of that, a comma separates."""
    rows = [row for row in _rows(lines, NO_SEPARATOR, first, file) if row.cells and not row.is_comment]
    names = [row for row in rows if is_name(row.cells[0])]
    values = [row for row in rows if number(row.cells[0]) is not None]
    if (
        not values
        or len(names) + len(values) < 0.8 * len(rows)
        or any(r.line > values[0].line for r in names)
    ):
        return False
    if names and "," in names[-1].cells[0]:
        return False
    texts = [row.cells[0] for row in values]
    is_headed = bool(names) and names[-1].line + 1 == values[0].line
    if not is_headed and not any(re.search(r",0\d|^-0,", text) for text in texts):
        return False
    if not is_headed and all(re.fullmatch(r"\d+(,\d{3})+(\.\d*)?", text) for text in texts):
        return False
    if all("," in text for text in texts):
        warn(
            f"{file}, line {values[0].line}: {texts[0]} is read as one number, not as two columns. "
            'Confirm it with read(..., decimal=","), or else give separator=",".'
        )
    return True


def _numeric_columns(rows: list[Record]) -> list[int]:
    votes: Counter[int] = Counter()
    for row in rows[len(rows) // 2 :][-30:]:
        for j, cell in enumerate(row.cells):
            if cell:
                votes[j] += 2 if number(cell) is not None else -1 if is_name(cell) else 0
    numeric = {j for j, vote in votes.items() if vote > 0}
    # Failing that, any column that holds a number: notes at the foot may outnumber the rows.
    return sorted(numeric or {j for row in rows for j, cell in enumerate(row.cells) if number(cell)})


def _marks(
    body: list[Record], width: int, separator: str, given: str | None
) -> tuple[list[str | None], bool]:
    if given is not None:
        return [given] * width, given == "."
    own: list[str | None] = [None] * width
    for row in body:
        for j, cell in enumerate(row.cells[:width]):
            if own[j] is None and (value := number(cell)) is not None:
                own[j] = value.mark
    seen = set(own) - {None}
    # Other columns settle 1,234 only where they agree with each other and with the separator's custom.
    custom = "," if separator == ";" else "."
    shared = custom if seen == {custom} else None
    if separator == "\t" and seen == {","} and not any("." in cell for row in body for cell in row.cells):
        shared = ","
    return [mark or shared for mark in own], seen == {"."} or (not seen and separator != ";")
