"""Finding a table's separator, header, first row and decimal marks from the top of its file."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections import Counter
from dataclasses import dataclass

from ncmodel.errors import DataError, NcmodelWarning
from ncmodel.language import limits
from ncmodel.language.data.cells import is_name, number
from ncmodel.language.data.records import NO_SEPARATOR, SPACES, Record, records

_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 50_000
_UNITS = re.compile(r"\(\D.*\)|\[.*\]|")


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a file, in place of what would be detected."""

    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    skip_footer: int | None = None
    encoding: str | None = None


@dataclass
class Layout:
    separator: str
    header: Record | None
    above: list[Record]  # titles and notes, over the header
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
    everything = _rows(lines, separator, first, file)
    rows = [row for row in everything if not row.is_comment]
    if len(rows) <= bool(options.header):
        list(records(lines, separator, first, file))  # an open quote is the better explanation
        raise DataError(f"{file} has no rows of data.")

    numeric = _numeric_columns(rows[bool(options.header) :])
    if options.header is None:
        header, start = _find_header(rows, numeric, separator)
    else:
        header, start = (rows[0], 1) if options.header else (None, 0)
    body = rows[start:]
    if not body:
        raise DataError(f"{file} has a header, but no rows of data.")
    width = _most_common([len(row.cells) for row in body])
    if header is not None:
        # A column with no name counts only if the header leaves a place for it.
        width = max(len(header.cells), min(header.width, max(len(row.cells) for row in body)))
    else:
        width = max([width, 1] + [len(row.cells) for row in body if row.width == body[0].width])
        if options.header is None:
            header = _commented_header(everything, body[0].line, width)
            _doubt_numeric_header(body, file)
    above = [row for row in rows[:start] if header is not None and row.line < header.line]
    numeric = [j for j in numeric if j < width]
    marks, point_is_decimal = _marks(body, width, separator, options.decimal)
    padded = max(width, _most_common([row.width for row in body]))
    return Layout(separator, header, above, body[0].line, width, padded, numeric, marks, point_is_decimal)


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
        offset < len(text) and filled < _SAMPLE_LINES and (offset - start < _SAMPLE_CHARACTERS or filled < 6)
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


def _most_common(widths: list[int]) -> int:
    return max(Counter(widths).items(), key=lambda item: (item[1], item[0]))[0]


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
        _warn(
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


def _find_header(rows: list[Record], numeric: list[int], separator: str) -> tuple[Record | None, int]:
    """The header, and the index of the first row of data. No row that could be data is passed over."""
    if not numeric:
        is_header = all(is_name(cell) for cell in rows[0].cells if cell)
        return (rows[0], 1) if is_header else (None, 0)
    width = _most_common([len(row.cells) for row in rows[len(rows) // 2 :]])

    def cells(row: Record) -> list[str]:
        return [row.cells[j] if j < len(row.cells) else "" for j in numeric]

    def is_title(row: Record) -> bool:
        if separator == SPACES and len(row.cells) != width:
            return bool(row.cells) and is_name(row.cells[0])
        return width > 1 and len(row.cells) == 1 and is_name(row.cells[0])

    found, has_numbers = None, False
    for i, row in enumerate(rows):
        is_number = [number(cell) is not None for cell in cells(row)]
        if is_title(row):
            continue
        if all(is_number) or (found is not None and any(is_number) and len(row.cells) >= width):
            break
        names = sum(map(is_name, cells(row)))
        if any(is_number):
            has_numbers = True  # a note such as "Rows,3", if a whole header is still to come
        elif names >= (len(numeric) if has_numbers else 1):
            if found == i - 1 and all(_UNITS.fullmatch(cell) for cell in cells(row)):
                return rows[i - 1], i + 1
            found = i
    if found is not None:
        return rows[found], found + 1
    start = 0
    while start + 1 < len(rows) and is_title(rows[start]):
        if 0 not in numeric and rows[start].width > 1 and rows[start + 1].line == rows[start].line + 1:
            break  # "Ann,," is a row with empty cells
        start += 1
    return None, start


def _commented_header(rows: list[Record], first_line: int, width: int) -> Record | None:
    """The names in '# x y', as numpy.savetxt writes them."""
    for row in rows:
        if row.is_comment and row.line == first_line - 1:
            first = row.cells[0].lstrip("# ")
            cells = ([first] if first else []) + row.cells[1:]
            return Record(row.line, cells, width, True) if len(cells) == width else None
    return None


def _doubt_numeric_header(body: list[Record], file: str) -> None:
    """Years and column numbers are headers that look like data."""
    top = [cell for cell in body[0].cells if not is_name(cell) and cell]
    if (
        len(body) < 2
        or not top
        or not all(cell.isascii() and cell.isdigit() and len(cell) < 8 for cell in top)
    ):
        return
    start = int(top[0])
    if [int(cell) for cell in top] != list(range(start, start + len(top))):
        return
    has_fractions = any("." in cell for cell in body[1].cells)
    if (start == 0 and has_fractions) or (1900 <= start <= 2100 and len(top) > 1):
        _warn(
            f"{file}, line {body[0].line} is read as data, though it may be a header of numbers. "
            "Say which with read(..., header=True) or header=False."
        )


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


def _warn(message: str) -> None:
    warnings.warn(message, NcmodelWarning, stacklevel=2)
