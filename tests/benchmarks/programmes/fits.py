"""COPS's fits of rate constants. Each state is a polynomial on each of n intervals, and meets its
differential equation at the Gauss points. A table has a column of times, and then one for each state.
"""

import numpy as np
import scipy.sparse as sp
from scipy.special import factorial, roots_sh_legendre


def fitted(m, n, table, degree, law, initial=None, start=None):
    """The squared misfit. `law` gives the derivatives of the states."""
    times, h, powers = table[:, 0], table[-1, 0] / n, np.arange(degree + 1)

    def basis(cell, s, order=0):
        """From the coefficients to the state, or its derivative, at the fraction s of each cell."""
        exponents = np.maximum(powers - order, 0)
        entries = (
            s[:, None] ** exponents / factorial(exponents) * np.where(powers, h ** (1 - order), 1 - order)
        )
        places = np.repeat(np.arange(cell.size), degree + 1), (cell[:, None] * (degree + 1) + powers).ravel()
        matrix = sp.csr_array((entries.ravel(), places), (cell.size, n * (degree + 1)))
        matrix.eliminate_zeros()
        return matrix

    cells, seen = np.arange(n), np.minimum(times // h, n - 1).astype(int)
    gauss = np.repeat(cells, degree), np.tile(roots_sh_legendre(degree)[0], n)
    values, slopes, at_times = basis(*gauss), basis(*gauss, 1), basis(seen, times / h - seen)
    jumps = basis(cells[1:], np.zeros(n - 1)) - basis(cells[:-1], np.ones(n - 1))
    levels = table[np.searchsorted(seen, cells), 1:]  # each cell starts flat, at the next measurement
    if initial is not None:
        levels[: seen[0] + 1] = initial
    if start is not None:
        levels[:] = start
    states = [m.vector(np.kron(level, powers == 0)) for level in levels.T]
    rates = law(*(m.times(values, w) for w in states))
    for k, (w, rate) in enumerate(zip(states, rates, strict=True)):
        m.equal(m.times(slopes, w), rate)
        m.equal(m.times(jumps, w), 0)
        if initial is not None:
            m.equal(w[0], initial[k])
    return sum(m.sum((m.times(at_times, w) - y) ** 2) for w, y in zip(states, table.T[1:], strict=True))


def gasoil(m, n, table):
    k = m.vector(np.zeros(3), 0)
    return fitted(m, n, table, 4, lambda a, b: [-(k[0] + k[2]) * a**2, k[0] * a**2 - k[1] * b], [1, 0])


def marine(m, n, table):
    grow, die = m.vector(np.zeros(7), 0), m.vector(np.zeros(8), 0)

    def law(*stages):
        moving = [0, *(grow[j] * stages[j] for j in range(7)), 0]
        return [moving[j] - moving[j + 1] - die[j] * stages[j] for j in range(8)]

    return fitted(m, n, table, 1, law)


def methanol(m, n, table):
    k = m.vector(np.ones(5), 0)

    def law(a, b, _):
        pace = k[0] * a / (b + (k[1] + k[4]) * a)
        used = (2 * k[1] + k[2] + k[3]) * a - pace * b
        return -used, k[2] * a + pace * (k[1] * a - b), k[3] * a + pace * (k[4] * a + b)

    return fitted(m, n, table, 3, law, [1, 0, 0], 0.001)


def pinene(m, n, table):
    k = m.vector(np.zeros(5), 0)

    def law(a, _, c, __, e):
        net = k[3] * c - k[4] * e
        return -(k[0] + k[1]) * a, k[0] * a, k[1] * a - k[2] * c - net, k[2] * c, net

    return fitted(m, n, table, 3, law, [100, 0, 0, 0, 0])
