"""Reading files however they were saved, and writing them whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ncmodel.errors import DataError
from ncmodel.expressions.text import printable
from ncmodel.language.wording import quoted, suggestion

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8 come out of the decoder as lone surrogates.
_STRAY_BYTES = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {chr(0xDC00 + b): bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def shown(path: Path) -> str:
    return printable(str(path)[-300:])


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file. A pipe or a device could block, or never end."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise DataError(f"{shown(path)} is {kind}, not a regular file.")
        if status.st_size > limit:
            raise DataError(f"{shown(path)} has {status.st_size:,} bytes; the limit is {limit:,}.")
        with path.open("rb") as file:
            return file.read(status.st_size)
    except FileNotFoundError:
        neighbours: list[str] = []
        with contextlib.suppress(OSError):
            neighbours = os.listdir(path.parent)
        raise DataError(
            f"There is no file {shown(path)}. {suggestion(path.name, neighbours)}".strip()
        ) from None
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {shown(path)}: {getattr(error, 'strerror', None) or error}.") from None


def read_text(path: Path, limit: int) -> str:
    content = read_bytes(path, limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"PAR1\x15")):
        raise DataError(f'{shown(path)} is not text. If it holds data, name it in a model: data T = "FILE".')
    return as_text(content, shown(path))


def as_text(content: bytes, file: str, encoding: str | None = None) -> str:
    try:
        return unix_lines(decode(content) if encoding is None else content.decode(_text_codec(encoding)))
    except UnicodeError as error:
        raise DataError(f"{file} is damaged, or in another encoding: {error}.") from None


def decode(content: bytes) -> str:
    """Unicode in any of its forms. Other bytes are Windows-1252: digits are alike in all code pages."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4 > 4 * head[1 - start :: 2].count(0):
            return content.decode(encoding)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return _STRAY_BYTES.sub(lambda b: _WINDOWS_1252[b[0]], content.decode(errors="surrogateescape"))


def unix_lines(text: str) -> str:
    """The text without a byte-order mark or a DOS end mark, and with one kind of line end."""
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _text_codec(encoding: str) -> str:
    with contextlib.suppress(LookupError, ValueError):
        name = codecs.lookup(encoding).name
        if re.match("utf-|cp|iso|mac|gb|big5|euc|shift|koi|ascii", name):
            return name
    raise DataError(f"Unknown encoding {quoted(encoding)}. Use a name such as 'cp1251' or 'utf-8'.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the file
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {shown(path)}: it is not a regular file.")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise DataError(f"Cannot write {shown(path)}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
