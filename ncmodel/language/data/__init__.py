"""Readers for the data files that a model names."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.layout import TableOptions
from ncmodel.language.data.matlab import read_mat
from ncmodel.language.data.matrices import Archive
from ncmodel.language.data.numpy_files import read_npy, read_npz
from ncmodel.language.data.sparse_text import is_libsvm, read_libsvm, read_mtx
from ncmodel.language.data.table import Table
from ncmodel.language.disk import read_bytes, read_text, shown

__all__ = ["Archive", "Table", "TableOptions", "read_data"]

_BINARY_READERS = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat}


def read_data(path: Path, options: TableOptions | None = None) -> Any:
    """An array, a sparse matrix, a `Table`, an `Archive`, or for LIBSVM the features and the labels."""
    options = options or TableOptions()
    file, extension = shown(path), path.suffix.lower()
    if extension in _BINARY_READERS:
        return _BINARY_READERS[extension](read_bytes(path, limits.DATA_BYTES), file)
    text = read_text(path, limits.DATA_BYTES, options.encoding)
    if not text or text.isspace():
        raise DataError(f"{file} is empty.")
    if text.count("\0", 0, 4096) > 1024:
        raise DataError(f"{file} is not text. Binary data is read from .npy, .npz and .mat files.")
    if extension == ".mtx" or text[:14].lower() == "%%matrixmarket":
        return read_mtx(text, file)
    if extension in (".libsvm", ".svm", ".svmlight") or is_libsvm(text):
        return read_libsvm(text, file)
    return Table(text, file, options)
