"""The values of `data` and `param` statements: from the model, from a file, or from the caller."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ncmodel.arrays import refuse_masked
from ncmodel.errors import DataError, ParseError
from ncmodel.expressions.axes import pandas_axes
from ncmodel.expressions.data import read_numbers
from ncmodel.expressions.expression import Expression
from ncmodel.language.data import Archive, Table, TableOptions, frame_table, read_data
from ncmodel.language.evaluator import Evaluator
from ncmodel.language.syntax import Node
from ncmodel.language.values import describe, unboxed
from ncmodel.language.wording import choices, listing, quoted

_OPTION_FORMS = {
    "separator": 'one character, such as ";", "\\t" or " "',
    "decimal": '"." or ","',
    "header": "True, False or a number of rows",
    "skip": "a number of lines",
    "skip_footer": "a number of rows",
    "encoding": 'a name such as "cp1251"',
    "sheet": "a sheet's name, or its position from 0",
    "key": "a column's name, or its position from 0",
    "totals": '"drop" or "keep"',
    "gaps": '"drop", "previous", "mean" or a number',
    "gaps_in": 'names of columns, such as ["price", "cost"]',
}


class Columns(Archive):
    """A data frame that `frame_table` cannot take: another library's, or one with complex columns."""

    def __init__(self, name: str, frame: Any) -> None:
        super().__init__(
            name, {str(key): functools.partial(_given, name, frame[key]) for key in frame.columns}
        )
        self.frame, self.shape = frame, frame.shape

    def whole(self) -> Any:
        return read_numbers(self.frame, f"The value given for {quoted(self.file)}")[0]


class Inputs:
    def __init__(self, evaluator: Evaluator, folder: Path, given: Mapping[str, Any]) -> None:
        self.evaluator, self.folder, self.given = evaluator, folder, given
        self.contents: dict[tuple[Path, TableOptions], Any] = {}

    def values(self, names: list[Node], expression: Node | None) -> list[Any]:
        """One value for each name; None where there is none."""
        if len(names) == 1:
            with self.evaluator.at(names[0].span):
                return [self._single(names[0].text, expression)]
        found: dict[str, Any] = {}
        for position, name in enumerate(names):
            with self.evaluator.at(name.span):
                if name.text not in self.given:
                    continue
                value = self._single(name.text, None, allow_pair=True)
                if isinstance(value, tuple):  # features come with their own labels
                    found = dict(zip([n.text for n in names], value, strict=False)) | found
                    value = value[min(position, 1)]
                found[name.text] = value
        if expression is not None and any(name.text not in found for name in names):
            with self.evaluator.at(expression.span):
                found = self._unpacked([name.text for name in names], self._written(expression)) | found
        return [found.get(name.text) for name in names]

    def _single(self, name: str, expression: Node | None, allow_pair: bool = False) -> Any:
        if name not in self.given:
            value = None if expression is None else self._written(expression)
        elif isinstance(self.given[name], (str, os.PathLike)):
            path = Path(self.given[name])
            is_file = expression is not None and _is_file(_spine(expression)[-1])
            value = (
                self._written(expression, path)
                if expression and is_file
                else self._read(path, TableOptions())
            )
        else:
            root = None if expression is None else _spine(expression)[-1]
            options = self._arguments(root)[1] if root is expression and root and _is_file(root) else None
            value = _given(name, self.given[name], options)
            if isinstance(value, np.ndarray) and (axes := pandas_axes(self.given[name])):
                self.evaluator.values.axes.give(value, axes)
                self.evaluator.values.axes.sources += 1
            self.evaluator.values.admit(value)
        if _is_libsvm(value) and not allow_pair:
            raise ParseError(f'A LIBSVM file holds features and labels. Name both: data {name}, y = "FILE".')
        return value

    def _written(self, expression: Node, replacement: Path | None = None) -> Any:
        """A string at the far left names a file. A replacement is read and indexed as that file would be."""
        spine = _spine(expression)
        root = spine[-1]
        if _is_file(root):
            with self.evaluator.at(root.span):
                name, options = self._arguments(root)
                content = self._read(replacement or self._path(name), options)
            is_keyed = len(spine) > 1 and _is_key(spine[-2])
            if replacement and is_keyed and len(getattr(content, "names", ())) <= 1:
                root = spine[-2]  # the new file is that one column or array
            root.kind, root.parts = "file", [content]
        return self.evaluator.evaluate(expression)

    def _path(self, name: str) -> Path:
        path = self.folder / name
        return path if os.path.exists(path) else self.folder / name.replace("\\", "/")  # as typed on Windows

    def _read(self, path: Path, options: TableOptions) -> Any:
        if (path, options) not in self.contents:
            content = self.contents[path, options] = read_data(path, options)
            self.evaluator.values.admit(content[0] if isinstance(content, tuple) else content)
        return unboxed(self.contents[path, options])

    def _arguments(self, root: Node) -> tuple[str, TableOptions]:
        if root.kind == "string":
            return root.text, TableOptions()
        if [part.kind for part in root.parts[1:]] != ["string"] + ["keyword"] * (len(root.parts) - 2):
            raise ParseError('Write a file name and then named options: read("a.csv", decimal=",").')
        options = TableOptions()
        for part in root.parts[2:]:
            with self.evaluator.at(part.span):
                value = self.evaluator.values.setting(self.evaluator.evaluate(part), "An option of read")
                options = dataclasses.replace(options, **{part.text: _checked_option(part.text, value)})
        if options.separator is not None and options.separator == options.decimal:
            raise ParseError("The separator and the decimal mark must differ. Leave one of them out.")
        if options.gaps_in is not None and options.gaps is None:
            raise ParseError('gaps_in says where gaps= applies. Add gaps="drop", or a number to fill in.')
        return root.parts[1].text, options

    def _unpacked(self, names: list[str], value: Any) -> dict[str, Any]:
        values = self.evaluator.values
        if isinstance(value, (Table, Archive)) and value.names:
            return {name: values.read(value, name) for name in names}
        if isinstance(value, Table) and value.shape[1:] == (len(names),):
            value = list(values.read(value).T.copy())
        if not isinstance(value, (list, tuple)) or len(value) != len(names):
            raise DataError(
                f"{listing(names)} cannot be taken from {describe(value)}. Several names need a LIBSVM file, "
                "columns or arrays of those names, or exactly as many columns."
            )
        return dict(zip(names, value, strict=True))


