"""Tables whose columns have names and types already: Parquet files, and pandas DataFrames."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError
from ncmodel.expressions.axes import AxisLabels, pandas_axes
from ncmodel.extras import require
from ncmodel.language.data.grid import Grid, check_cell_count
from ncmodel.language.data.header import Header
from ncmodel.language.data.layout import Layout, TableOptions
from ncmodel.language.data.matrices import check_unpacked_size
from ncmodel.language.data.records import Record
from ncmodel.language.data.table import Table
from ncmodel.language.data.workbook import cell_text
from ncmodel.language.wording import quoted


class _Typed(Grid):
    """`numbers` has the numeric columns, with NaN for a gap, and `cells` gives any column as text."""

    def __init__(
        self,
        file: str,
        names: list[str],
        rows: int,
        numbers: dict[int, Array],
        cells: Callable[[int], list[str]],
    ) -> None:
        width = len(names)
        if not rows or not width:
            raise DataError(f"{file} has no rows of data.")
        header = Header([Record(0, names, width)])
        super().__init__(file, Layout("\t", header, 1, width, width, list(numbers), [None] * width, True))
        self._cells, self.values, self.unread = cells, np.zeros((rows, width)), set(range(width))
        for j, column in numbers.items():
            self.values[:, j] = column
            self.note_read(j)

    def texts(self, j: int) -> list[str]:
        if j not in self._texts:
            self._texts[j] = self._cells(j)
        return self._texts[j]

    def pieces(self, columns: list[int]) -> Iterator[list[list[str]]]:
        yield [self.texts(j) for j in columns]

    def row(self, i: int) -> tuple[str, list[str]]:
        numeric = set(self.layout.numeric) - self.unread
        cells = [_text(float(v)) if j in numeric else self.texts(j)[i] for j, v in enumerate(self.values[i])]
        return f"row {i + 1}", cells


def _text(value: object) -> str:
    return "" if value is None or value != value else cell_text(value)


def frame_table(name: str, frame: Any, options: TableOptions) -> Table:
    """A DataFrame, whose index names the rows."""
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    numbers = {
        j: column.to_numpy(float, na_value=np.nan)
        for j, column in enumerate(columns)
        if column.dtype.kind in "biuf"
    }

    def cells(j: int) -> list[str]:
        return [_text(value) for value in columns[j].to_numpy(object, na_value=None).tolist()]

    grid = _Typed(f"The DataFrame {quoted(name)}", list(map(str, frame.columns)), len(frame), numbers, cells)
    grid.is_matrix = True
    index = pandas_axes(frame)[0]
    return Table(grid, options, index=index if isinstance(index, AxisLabels) else None)


def read_parquet(content: bytes, file: str, options: TableOptions) -> Table:
    """An index that pandas stored comes first, as it would in a CSV file."""
    parquet, arrow = (
        require(module, "parquet", "A Parquet file") for module in ("pyarrow.parquet", "pyarrow")
    )
    try:
        stated = parquet.read_metadata(io.BytesIO(content))
        groups = [stated.row_group(k) for k in range(stated.num_row_groups)]
        chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
        count = max(stated.num_rows * stated.num_columns, sum(chunk.num_values for chunk in chunks))
        check_cell_count(count, file)
        size = max(8 * count, sum(chunk.total_uncompressed_size for chunk in chunks))
        check_unpacked_size(size, len(content), file, "Save it as CSV.")
        # As dictionaries, a long text that repeats is held once.
        table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=stated.schema.names).read()
        index = [
            n for n in (table.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(n, str)
        ]
        order = sorted(range(table.num_columns), key=lambda j: table.column_names[j] not in index)
        columns, kinds = [table.column(j) for j in order], arrow.types
        numbers = {
            j: np.asarray(column.cast(arrow.float64(), safe=False).to_numpy(), float)
            for j, column in enumerate(columns)
            if any(test(column.type) for test in (kinds.is_integer, kinds.is_floating, kinds.is_boolean))
        }
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{file} is damaged, or is not a Parquet file: {quoted(str(error), 200)}.") from None

    def cells(j: int) -> list[str]:
        found: list[str] = []
        for chunk in columns[j].chunks:
            if kinds.is_dictionary(chunk.type):
                words = [_text(word) for word in chunk.dictionary.to_pylist()]
                found += ["" if k is None else words[k] for k in chunk.indices.to_pylist()]
            else:
                found += map(_text, chunk.to_pylist())
        return found

    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return Table(_Typed(file, [names[j] for j in order], table.num_rows, numbers, cells), options)
