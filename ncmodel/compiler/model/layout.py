"""Where each variable lies in the flat vector that the methods see."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ncmodel.arrays import Array
from ncmodel.expressions.leaves import Variable


class Layout:
    """A symmetric matrix is stored in full, so that norms are Frobenius norms."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = list(variables)
        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for variable in variables:
            self.slices[variable] = slice(self.size, self.size + variable.size)
            self.size += variable.size
        self.symmetric = [variable for variable in variables if variable.symmetric]
        self.views = [(self.slices[variable], variable.shape) for variable in variables]
        self.is_one_vector = len(self.variables) == 1 and self.variables[0].ndim == 1

    def unpack(self, x: Array) -> list[Array]:
        if self.is_one_vector:
            return [x]
        return [x[where].reshape(shape) for where, shape in self.views]

    def pack(self, arrays: Sequence[Array | None]) -> Array:
        """A new vector, with None as zeros and the symmetric part of what belongs to a symmetric variable."""
        if self.is_one_vector and arrays[0] is not None and np.shape(arrays[0]) == (self.size,):
            return np.array(arrays[0], float)
        x = np.empty(self.size)
        for variable, (where, shape), array in zip(self.variables, self.views, arrays, strict=True):
            view = x[where].reshape(shape)
            if array is not None and variable.symmetric:
                np.add(array, array.T, out=view)
                view *= 0.5
            else:
                view[...] = 0.0 if array is None else array
        return x

    def tied(self, x: Array) -> Array:
        """A copy in which each symmetric variable is symmetric."""
        return self.pack(self.unpack(x))

    @property
    def symmetrize(self) -> Callable[[Array], Array] | None:
        return self.tied if self.symmetric else None

    def entries(self, variables: Sequence[Variable]) -> Array:
        return np.concatenate([np.arange(self.slices[v].start, self.slices[v].stop) for v in variables])

    @cached_property
    def mirror(self) -> Array | None:
        """The entry that must equal each entry, if any variable is symmetric."""
        if not self.symmetric:
            return None
        mirror = np.arange(self.size)
        for variable in self.symmetric:
            where = self.slices[variable]
            mirror[where] = mirror[where].reshape(variable.shape).T.flatten()
        return mirror

    def entry_name(self, index: int) -> str:
        variable = self.variables[bisect.bisect_right([where.start for where, _ in self.views], index) - 1]
        return variable.entry_name(index - self.slices[variable].start)
