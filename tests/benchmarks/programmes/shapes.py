"""Surfaces and shapes from COPS, and a chain of equations by Luksan and Vlcek."""

import numpy as np


def triangles(m, v, n, hx, hy):
    """|grad v|^2 on both triangles of each cell of a grid with n by n inner points, and the cell's row."""
    corner = np.arange((n + 2) ** 2).reshape(n + 2, n + 2)[:-1, :-1].ravel()
    a, b, c, d = (v[corner + shift] for shift in (0, n + 2, 1, n + 3))
    first, second = ((b - a) / hx) ** 2 + ((c - a) / hy) ** 2, ((d - c) / hx) ** 2 + ((d - b) / hy) ** 2
    return first, second, corner // (n + 2)


def rim(n):
    return np.flatnonzero(np.pad(np.zeros((n, n)), 1, constant_values=1))


def bearing(m, n):
    """The pressure in the oil film of a journal bearing, whose eccentricity is 0.1."""
    angles, hx, hy = np.linspace(0, 2 * np.pi, n + 2), 2 * np.pi / (n + 1), 20 / (n + 1)
    sines, film = np.repeat(np.sin(angles), n + 2), (1 + 0.1 * np.cos(angles)) ** 3
    start = np.maximum(sines, 0)
    start[rim(n)] = 0
    v = m.vector(start, 0)
    m.equal(v[rim(n)], 0)
    first, second, row = triangles(m, v, n, hx, hy)
    near, far = film[row], film[row + 1]  # weighted as in COPS's own model, whose values are published
    return (
        hx * hy * (m.sum((near + 2 * far) * first + 2 * (near + far) * second) / 12 - m.sum(sines * v) / 10)
    )


def surface(m, n):
    """The least area of a surface over a square plate, whose rim is two parabolas and two lines."""
    t, h = np.linspace(0, 1, n + 2), 1 / (n + 1)
    is_under = np.abs(t - 0.5) < 0.25 + 0.999 * h
    plate, arch = np.outer(is_under, is_under).ravel() * 1.0, np.repeat(4 * t * (1 - t), n + 2)
    v = m.vector(np.maximum(plate, arch), plate)
    m.equal(v[rim(n)], arch[rim(n)])
    first, second, _ = triangles(m, v, n, h, h)
    return m.sum(m.sqrt(first + 1) + m.sqrt(second + 1)) * h**2 / 2


def cam(m, n):
    """The convex cam with the greatest mean radius. The radii run from 1 to 2, with a bounded slope."""
    delta, r = 0.4 * np.pi / (n + 1), m.vector(np.full(n, 1.5), 1, 2)
    neighbours = [
        (r[:-2], r[1:-1], r[2:]),
        (1, 1, r[0]),
        (1, r[0], r[1]),
        (r[-2], r[-1], 2),
        (r[-1], 2, r[-1]),
    ]
    for left, middle, right in neighbours:
        m.at_most(2 * np.cos(delta) * left * right, middle * (left + right))
    for rise in r[1:] - r[:-1], r[0] - 1, 2 - r[-1]:
        m.at_most(rise, 1.5 * delta)
        m.at_most(-rise, 1.5 * delta)
    return -np.pi * m.sum(r) / n


def electrons(m, n):
    """The least Coulomb energy of n charges on a sphere. Its Hessian is dense."""
    start = np.random.default_rng(0).standard_normal((3, n))
    axes, (i, j) = [m.vector(row) for row in start / np.linalg.norm(start, axis=0)], np.tril_indices(n, -1)
    m.equal(sum(x**2 for x in axes), 1)
    return m.sum(1 / m.sqrt(sum((x[i] - x[j]) ** 2 for x in axes)))


def rosenbrock(m, n):
    """The chained function, with an equation in each three neighbours."""
    x = m.vector(np.resize([-1.2, 1.0], n))
    left, mid, right = x[:-2], x[1:-1], x[2:]
    waves = m.sin(mid - right) * m.sin(mid + right)
    m.equal(3 * mid**3 + 4 * mid + 2 * right + waves, 8 + left * m.exp(left - mid))
    return 100 * m.sum((x[1:] - x[:-1] ** 2) ** 2) + m.sum((1 - x[:-1]) ** 2)
