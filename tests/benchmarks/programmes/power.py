"""AC optimal power flow with polar voltages, as PGLib-OPF states it, from a flat start."""

import numpy as np
import scipy.sparse as sp


def power_flow(m, net):
    unit, buses = float(net["base_mva"]), net["pd"].size
    v, theta = (
        m.vector(np.clip(1.0, net["vmin"], net["vmax"]), net["vmin"], net["vmax"]),
        m.vector(np.zeros(buses)),
    )
    limits = [(net[f"{kind}min"] / unit, net[f"{kind}max"] / unit) for kind in "pq"]
    p, q = (m.vector((low + high) / 2, low, high) for low, high in limits)

    def at_buses(where, flows):
        return m.times(sp.eye_array(buses, format="csc")[:, where], flows)

    active = at_buses(net["gen_bus"], p) - (net["gs"] * v**2 + net["pd"]) / unit
    reactive = at_buses(net["gen_bus"], q) + (net["bs"] * v**2 - net["qd"]) / unit
    y, ratio = 1 / (net["r"] + 1j * net["x"]), net["tap"] * np.exp(1j * np.radians(net["shift"]))
    ends, shunted = (net["source"], net["target"]), y + 0.5j * net["charging"]
    difference, product = theta[ends[0]] - theta[ends[1]], v[ends[0]] * v[ends[1]]
    real, imaginary = product * m.cos(difference), product * m.sin(difference)
    # The power that enters a branch at bus i is conj(own) v_i^2 + conj(mutual) V_i conj(V_j).
    for end, own, mutual, sign in (
        (ends[0], shunted / net["tap"] ** 2, -y / ratio.conj(), 1),
        (ends[1], shunted, -y / ratio, -1),
    ):
        square = v[end] ** 2
        P = own.real * square + mutual.real * real + sign * mutual.imag * imaginary
        Q = -own.imag * square - mutual.imag * real + sign * mutual.real * imaginary
        m.at_most(P**2 + Q**2, (net["rate"] / unit) ** 2)
        active, reactive = active - at_buses(end, P), reactive - at_buses(end, Q)
    for zero in active, reactive, theta[int(net["slack"])]:
        m.equal(zero, 0)
    m.at_most(difference, np.radians(net["angmax"]))
    m.at_most(-difference, -np.radians(net["angmin"]))
    quadratic, linear, constant = net["cost"].T
    return m.sum(quadratic * unit**2 * p**2 + linear * unit * p) + constant.sum()
