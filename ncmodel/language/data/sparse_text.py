"""The two text formats for sparse data: Matrix Market and LIBSVM."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np

from ncmodel.arrays import Array
from ncmodel.errors import DataError
from ncmodel.language import limits
from ncmodel.language.data.matrices import check_sparse_shape, sparse_matrix
from ncmodel.language.wording import quoted

_NUMBER = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+"
_PAIR = rf"\d{{1,18}}+:{_NUMBER}"
_SAMPLE = re.compile(rf"({_NUMBER})(?:\s++qid:\d++)?+((?:\s++{_PAIR})*+)", re.ASCII)
_BANNER = re.compile(
    r"\s*%%?MatrixMarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+"
    r"(real|double|complex|(?:unsigned-)?integer|pattern)[ \t]+"
    r"(general|symmetric|skew-symmetric|hermitian)[ \t]*\n(?:[ \t]*+(?:%.*+)?+\n)*+(.*)\n?",
    re.I,
)


def read_mtx(text: str, file: str) -> Any:
    header = _BANNER.match(text)
    if header is None:
        raise DataError(
            f"{file}, line 1: expected the banner of a matrix, such as "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    form, field, symmetry = (word.lower() for word in header.groups()[:3])
    line = text.count("\n", 0, header.start(4)) + 1
    is_sparse, words = form == "coordinate", header[4].split()
    if len(words) != 2 + is_sparse or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        raise DataError(
            f"{file}, line {line}: expected the numbers of rows, columns{' and entries' * is_sparse}."
        )
    m, n = shape = int(words[0]), int(words[1])
    check_sparse_shape(shape, file)
    if symmetry != "general" and m != n:
        raise DataError(f"{file}, line {line}: a {symmetry} matrix must be square.")
    sign = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[symmetry]
    stated = int(words[2]) if is_sparse else n * (n + sign) // 2 if sign else m * n
    body = text[header.end() :].replace("−", "-")
    width = {"pattern": int(not is_sparse), "complex": 2}.get(field, 1)
    entries = _entries(body, 2 * is_sparse + width, line + 1, file)
    if len(entries) != stated:
        raise DataError(f"{file}, line {line}: {stated:,} entries are stated, but {len(entries):,} follow.")
    values = entries[:, -1] if width else np.ones(len(entries))
    values = entries[:, -2] + 1j * values if field == "complex" else values
    mirrored = values.conj() if symmetry == "hermitian" else sign * values
    if not is_sparse and not sign:
        return values if n == 1 else np.ascontiguousarray(values.reshape(shape, order="F"))
    if not is_sparse:
        dense, (columns, rows) = np.zeros(shape, values.dtype), np.triu_indices(n, sign < 0)
        dense[columns, rows], dense[rows, columns] = mirrored, values
        return dense
    positions = entries[:, :2]
    wrong = np.argwhere((positions < 1) | (positions > shape) | (positions != np.floor(positions)))
    if len(wrong):
        line += [i for i, row in enumerate(body.split("\n"), 1) if row.partition("%")[0].strip()][wrong[0, 0]]
        raise DataError(
            f"{file}, line {line}, column {wrong[0, 1] + 1}: the position is outside the shape {shape}, "
            "counted from 1."
        )
    rows, columns = positions.T.astype(np.int64) - 1
    if sign:
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirrored[off])
    return sparse_matrix(values, rows, columns, shape, file)


def _entries(body: str, width: int, first_line: int, file: str) -> Array:
    if not re.search(r"(?m)^[ \t]*[^%\s]", body):
        return np.zeros((0, width))
    try:
        entries = np.loadtxt(io.BytesIO(body.encode()), comments="%", ndmin=2, encoding="utf-8")
        if entries.shape[1] == width and np.isfinite(entries).all():
            return entries
    except ValueError:
        pass
    for line, row in enumerate(body.split("\n"), first_line):
        words = row.partition("%")[0].split()
        for column, word in enumerate(words, 1):
            if not re.fullmatch(_NUMBER, word, re.ASCII) or not np.isfinite(float(word)):
                raise DataError(
                    f"{file}, line {line}, column {column}: {quoted(word)} is not a finite number."
                )
        if words and len(words) != width:
            raise DataError(f"{file}, line {line}: expected {width} numbers, and found {len(words)}.")
    raise DataError(f"{file} is damaged: its entries are not rows of {width} numbers.")


def is_libsvm(text: str) -> bool:
    """Whether the first rows are a label and index:value pairs, and not, say, a number and a time of day."""
    rows = [row.partition("#")[0].split() for row in text[:20_000].replace("−", "-").split("\n")[:50]]
    rows = [row for row in rows if row and not row[0].startswith("```")]
    if not rows or not re.fullmatch(_NUMBER, rows[0][0]):
        return False
    pairs = [word for row in rows for word in row[1:4]]
    matching = [word for word in pairs if re.match(r"(\d+|qid):[^:]*$", word)]
    return 2 * len(matching) > len(pairs) and not all(re.fullmatch(r"\d\d:\d\d", word) for word in matching)


def read_libsvm(text: str, file: str) -> tuple[Any, Array]:
    """The features, one sample a row, and the labels. Indices count from 1, unless one of them is 0."""
    labels, lines, pairs = [], [], []
    for line, row in enumerate(text.replace("−", "-").split("\n"), 1):
        row = row.partition("#")[0].strip()
        if row and not row.startswith("```"):
            sample = _SAMPLE.fullmatch(row)
            if sample is None:
                raise _bad_sample(row, line, file)
            labels.append(float(sample[1]))
            lines.append(line)
            pairs.append(np.array(sample[2].replace(":", " ").split(), float))
    if not labels:
        raise DataError(f"{file} has no rows of data.")
    indices, values = np.concatenate(pairs).reshape(-1, 2).T
    rows = np.repeat(np.arange(len(pairs)), [len(row) // 2 for row in pairs])
    order = np.lexsort((indices, rows))
    repeated = order[1:][(np.diff(rows[order]) == 0) & (np.diff(indices[order]) == 0)]
    for fault, entries in (
        (f"is past the limit of {limits.SPARSE_SIDE:,}", np.flatnonzero(indices > limits.SPARSE_SIDE)),
        ("has a value that overflows", np.flatnonzero(np.isinf(values))),
        ("appears twice", repeated),
    ):
        if len(entries):
            raise DataError(
                f"{file}, line {lines[rows[entries[0]]]}: index {indices[entries[0]]:.0f} {fault}."
            )
    columns = indices.astype(np.int64) - int(indices.min(initial=1))
    shape = (len(labels), int(columns.max(initial=-1)) + 1)
    return sparse_matrix(values, rows, columns, shape, file), np.array(labels)


def _bad_sample(row: str, line: int, file: str) -> DataError:
    for column, word in enumerate(row.split(), 1):
        if not re.fullmatch(_NUMBER if column == 1 else rf"{_PAIR}|qid:\d+", word, re.ASCII):
            expected = "a number as the label" if column == 1 else "index:value, such as 3:0.5"
            return DataError(
                f"{file}, line {line}, column {column}: expected {expected}, not {quoted(word)}."
            )
    return DataError(
        f"{file}, line {line}: expected a label and index:value pairs, with spaces between them."
    )
