"""Each prox-friendly function as bounds, equations and cones, with a linear cost for its value."""

from __future__ import annotations

import math

import numpy as np

from ncmodel.arrays import Array
from ncmodel.proximal import (
    Blocks,
    Epigraph,
    GroupNorm,
    NormBall,
    OnEigenvalues,
    OnSingularValues,
    ProxFunction,
    SecondOrderCone,
    Separable,
    Simplex,
    SupportFunction,
    Transformed,
)
from ncmodel.proximal.common import Numbers
from ncmodel.proximal.curved_cones import CurvedCone, PowerCone
from ncmodel.solvers.fast.interior.draft import Draft, Sum, Terms

Cost = list[Terms]  # the sum of all their entries
WIDEST_CONE = 24  # a wider second-order cone is a tree of these, since the rows of a cone fill each other in
LARGEST_MATRIX = 80  # the rows of a semidefinite block are dense: 3240 of them take a second a step


class Unsupported(Exception):
    """The interior engine cannot take the problem, for the reason given."""


def encode(draft: Draft, function: ProxFunction, u: Terms) -> Cost:
    """Write down the domain of function(u), and return what is at least its value, and at best equal."""
    if isinstance(function, Separable):
        return separable(draft, function, u)
    if isinstance(function, Blocks):
        return [term for index, part in function.parts for term in encode(draft, part, u[index])]
    if isinstance(function, Transformed):
        return weighted(draft, function, u.times(function.scale, function.offset))
    if isinstance(function, SecondOrderCone):
        grid = u.reshape(function.rows, -1)
        norm_below(draft, grid[:, 1:], grid[:, 0])
        return []
    if isinstance(function, CurvedCone) and function.columns <= LARGEST_MATRIX:
        draft.curved.append((function, draft.equations(u.shape, [u])))
        return []
    if isinstance(function, Epigraph):
        squares = len(draft.squares)
        draft.between((), [*encode(draft, function.inner, u[1:]), u[:1].times(-1.0)], -math.inf, 0.0)
        if len(draft.squares) == squares:
            return []
    if isinstance(function, Simplex):
        box(draft, u, function.lower, function.upper)
        sums = [u.times(function.weights).reshape(function.rows, -1)]
        draft.between(
            (function.rows,), sums, function.total if function.equality else -math.inf, function.total
        )
        return []
    if isinstance(function, (GroupNorm, NormBall)) and function.p < math.inf:
        return of_rows(draft, function, u) + (
            [] if function.inner is None else encode(draft, function.inner, u)
        )
    if isinstance(function, SupportFunction):
        return support(draft, function.set, u)
    if isinstance(function, OnEigenvalues):
        return of_eigenvalues(draft, function.inner, u.reshape(small(function.n), function.n))
    if isinstance(function, OnSingularValues):
        small(sum(function.shape))
        return of_singular_values(draft, function.inner, u.reshape(*function.shape))
    raise no_form(function)


def no_form(function: ProxFunction) -> Unsupported:
    name = (
        f"a {function.p:g}-norm"
        if isinstance(function, (GroupNorm, NormBall))
        else "a term given by its prox"
    )
    return Unsupported(f"{name} has no form in bounds and cones")


def small(order: int) -> int:
    if order > LARGEST_MATRIX:
        raise Unsupported(f"a semidefinite block of order {order} is too large for it")
    return order


def weighted(draft: Draft, function: Transformed, u: Terms) -> Cost:
    first = len(draft.squares)
    cost = encode(draft, function.inner, u)
    draft.squares[first:] = [(index, function.weight * each) for index, each in draft.squares[first:]]
    return [term.times(function.weight) for term in cost]


def separable(draft: Draft, function: Separable, u: Terms) -> Cost:
    box(draft, u, function.lower, function.upper)
    if function.is_indicator:
        return []
    lower, upper, left, right, center, quadratic = (
        np.broadcast_to(getattr(function, name), u.shape)
        for name in ("lower", "upper", "left", "right", "center", "quadratic")
    )
    if (curved := quadratic > 0).any():
        copy = draft.between((int(curved.sum()),), [u[curved]], -math.inf, math.inf)[0]
        draft.squares.append((copy.index, quadratic[curved]))
    is_kinked = (left < right) & (lower < center) & (center < upper)
    slopes, offsets = np.where(center <= lower, right, left), u.times(1.0, -center)
    cost = [offsets[~is_kinked].times(slopes[~is_kinked])]
    return cost + (
        kink(draft, [offsets[is_kinked]], left[is_kinked], right[is_kinked]) if is_kinked.any() else []
    )


def box(draft: Draft, u: Terms, lower: Numbers, upper: Numbers) -> None:
    if u.index.size and u.index.min() >= draft.maps and u.scale.all():
        ends = (lower - u.offset) / u.scale, (upper - u.offset) / u.scale
        draft.bounds.append((u.index, np.minimum(*ends), np.maximum(*ends)))
        return
    lower, upper = np.broadcast_to(lower, u.shape), np.broadcast_to(upper, u.shape)
    if (bounded := (lower > -math.inf) | (upper < math.inf)).any():
        draft.between((int(bounded.sum()),), [u[bounded]], lower[bounded], upper[bounded])


