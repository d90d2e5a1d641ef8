"""Unpacking gzip, and naming the formats that are not read, so that none is taken for CSV."""

from __future__ import annotations

import gzip
import io
import re
import zlib

from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.matrices import check_unpacked_size, unpacking_limit

_EXPORT, _UNPACK = "Export the table as CSV or .xlsx.", "Unpack it first, or use gzip."
# What a format is called, its extensions, and how its files begin.
_OTHER_FORMATS: tuple[tuple[str, str, bytes | None], ...] = (
    ("an old or password-protected Excel workbook (.xls)", "", rb"\xd0\xcf\x11\xe0"),
    ("a binary Excel workbook", ".xlsb", None),
    ("an OpenDocument file", ".ods .fods .odt", None),
    ("an Apple Numbers file", ".numbers", None),
    ("a document", ".doc .docx .pptx .rtf", rb"\{\\rtf"),
    ("a PDF file", ".pdf", rb"%PDF-"),
    ("an image", ".png .jpg .jpeg .gif .tif .tiff", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a"),
    ("a JSON file", ".json .jsonl .ndjson .geojson .ipynb", rb'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[\s*[-\d"]'),
    ("an HTML page", ".html .htm", rb"(?i)<(!doctype html|html|table)\b"),
    ("an XML file", ".xml", rb"<\?xml"),
    ("a YAML or TOML file", ".yaml .yml .toml", None),
    ("an HDF5 or NetCDF file", ".h5 .hdf5 .hdf .nc", rb"\x89HDF|CDF[\x01\x02]"),
    ("an Arrow or Feather file", ".feather .arrow", rb"ARROW1\0|FEA1\0"),
    ("an ORC or Avro file", ".orc .avro", rb"Obj\x01"),
    ("a Python pickle", ".pkl .pickle .joblib .pt", rb"\x80[\x02-\x05]"),
    ("an R data file", ".rds .rda .rdata", rb"RD[AX][23]\n|X\n\0\0\0"),
    ("a Stata, SPSS or SAS file", ".dta .sav .sas7bdat .xpt", rb"<stata_dta>|\$FL[23]@"),
    ("a database", ".db .sqlite .sqlite3 .mdb .accdb .dbf", rb"SQLite format 3"),
    ("an ARFF file", ".arff", None),
    ("another solver's model", ".mps .lp .nl", None),
    ("a zip archive", ".zip", None),
    ("a bzip2 archive", ".bz2", rb"BZh\d1AY"),
    ("an xz archive", ".xz", rb"\xfd7zXZ"),
    ("a Zstandard archive", ".zst", rb"\x28\xb5\x2f\xfd"),
    ("a tar, 7z or RAR archive", ".tar .tgz .7z .rar", rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar"),
)
_PIECE_BYTES = 1 << 22
_MOST_DEFLATION = 1032  # no gzip file unpacks to more times its size


def refuse_other_format(content: bytes, extension: str, file: str) -> None:
    head = content[:1000].removeprefix(b"\xef\xbb\xbf").lstrip()
    for kind, extensions, signature in _OTHER_FORMATS:
        if extension in extensions.split() or (signature and re.match(signature, head)):
            advice = _UNPACK if kind.endswith("archive") else _EXPORT
            raise DataError(f"{file} is {kind}, which is not read. {advice}")
    for signature, wanted in ((b"\x93NUMPY", ".npy"), (b"MATLAB 5", ".mat")):
        if content.startswith(signature):
            raise DataError(f"{file} is not text: give it the extension {wanted}.")


def gunzipped(content: bytes, file: str) -> bytes:
    """It stops as soon as what has come out is too much for what has gone in."""
    packed, pieces, size = io.BytesIO(content), [], 0
    stated = int.from_bytes(content[-4:], "little")  # the size, modulo 4 GB
    if unpacking_limit(len(content)) < stated <= _MOST_DEFLATION * len(content):
        check_unpacked_size(stated, len(content), file, "If it is not that large, it is cut short.")
    try:
        with gzip.GzipFile(fileobj=packed) as stream:
            while piece := stream.read(_PIECE_BYTES):
                pieces.append(piece)
                size += len(piece)
                if size > unpacking_limit(packed.tell()):
                    raise DataError(
                        f"{file} unpacks to more than the limit: {limits.FREELY_UNPACKED_BYTES:,} bytes, or "
                        f"{limits.COMPRESSION} times its packed size up to {limits.DATA_BYTES:,}."
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{file} is damaged or cut short: {error}.") from None
    return b"".join(pieces)