def _spine(node: Node) -> list[Node]:
    """The nodes down to an expression's first operand."""
    spine = [node]
    while spine[-1].kind in ("member", "index", "chain", "signed", "bracketed"):
        spine.append(spine[-1].parts[0])
    return spine


def _is_file(node: Node) -> bool:
    return node.kind == "string" or (node.kind == "call" and node.parts[0].text == "read")


def _is_key(node: Node) -> bool:
    part = node.parts[-1]
    return (node.kind == "member" and part.text != "T") or (node.kind == "index" and part.kind == "string")


def _is_libsvm(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and hasattr(value[0], "nnz")


def _checked_option(name: str, value: Any) -> Any:
    if name not in _OPTION_FORMS:
        raise ParseError(f"read has no option {quoted(name)}. {choices(name, _OPTION_FORMS)}")
    is_text, is_count = isinstance(value, str), type(value) is int and value >= 0
    is_valid = {
        "separator": is_text and len(value) == 1 and not value.isalnum() and value not in '\n\r".+-\0',
        "decimal": is_text and value in (".", ","),
        "header": is_count or isinstance(value, bool),
        "encoding": is_text,
        "sheet": is_text or is_count,
        "key": is_text or is_count,
        "totals": is_text and value in ("drop", "keep"),
        "gaps": value in ("drop", "previous", "mean") if is_text else type(value) in (int, float),
        "gaps_in": is_text or (isinstance(value, list) and all(isinstance(item, str) for item in value)),
    }.get(name, is_count)
    if not is_valid:
        raise ParseError(f"{name} must be {_OPTION_FORMS[name]}, not {describe(value)}.")
    return ((value,) if is_text else tuple(value)) if name == "gaps_in" else value


def _given(name: str, value: Any, options: TableOptions | None = None) -> Any:
    """A caller's value, in the forms that files give."""
    if isinstance(value, Expression) or value is None:
        raise DataError(f"The value given for {quoted(name)} must be numbers or a file's name.")
    if isinstance(value, Mapping):
        return Archive(name, {str(key): functools.partial(_given, name, part) for key, part in value.items()})
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        is_real = hasattr(value, "iloc") and all(dtype.kind != "c" for dtype in value.dtypes)
        return frame_table(name, value, options or TableOptions()) if is_real else Columns(name, value)
    if isinstance(value, (list, tuple)) and value and all(isinstance(item, str) for item in value):
        return list(value)
    if isinstance(value, (list, np.ndarray)) and _is_mask(value):
        refuse_masked(value, f"The value given for {quoted(name)}")
        return np.array(value)
    return unboxed(read_numbers(value, f"The value given for {quoted(name)}")[0])


def _is_mask(value: Any) -> bool:
    return value.dtype == bool if isinstance(value, np.ndarray) else {type(item) for item in value} == {bool}