def kink(draft: Draft, parts: Sum, left: Numbers, right: Numbers) -> Cost:
    """max(left r, right r) for the sum r, as r = rise - fall. An infinite slope leaves its side at 0."""
    shape, cost, sides = parts[0].shape, [], []
    for sign, slopes in ((1.0, right), (-1.0, left)):
        if (is_open := np.isfinite(slopes)).any():

            def guess(values: Array, sign: float = sign) -> Numbers:
                return np.maximum(sign * sum(part(values) for part in parts), 0.0)

            side = draft.variables(shape, guess, 0.0, np.where(is_open, math.inf, 0.0))
            sides.append(side.times(-sign))
            cost.append(side.times(sign * np.where(is_open, slopes, 0.0)))
    draft.equations(shape, [*parts, *sides])
    return cost


def norms(draft: Draft, rows: Terms) -> Terms:
    """Variables that bound the rows' Euclidean norms."""
    tops = draft.variables(rows.shape[:1], lambda values: np.linalg.norm(rows(values), axis=1))
    norm_below(draft, rows, tops)
    return tops


def norm_below(draft: Draft, rows: Terms, tops: Terms) -> None:
    count, width = rows.shape
    if width <= WIDEST_CONE:
        draft.second_order(tops, rows)
        return
    groups = math.ceil(width / WIDEST_CONE)
    padded = rows.moved(lambda part: np.pad(part, ((0, 0), (0, -width % groups))))
    norm_below(draft, norms(draft, padded.reshape(count * groups, -1)).reshape(count, groups), tops)


def p_norms(draft: Draft, rows: Terms, p: float) -> Terms:
    """Bounds t on the rows' p-norms: abs(x) <= r**(1/p) t**(1 - 1/p), for shares r that add up to t."""
    tops = draft.variables(rows.shape[:1], lambda values: np.linalg.norm(rows(values), p, axis=1))
    shares = draft.variables(rows.shape, lambda values: tops(values)[:, None] / rows.shape[1])
    draft.equations(tops.shape, [shares, tops.times(-1.0)])
    cells = draft.equations((*rows.shape, 3), [])
    for k, part in enumerate((shares, tops[:, None], rows)):
        draft.add(cells[..., k], part)
    draft.curved.append((PowerCone(np.tile([1 / p, 1 - 1 / p], (rows.index.size, 1))), cells))
    return tops


def of_rows(draft: Draft, function: GroupNorm | NormBall, u: Terms) -> Cost:
    rows, p = u.reshape(function.rows, -1), function.p
    if isinstance(function, GroupNorm):
        return [(norms(draft, rows) if p == 2 else p_norms(draft, rows, p)).times(function.weight)]
    if p != 2:
        sizes = kink(draft, [rows], -1.0, 1.0) if p == 1 else [p_norms(draft, rows, p)]
        draft.between((function.rows,), sizes, -math.inf, function.radii)
    else:
        norm_below(draft, rows, Terms.constant(np.broadcast_to(function.radii, function.rows)))
    return []


def support(draft: Draft, choices: ProxFunction, u: Terms) -> Cost:
    """By the dual of the linear programme max <y, u> over the set."""
    if isinstance(choices, Separable):
        return kink(draft, [u], choices.lower, choices.upper)
    if isinstance(choices, Blocks):
        return [term for index, part in choices.parts for term in support(draft, part, u[index])]
    if isinstance(choices, Transformed):
        scaled = u.times(1 / choices.scale)
        return [*support(draft, choices.inner, scaled), scaled.times(-choices.offset)]
    if isinstance(choices, Simplex):
        rows = u.reshape(choices.rows, -1)
        lower, upper, weights = (
            np.broadcast_to(each, u.shape).reshape(rows.shape)
            for each in (choices.lower, choices.upper, choices.weights)
        )
        least = -math.inf if choices.equality else 0.0
        levels = draft.variables(rows.shape[:1], lambda values: (rows(values) / weights).max(axis=1), least)
        return [
            levels.times(choices.total),
            *kink(draft, [rows, levels[:, None].times(-weights)], lower, upper),
        ]
    if isinstance(choices, NormBall) and choices.inner is None and choices.p in (1, 2):
        rows = u.reshape(choices.rows, -1)
        if choices.p == 2:
            return [norms(draft, rows).times(choices.radii)]
        tops = draft.variables(rows.shape[:1], lambda values: np.abs(rows(values)).max(axis=1))
        for sign in (1.0, -1.0):
            draft.between(rows.shape, [rows.times(sign), tops[:, None].times(-1.0)], -math.inf, 0.0)
        return [tops.times(choices.radii)]
    raise Unsupported("the set of a maximum has no dual in bounds and cones")


