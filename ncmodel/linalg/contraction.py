"""Tensor contractions as matrix products, two operands at a time, in an order that is planned once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ncmodel.arrays import Array, Shape

PLAIN_BELOW = 4000  # products; NumPy's own loop does as many in the time that it takes to reach BLAS
MOST_SEARCHED = 5  # operands, for which every order is tried


class Step(NamedTuple):
    """The operands at these places leave the list, and their contraction joins its end."""

    places: tuple[int, ...]
    inputs: tuple[str, ...]
    output: str


def contract(inputs: tuple[str, ...], output: str, arrays: Sequence[Array]) -> Array:
    """`numpy.einsum`, where no operand repeats a letter, and a letter has one length throughout."""
    operands = list(arrays)
    for places, function in _program(inputs, output, tuple([np.shape(array) for array in arrays])):
        taken = [operands[place] for place in places]
        operands = [each for place, each in enumerate(operands) if place not in places]
        operands.append(function(*taken))
    return operands[0]


def lengths_of(inputs: Sequence[str], shapes: Sequence[Shape]) -> dict[str, int]:
    return {
        c: n for word, shape in zip(inputs, shapes, strict=True) for c, n in zip(word, shape, strict=True)
    }


def order_of(inputs: tuple[str, ...], output: str, shapes: tuple[Shape, ...]) -> list[Step]:
    """The steps with the fewest products. A small contraction is one step."""
    if len(inputs) <= 2 or math.prod(lengths_of(inputs, shapes).values()) < PLAIN_BELOW:
        return [Step(tuple(range(len(inputs))), inputs, output)]
    phantoms = [np.broadcast_to(0.0, shape) for shape in shapes]
    # NumPy's own limit, the size of the largest array, would forbid some of the best orders.
    search = "optimal" if len(inputs) <= MOST_SEARCHED else "greedy", 2**31
    path = np.einsum_path(f"{','.join(inputs)}->{output}", *phantoms, optimize=search)[0][1:]
    words, steps = list(inputs), []
    for places in map(sorted, path):
        taken = tuple(words[place] for place in places)
        words = [word for place, word in enumerate(words) if place not in places]
        needed = "".join(words) + output
        kept = "".join(
            c for c in dict.fromkeys(output + "".join(taken)) if c in needed and c in "".join(taken)
        )
        words.append(kept if words else output)
        steps.append(Step(tuple(places), taken, words[-1]))
    return steps


@functools.lru_cache(1024)
def _program(
    inputs: tuple[str, ...], output: str, shapes: tuple[Shape, ...]
) -> list[tuple[tuple[int, ...], Callable[..., Array]]]:
    lengths = lengths_of(inputs, shapes)
    return [(step.places, _function(step, lengths)) for step in order_of(inputs, output, shapes)]


def _function(step: Step, lengths: dict[str, int]) -> Callable[..., Array]:
    def count(letters: str) -> int:
        return math.prod(lengths[c] for c in letters)

    plain: Callable[..., Array] = functools.partial(np.einsum, f"{','.join(step.inputs)}->{step.output}")
    if len(step.inputs) != 2 or count("".join(set("".join(step.inputs)))) < PLAIN_BELOW:
        return plain
    (a, b), output = step.inputs, step.output
    larger = max(a, b, key=count)  # its order of letters is kept, which often saves copying it
    batch = "".join(c for c in output if c in a and c in b)
    summed = "".join(c for c in larger if c in a and c in b and c not in output)
    own = ["".join(c for c in word if c in output and c not in other) for word, other in ((a, b), (b, a))]
    if count(summed) == 1 or (batch and min(map(count, own)) == 1):  # BLAS has nothing to gain
        return plain
    is_swapped = all(own) and output.index(own[1][0]) < output.index(own[0][0])
    (first, second), (rows, columns) = ((b, a), own[::-1]) if is_swapped else ((a, b), own)
    left = _as_matrices(first, (batch, rows, summed), lengths)
    right = _as_matrices(second, (batch, summed, columns), lengths)
    letters = batch + rows + columns
    shape, axes = [lengths[c] for c in letters], [letters.index(c) for c in output]

    def product(x: Array, y: Array) -> Array:
        x, y = (y, x) if is_swapped else (x, y)
        result: Array = (left(x) @ right(y)).reshape(shape).transpose(axes)
        return result

    return product


def _as_matrices(
    word: str, groups: tuple[str, str, str], lengths: dict[str, int]
) -> Callable[[Array], Array]:
    """An operand with one axis for each group of letters, summed over its letters that are in none."""
    letters = "".join(groups)
    alone = tuple(axis for axis, c in enumerate(word) if c not in letters)
    axes = [[c for c in word if c in letters].index(c) for c in letters]
    shape = [math.prod(lengths[c] for c in group) for group in groups][0 if groups[0] else 1 :]
    return lambda x: (x.sum(alone) if alone else x).transpose(axes).reshape(shape)
