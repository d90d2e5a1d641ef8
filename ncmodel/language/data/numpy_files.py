""".npy and .npz files. A header must match the bytes behind it, and nothing is unpickled."""

from __future__ import annotations

import functools
import io
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ncmodel.arrays import Array, Shape
from ncmodel.errors import DataError
from ncmodel.language.data.matrices import (
    Archive,
    check_unpacked_size,
    expand_pointers,
    numbers,
    sparse_matrix,
)
from ncmodel.language.wording import quoted

RESULT_FORMAT = 1  # of the files that `ncmodel solve --out` writes

_LONGEST_HEADER = 10_000  # bytes, as in NumPy
_FIELDS = (
    r"""['"]descr['"]\s*:\s*(?:['"]([<>|=]?[biufcSU]\d+)['"])?""",
    r"""['"]fortran_order['"]\s*:\s*(True|False)""",
    r"""['"]shape['"]\s*:\s*\(((?:\s*-?\d+L?\s*,)*(?:\s*-?\d+L?)?)\s*\)""",  # Python 2 wrote 3L
)
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, OverflowError)


def read_npy(content: bytes, file: str) -> Array:
    return numbers(_array(io.BytesIO(content), len(content), file), file)


def read_npz(content: bytes, file: str) -> Any:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except _BAD_ZIP:
        raise DataError(f"{file} is damaged, or is not an .npz file.") from None
    entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}

    def raw(name: str) -> Array:
        entry, where = entries[name], f"{file}, array {quoted(name)}"
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DataError(f"{where} is compressed in a way that NumPy does not write.")
        check_unpacked_size(entry.file_size, min(entry.compress_size, len(content)), where)
        try:
            with archive.open(entry) as stream:
                return _array(stream, entry.file_size, where, entry.compress_size)
        except DataError:
            raise
        except _BAD_ZIP:
            raise DataError(f"{where} is damaged.") from None

    def member(name: str) -> Array:
        return numbers(raw(name), f"{file}, array {quoted(name)}")

    def sparse(folder: str) -> Any:
        names = [name for name in entries if name.startswith(folder)]
        return _scipy_matrix(
            Archive(file, {n.removeprefix(folder): functools.partial(raw, n) for n in names})
        )

    if (
        "result/format" in entries
        and (version := member("result/format").real.max(initial=0)) > RESULT_FORMAT
    ):
        raise DataError(f"{file} is a result in format {version}, from a newer release. Upgrade ncmodel.")
    if {"format", "shape", "data"} <= entries.keys():
        return sparse("")
    readers = {
        name: functools.partial(member, name)
        for name in entries
        if "/" not in name or f"{name.split('/')[0]}/indptr" not in entries
    }
    for name in entries:
        if name.endswith("/indptr"):  # a saved model keeps each sparse matrix in a folder
            readers[name.removesuffix("/indptr")] = functools.partial(sparse, name.removesuffix("indptr"))
    return Archive(file, readers)


def write_npz(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    """The same arrays always give the same bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            parts = {name: array}
            if sp.issparse(array):
                fields = ("format", "shape", "data", "indices", "indptr")
                parts = {f"{name}/{field}": getattr(array.tocsr(), field) for field in fields}
            for key, part in parts.items():
                with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, np.asarray(part), allow_pickle=False)


def _header(stream: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any] | None]:
    """The shape, whether it lies by columns, and the dtype if it is a plain one.

    NumPy's reader warns of old headers, and warnings cannot be silenced in one thread alone.
    """
    length = int.from_bytes(stream.read(2 if np.lib.format.read_magic(stream) == (1, 0) else 4), "little")
    header = stream.read(min(length, _LONGEST_HEADER)).decode("latin-1")
    descr, order, shape = (re.search(field, header, re.ASCII) for field in _FIELDS)
    if len(header) != length or not (descr and order and shape):
        raise ValueError(header)
    sides = tuple(int(side) for side in re.findall(r"-?\d+", shape[1]))
    return sides, order[1] == "True", np.dtype(descr[1]) if descr[1] else None


def _array(stream: IO[bytes], size: int, where: str, packed: int | None = None) -> Array:
    try:
        shape, is_fortran, dtype = _header(stream)
    except (ValueError, TypeError, OverflowError):
        raise DataError(f"{where} is damaged, or is not a NumPy array.") from None
    if dtype is None or not dtype.itemsize:
        raise DataError(f"{where} holds objects or records; only numbers can be used.")
    count = math.prod(shape)
    is_sound = min(shape, default=0) >= 0 and len(shape) <= 32 and math.prod(filter(None, shape)) < 2**40
    if not is_sound or count * dtype.itemsize > size - stream.tell():
        raise DataError(f"{where} is cut short or damaged: it is too small for its stated shape {shape}.")
    check_unpacked_size(8 * count, size if packed is None else packed, where)
    flat = np.frombuffer(stream.read(count * dtype.itemsize), dtype)
    return flat.reshape(shape, order="F" if is_fortran else "C")


def _scipy_matrix(parts: Archive) -> Any:
    """What scipy.sparse.save_npz writes, with its indices checked."""
    file, values, sides = parts.file, parts.member("data"), parts.member("shape")
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or values.ndim == 0:
        raise DataError(f"{file} is damaged: it is not a sparse matrix of two dimensions.")
    shape, form = tuple(sides.tolist()), parts.member("format").tobytes().replace(b"\0", b"")
    if form == b"coo":
        return sparse_matrix(values, parts.member("row"), parts.member("col"), shape, file)
    if form not in (b"csr", b"csc"):
        raise DataError(f"{file} is a sparse matrix in a format that is not read; save its .tocsr().")
    outer, inner = expand_pointers(parts.member("indptr"), len(values), file), parts.member("indices")
    rows, columns = (outer, inner) if form == b"csr" else (inner, outer)
    return sparse_matrix(values, rows, columns, shape, file)
