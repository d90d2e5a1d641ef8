"""Saving a problem as a model file, with its larger arrays in a file beside it."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ncmodel.errors import DataError, ParseError, UsageError
from ncmodel.language import limits
from ncmodel.language.data.numpy_files import write_npz
from ncmodel.language.disk import read_text, replacing, shown
from ncmodel.language.parser import check_limits
from ncmodel.language.printer import Printer
from ncmodel.language.source import Source
from ncmodel.statement import Statement


def save(problem: Statement, path: str | os.PathLike[str]) -> None:
    """The arrays go first, under a name made from their content, so a failure leaves the old pair whole."""
    model = Path(path)
    stem = re.sub(r"[^\w.-]", "_", model.stem, flags=re.ASCII)[:100]
    printer = Printer(problem)
    arrays = model.parent / f"{stem}.{_digest(printer.arrays)}.npz"
    text = printer.text(arrays.name)
    content = text.encode()
    try:
        check_limits(Source(shown(model), text))
    except ParseError:
        content = b""
    if not 0 < len(content) <= limits.MODEL_BYTES:
        raise UsageError(
            "This problem has too many terms for a model file. Write its loops with whole vectors."
        )
    superseded = _arrays_named_in(model, stem) - {arrays.name}
    is_new = not os.path.exists(arrays)
    try:
        if printer.arrays:
            with replacing(arrays) as file:
                write_npz(file, printer.arrays)
        with replacing(model) as file:
            file.write(content)
    except BaseException:
        if is_new:
            _remove_unused({arrays.name}, model, stem)
        raise
    _remove_unused(superseded, model, stem)


def _digest(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, array in arrays.items():
        digest.update(f"{name} {array.shape} {array.dtype} {sp.issparse(array)}".encode())
        for part in (array.data, array.indices, array.indptr) if sp.issparse(array) else (array,):
            digest.update(np.ascontiguousarray(part).ravel().view(np.uint8).data)
    return digest.hexdigest()[:16]


def _arrays_named_in(model: Path, stem: str) -> set[str]:
    try:
        return set(
            re.findall(rf'"({re.escape(stem)}\.[0-9a-f]{{16}}\.npz)"', read_text(model, limits.MODEL_BYTES))
        )
    except DataError:
        return set()


def _remove_unused(names: set[str], model: Path, stem: str) -> None:
    """Files of arrays that we wrote, unless a model in the folder, such as a copy, still names them."""
    with contextlib.suppress(OSError):
        for other in [model, *model.parent.glob("*.[nN][cC][mM]*")] if names else ():
            names = names - _arrays_named_in(other, stem)
        for name in names:
            (model.parent / name).unlink()
