"""Optimal control on n intervals, by the trapezoidal rule. The first four are from COPS."""

import numpy as np


def follow(m, step, *laws):
    """Each law is a state, its derivative, and its first and last value, or None where that is free."""
    for state, rate, first, last in laws:
        m.equal(state[1:] - state[:-1], step / 2 * (rate[:-1] + rate[1:]))
        m.equal(state[0], first)
        if last is not None:
            m.equal(state[-1], last)


def chain(m, n):
    """The least potential energy of a chain of length 4, hung at heights 1 and 3."""
    t = np.arange(1, n + 2) / n
    slopes, heights = 8 * t - 2, 4 * t**2 - 2 * t + 1
    u, x, energy, length = (m.vector(start) for start in (slopes, heights, heights * slopes, slopes))
    stretch = m.sqrt(u**2 + 1)
    follow(m, 1 / n, (x, u, 1, 3), (energy, x * stretch, 0, None), (length, stretch, 0, 4))
    return energy[-1]


def rocket(m, n):
    """Goddard's rocket climbs as high as it can, against a drag that falls with height."""
    t, ones = np.linspace(0, 1, n + 1), np.ones(n + 1)
    height, speed, mass = m.vector(ones, 1), m.vector(t - t**2, 0), m.vector(1 - 0.4 * t, 0.6, 1)
    thrust, step = m.vector(1.75 * ones, 0, 3.5), m.scalar(1 / n, 0)
    gain = (thrust - 310 * speed**2 * m.exp(500 * (1 - height))) / mass - 1 / height**2
    follow(m, step, (height, speed, 1, None), (speed, gain, 0, None), (mass, -2 * thrust, 1, 0.6))
    return -height[-1]


def steering(m, n):
    """The least time in which a thrust of fixed size brings a particle to height 5 and speed 45."""
    t = np.linspace(0, 1, n + 1)
    x, y, vx, vy = (m.vector(last * t) for last in (0, 5, 45, 0))
    angle, time = m.vector(0 * t, -np.pi / 2, np.pi / 2), m.scalar(1, 0)
    pushes = (vx, 100 * m.cos(angle), 0, 45), (vy, 100 * m.sin(angle), 0, 0)
    follow(m, time / n, (x, vx, 0, None), (y, vy, 0, 5), *pushes)
    return time


def robot(m, n):
    """The least time in which a sliding arm of length 5 turns by 120 degrees."""
    t, ones, turn = np.linspace(0, 1, n + 1), np.ones(n + 1), 2 * np.pi / 3
    reach, tilt = m.vector(4.5 * ones, 0, 5), m.vector(np.pi / 4 * ones, 0, np.pi)
    swing, time = m.vector(turn * t**2, -np.pi, np.pi), m.scalar(1, 0)
    inertia = ((5 - reach) ** 3 + reach**3) / 3
    for joint, first, last, load in (
        (reach, 4.5, 4.5, 5),
        (swing, 0, turn, inertia * m.sin(tilt) ** 2),
        (tilt, np.pi / 4, np.pi / 4, inertia),
    ):
        rate, force = m.vector(2 * (last - first) * t), m.vector(0 * t, -1, 1)
        follow(m, time / n, (joint, rate, first, last), (rate, force / load, 0, 0))
    return time


def cartpole(m, n):
    """A cart of 1 kg swings up a bob of 0.3 kg on a pole of 0.5 m, in 2 s, with the least squared force."""
    t = np.linspace(0, 1, n + 1)
    x, angle, force = m.vector(t, -2, 2), m.vector(np.pi * t), m.vector(0 * t, -20, 20)
    v, omega, sine, cosine = m.vector(0 * t), m.vector(0 * t), m.sin(angle), m.cos(angle)
    a = (force + 0.3 * sine * (0.5 * omega**2 + 9.81 * cosine)) / (1 + 0.3 * sine**2)
    alpha = -(a * cosine + 9.81 * sine) / 0.5
    follow(m, 2 / n, (x, v, 0, 1), (angle, omega, 0, np.pi), (v, a, 0, 0), (omega, alpha, 0, 0))
    return (2 * m.sum(force**2) - force[0] ** 2 - force[-1] ** 2) / n


def car(m, n):
    """A kinematic car drives between two pillars and stops, quickly and smoothly."""
    t = np.linspace(0, 1, n + 1)
    x, y, heading = m.vector(20 * t), m.vector(3 * t), m.vector(0 * t)
    speed, lock, time = m.vector(1.5 + 0 * t, -1, 4), m.vector(0 * t, -0.5, 0.5), m.scalar(12, 2, 50)
    pedal, wheel = m.vector(0 * t, -1.5, 1.5), m.vector(0 * t, -0.7, 0.7)
    moves = (x, speed * m.cos(heading), 0, 20), (y, speed * m.sin(heading), 0, 3)
    turns = (heading, speed * m.tan(lock) / 2.5, 0, 0), (lock, wheel, 0, 0)
    follow(m, time / n, *moves, *turns, (speed, pedal, 0, 0))
    for px, py in (6, -0.5), (13, 3.5):
        m.at_most(4, (x - px) ** 2 + (y - py) ** 2)
    return time * (1 + m.sum(pedal**2 + wheel**2) / n)
