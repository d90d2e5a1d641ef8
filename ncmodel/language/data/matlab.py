"""The numeric and sparse arrays of MATLAB files, versions 5 to 7.

SciPy's reader allocates whatever a header asks for, and a damaged type code crashes the interpreter.
"""

from __future__ import annotations

import functools
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError
from ncmodel.language.data.matrices import (
    Archive,
    check_unpacked_size,
    expand_pointers,
    numbers,
    sparse_matrix,
)
from ncmodel.language.wording import quoted

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _DOUBLE, _SINGLE, _LAST_NUMERIC, _OPAQUE = 5, 6, 7, 15, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_DAMAGE = (struct.error, zlib.error, KeyError, IndexError, StopIteration, ValueError, OverflowError)


def read_mat(content: bytes, file: str) -> Archive:
    order = {b"IM": "<", b"MI": ">"}.get(content[126:128])
    if order is None or struct.unpack_from(order + "H", content, 124)[0] != 0x0100:
        raise DataError(f"{file} is not a MATLAB file of version 5 to 7. In MATLAB, save it with '-v7'.")
    readers = {}
    try:
        for kind, packed in _elements(memoryview(content)[128:], order):
            if kind in (_MATRIX, _COMPRESSED):
                head = zlib.decompressobj().decompress(packed[:4096], 1024)[8:] if kind != _MATRIX else packed
                name = _name(memoryview(head), order)
                where = f"{file}, array {quoted(name)}"
                readers[name] = functools.partial(_read, packed, kind == _COMPRESSED, order, where)
    except _DAMAGE:
        raise DataError(f"{file} is cut short or damaged.") from None
    return Archive(file, {name: reader for name, reader in readers.items() if name})


def _elements(buffer: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while offset < len(buffer):
        kind, size = struct.unpack_from(order + "II", buffer, offset)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, buffer[offset + 4 : offset + 4 + min(kind >> 16, 4)]
            offset += 8
            continue
        if not kind or offset + 8 + size > len(buffer):
            raise ValueError
        yield kind, buffer[offset + 8 : offset + 8 + size]
        offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _parts(buffer: memoryview, order: str) -> Iterator[Array]:
    """The flags, shape and name of an array, then its numbers."""
    parts: list[Array] = []
    for kind, part in _elements(buffer, order):
        # MATLAB tags the values of a logical sparse matrix as doubles, but writes a byte for each.
        is_bytes = len(parts) == 5 and int(parts[0][0]) & _LOGICAL and len(part) <= len(parts[3])
        parts.append(np.frombuffer(part, "u1" if is_bytes else order + _TYPES[kind]))
        yield parts[-1]


def _name(buffer: memoryview, order: str) -> str:
    parts = _parts(buffer, order)
    if int(next(parts)[0]) & 0xFF != _OPAQUE:
        next(parts)  # the shape
    return next(parts).tobytes().decode("latin-1")


def _read(packed: memoryview, is_compressed: bool, order: str, where: str) -> Any:
    try:
        buffer = packed
        if is_compressed:
            (size,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(packed[:4096], 8), 4)
            check_unpacked_size(size, len(packed), where)
            unpacker = zlib.decompressobj()
            buffer = memoryview(unpacker.decompress(packed, size + 16))[8 : size + 8]
            if not unpacker.eof:  # the checksum is at the end
                raise ValueError
        return _matrix(_parts(buffer, order), len(packed), where)
    except DataError:
        raise
    except _DAMAGE:
        raise DataError(f"{where} is cut short or damaged.") from None


def _values(parts: Iterator[Array], flags: int) -> Array:
    """Imaginary parts follow the real ones, in an element of their own."""
    real = next(parts)
    if not flags & _COMPLEX:
        return real
    return np.stack([real, next(parts)], 1, dtype=float).view(complex).ravel()


def _matrix(parts: Iterator[Array], packed: int, where: str) -> Any:
    flags = int(next(parts)[0])
    kind = flags & 0xFF
    if not _SPARSE <= kind <= _LAST_NUMERIC:
        raise DataError(
            f"{where} holds text, a cell array, a struct or an object; only matrices can be used."
        )
    shape = tuple(int(side) for side in next(parts)[:64])
    next(parts)  # the name
    if kind == _SPARSE:
        rows, pointers, values = next(parts), next(parts), _values(parts, flags)
        columns = expand_pointers(pointers, len(values), where)
        return sparse_matrix(values[: len(columns)], rows[: len(columns)], columns, shape, where)
    values = _values(parts, flags)
    if values.size != math.prod(shape) or min(shape) < 0:
        raise DataError(f"{where} is cut short or damaged: its entries do not fill its stated shape {shape}.")
    check_unpacked_size(max(8, values.itemsize) * values.size, packed, where)
    dtype = bool if flags & _LOGICAL else float if kind in (_DOUBLE, _SINGLE) else values.dtype
    with np.errstate(all="ignore"):
        array = np.ascontiguousarray(values.reshape(shape, order="F"), complex if flags & _COMPLEX else dtype)
    # MATLAB has no vectors or scalars of its own.
    return numbers(array.squeeze() if array.ndim == 2 else array, where)