def numbers_of(function: ProxFunction, *names: str) -> list[float]:
    """The settings of a symmetric function, which are the same for every value."""
    return [float(np.ravel(getattr(function, name))[0]) for name in names]


def identity(scalar: Terms, order: int) -> Terms:
    return scalar.reshape(1, 1).times(np.eye(order))


def diagonal(matrix: Terms) -> Terms:
    return matrix.moved(np.diagonal)


def symmetric_variable(draft: Draft, order: int, size: Terms) -> Terms:
    """It starts at the identity times the norm of `size`."""
    i, j = np.triu_indices(order)
    entries = draft.variables(i.shape, lambda values: (i == j) * np.linalg.norm(size(values)))
    places = np.empty((order, order), np.intp)
    places[i, j] = places[j, i] = np.arange(i.size)
    return entries[places]


def of_eigenvalues(draft: Draft, inner: ProxFunction, X: Terms) -> Cost:
    order, eye = X.shape[0], np.eye(X.shape[0])
    if isinstance(inner, Transformed):
        scale, offset = numbers_of(inner, "scale", "offset")
        return [
            term.times(inner.weight)
            for term in of_eigenvalues(draft, inner.inner, X.times(scale, offset * eye))
        ]
    if isinstance(inner, (Separable, Simplex)) and not np.any(getattr(inner, "quadratic", 0.0)):
        for sign, end in zip((1.0, -1.0), numbers_of(inner, "lower", "upper"), strict=True):
            if math.isfinite(end):
                draft.semidefinite([X.times(sign, -sign * end * eye)])
        if isinstance(inner, Simplex):
            weight, total = numbers_of(inner, "weights", "total")
            draft.between((), [diagonal(X).times(weight)], total if inner.equality else -math.inf, total)
            return []
        left, right, center = numbers_of(inner, "left", "right", "center")
        return spectral_kink(draft, [X.times(1.0, -center * eye)], left, right)
    if isinstance(inner, SupportFunction) and isinstance(choices := inner.set, Simplex):
        lower, upper, weight, total = numbers_of(choices, "lower", "upper", "weights", "total")
        least = -math.inf if choices.equality else 0.0
        level = draft.variables((1,), lambda values: np.linalg.norm(X(values)) / weight, least)
        if math.isfinite(lower):
            return [
                level.times(total),
                *spectral_kink(draft, [X, identity(level.times(-weight), order)], lower, upper),
            ]
    raise Unsupported("a function of eigenvalues has no semidefinite form")


def spectral_kink(draft: Draft, parts: Sum, left: float, right: float) -> Cost:
    """The sum over the eigenvalues r of left r + (right - left) pos(r)."""
    cost = [diagonal(part).times(left) for part in parts]
    above = [part.times(-1.0) for part in parts]
    if left < right < math.inf:
        excess = symmetric_variable(draft, parts[0].shape[0], parts[0])
        draft.semidefinite([excess])
        above.append(excess)
        cost.append(diagonal(excess).times(right - left))
    if left < right:
        draft.semidefinite(above)
    return cost


def of_singular_values(draft: Draft, inner: ProxFunction, X: Terms) -> Cost:
    """[U X; X^T V] is semidefinite for U = V = sigma_max I, and for traces that equal the nuclear norm."""
    rows, columns = X.shape

    def placed(block: Terms, top: int, left: int) -> Terms:
        gaps = (top, rows + columns - top - block.shape[0]), (left, rows + columns - left - block.shape[1])
        return block.moved(lambda part: np.pad(part, gaps))

    def nuclear() -> Cost:
        U, V = (symmetric_variable(draft, order, X) for order in X.shape)
        draft.semidefinite([placed(U, 0, 0), placed(V, rows, rows), placed(X.times(2.0), 0, rows)])
        return [diagonal(each).times(0.5) for each in (U, V)]

    def below(level: Terms) -> None:
        draft.semidefinite([identity(level, rows + columns), placed(X.times(2.0), 0, rows)])

    if isinstance(inner, Separable) and not np.any(inner.center) and not np.any(inner.quadratic):
        radius, weight = numbers_of(inner, "upper", "right")
        if radius < math.inf:
            below(Terms.constant(np.array([radius])))
        return [term.times(weight) for term in nuclear()] if weight else []
    if isinstance(inner, NormBall) and inner.p == 1 and inner.inner is None:
        draft.between((), nuclear(), -math.inf, *numbers_of(inner, "radii"))
        return []
    if (
        isinstance(inner, SupportFunction)
        and isinstance(inner.set, Simplex)
        and np.all(np.isinf(inner.set.upper))
    ):
        below(level := draft.variables((1,), lambda values: np.linalg.norm(X(values))))
        return [level.times(inner.set.total)]
    raise Unsupported("a function of singular values has no semidefinite form")
