"""Readers for the data files that a model names."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.delimited import Delimited
from ncmodel.language.data.formats import gunzipped, refuse_other_format
from ncmodel.language.data.frames import frame_table, read_parquet
from ncmodel.language.data.layout import TableOptions
from ncmodel.language.data.matlab import read_mat
from ncmodel.language.data.matrices import Archive
from ncmodel.language.data.numpy_files import read_npy, read_npz
from ncmodel.language.data.sparse_text import is_libsvm, read_libsvm, read_mtx
from ncmodel.language.data.table import Cells, Table
from ncmodel.language.data.workbook import read_workbook
from ncmodel.language.disk import as_text, read_bytes, shown

__all__ = ["Archive", "Cells", "Table", "TableOptions", "frame_table", "read_data"]

_BINARY_READERS = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat}


def read_data(path: Path, options: TableOptions | None = None) -> Any:
    """An array, a sparse matrix, a `Table`, an `Archive`, or for LIBSVM the features and the labels."""
    options = options or TableOptions()
    file, extension = shown(path), path.suffix.lower()
    content = read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"\x1f\x8b"):
        content = gunzipped(content, file)
        extension = Path(path.stem).suffix.lower() if extension == ".gz" else extension
    if extension in _BINARY_READERS:
        return _BINARY_READERS[extension](content, file)
    refuse_other_format(content, extension, file)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, file, options)
    if options.sheet is not None:
        raise DataError(f"{file} is not an .xlsx workbook, so it has no sheets. Leave sheet= out.")
    if content.startswith(b"PAR1\x15") or extension == ".parquet":
        return read_parquet(content, file, options)
    text = as_text(content, file, options.encoding)
    del content
    if not text or text.isspace():
        raise DataError(f"{file} is empty.")
    if text.count("\0", 0, 4096) > 1024 or sum(c < "\t" and c != "\0" for c in text[:4096]) > 16:
        raise DataError(f"{file} is not text. Binary data is read from .xlsx, .parquet, .npy, .npz and .mat.")
    if extension == ".mtx" or text[:14].lower() == "%%matrixmarket":
        return read_mtx(text, file)
    if extension in (".libsvm", ".svm", ".svmlight") or is_libsvm(text):
        return read_libsvm(text, file)
    return Table(Delimited(text, file, options), options)
