"""Complex models from the field, each against a closed form, a planted answer or another solver."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import ncmodel as nc


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def solved(objective, constraints=(), status=("optimal",)):
    problem = nc.Problem(objective, constraints)
    problem.solve()
    assert problem.status in status, problem.result.message
    return problem.value


LOCAL = ("optimal", "stationary")


def test_largest_gain():
    G = normal(np.random.default_rng(11), 5, 5)
    A, v = G @ G.conj().T, nc.Variable(5, complex=True)
    gain = solved(nc.Maximize(nc.real(nc.conj(v) @ A @ v)), [nc.norm(v) <= 1], LOCAL)
    assert gain == pytest.approx(np.linalg.eigvalsh(A)[-1], rel=1e-5)


def test_downlink_beamforming():
    H = normal(np.random.default_rng(12), 4, 3)
    W, power = nc.Variable((4, 3), complex=True), nc.Variable(2)
    rules = [nc.norm(W[2 * q : 2 * q + 2], "fro") <= power[q] for q in range(2)] + [power <= 10]
    for k in range(3):
        heard = H[:, k].conj() @ W
        noise = nc.hstack([heard[j] for j in range(3) if j != k] + [1.0])
        rules += [nc.norm(noise) <= nc.real(heard[k]), nc.imag(heard[k]) == 0]
    assert solved(nc.Minimize(nc.sum(power)), rules) == pytest.approx(1.22778998, rel=1e-4)


def test_minimum_variance_beamformer():
    rng = np.random.default_rng(1)
    snapshots, a = normal(rng, 8, 30), np.exp(1j * np.pi * np.arange(8) * np.sin(0.3))
    R, w = snapshots @ snapshots.conj().T, nc.Variable(8, complex=True)
    distortionless, best = w.H @ a == 1, np.linalg.solve(R, a)
    assert solved(nc.Minimize(w.H @ R @ w), [distortionless]) == pytest.approx(1 / np.vdot(a, best).real)
    np.testing.assert_allclose(w.value, best / np.vdot(a, best), atol=1e-6)
    assert distortionless.dual_value == pytest.approx(-2 / np.vdot(a, best), rel=1e-4)


def test_phases_of_a_reflecting_surface():
    h, phases = normal(np.random.default_rng(2), 12), nc.Variable(12, complex=True, value=np.ones(12))
    gain = solved(nc.Maximize(abs(h @ phases) ** 2), [abs(phases) == 1], LOCAL)
    assert gain == pytest.approx(abs(h).sum() ** 2, rel=1e-5)


def test_log_det_under_a_trace():
    X = nc.Variable((3, 3), hermitian=True)
    value = solved(nc.Maximize(nc.log_det(X)), [X >> 0, nc.real(nc.trace(X)) <= 6])
    assert value == pytest.approx(3 * np.log(2), rel=1e-5)


def test_channel_capacity_is_water_filling():
    H, Q = normal(np.random.default_rng(3), 3, 4), nc.Variable((4, 4), hermitian=True)
    rate = solved(nc.Maximize(nc.log_det(np.eye(3) + H @ Q @ H.conj().T)), [Q >> 0, nc.trace(Q) <= 1])
    gains = np.linalg.svdvals(H) ** 2
    level = scipy.optimize.brentq(lambda mu: np.maximum(mu - 1 / gains, 0).sum() - 1, 0, 100)
    assert rate == pytest.approx(np.log(np.maximum(level * gains, 1)).sum(), rel=1e-5)


def test_chebyshev_filter():
    omega, found = np.linspace(0, np.pi, 40), []
    wanted = np.exp(-3.25j * omega) / (1 + omega**4)
    for library in (cp, nc):
        taps = library.Variable(8)
        error = library.abs(np.exp(-1j * np.outer(omega, range(8))) @ taps - wanted)
        found.append(library.Problem(library.Minimize(library.max(error))).solve())
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_alternating_current_power_flow():
    """Least losses on a ring of four buses, against the same equations in polar form."""
    lines = sp.csr_array(np.eye(4) - np.roll(np.eye(4), 1, 1))
    Y = lines.T @ sp.diags_array(1 / np.array([0.02 + 0.1j, 0.03 + 0.12j, 0.01 + 0.08j, 0.02 + 0.1j])) @ lines
    load = np.array([0.5 + 0.2j, 0.8 + 0.3j, 0.4 + 0.1j])
    V = nc.Variable(4, complex=True, value=np.ones(4))
    power = V * nc.conj(Y @ V)
    rules = [power[1:] == -load, nc.imag(V[0]) == 0, abs(V) <= 1.05, abs(V) ** 2 >= 0.9**2]
    supplied = solved(nc.Minimize(nc.real(power[0])), rules, LOCAL)

    def injections(x):
        voltages = np.r_[1.05, x[:3] * np.exp(1j * x[3:])]
        return voltages * np.conj(Y @ voltages)

    flow = scipy.optimize.fsolve(lambda x: (injections(x)[1:] + load).view(float), [1, 1, 1, 0, 0, 0])
    assert supplied == pytest.approx(injections(flow)[0].real, rel=1e-5)


def test_state_tomography():
    rng = np.random.default_rng(4)
    factor = normal(rng, 4, 2)
    state = factor @ factor.conj().T / np.sum(abs(factor) ** 2)
    kets = np.vstack([np.linalg.qr(normal(rng, 4, 4))[0] for _ in range(7)])
    effects = [np.outer(ket, ket.conj()) for ket in kets]
    rho = nc.Variable((4, 4), hermitian=True)
    likelihood = sum(np.trace(E @ state).real * nc.log(nc.real(nc.trace(E @ rho))) for E in effects)
    solved(nc.Maximize(likelihood), [rho >> 0, nc.trace(rho) == 1])
    np.testing.assert_allclose(rho.value, state, atol=2e-3)
    assert np.linalg.eigvalsh(rho.value)[0] > -1e-7


def test_entropy_gives_the_gibbs_state():
    G = normal(np.random.default_rng(5), 3, 3)
    H, rho = (G + G.conj().T) / 2, nc.Variable((3, 3), hermitian=True, PSD=True)
    free_energy = nc.trace(H @ rho) - nc.sum(nc.entr(nc.eigenvalues(rho)))
    value = solved(nc.Minimize(free_energy), [nc.trace(rho) == 1])
    assert value == pytest.approx(-np.log(np.exp(-np.linalg.eigvalsh(H)).sum()), rel=1e-5)


def test_sparse_image_from_part_of_its_spectrum():
    rng = np.random.default_rng(6)
    image, seen = normal(rng, 16, 16) * (rng.random((16, 16)) < 0.04), rng.random((16, 16)) < 0.4
    x = nc.Variable((16, 16), complex=True)
    misfit = nc.sum_squares(seen * (np.fft.fft2(x, norm="ortho") - np.fft.fft2(image, norm="ortho")))
    problem = nc.Problem(nc.Minimize(misfit + 1e-3 * nc.norm1(x)))
    problem.solve()
    assert problem.status == "optimal" and problem.compile().terms[1].tag == "prox"
    np.testing.assert_allclose(x.value, image, atol=5e-3)


def test_impedance_of_a_cole_cole_circuit():
    omega, truth = np.geomspace(0.1, 1e4, 40), np.array([10.0, 100.0, 0.02, 0.8])

    def impedance(p):
        return p[0] + p[1] / (1 + (1j * omega * p[2]) ** p[3])

    p = nc.Variable(4, nonneg=True, value=[5, 50, 0.1, 1])
    solved(nc.Minimize(nc.sum_squares(impedance(p) - impedance(truth))), status=LOCAL)
    np.testing.assert_allclose(p.value, truth, rtol=1e-4)


def test_damped_exponentials():
    times, poles, sizes = np.arange(20), np.array([0.9 * np.exp(0.5j), 0.8 * np.exp(-1.2j)]), [1, 2 - 1j]
    z, c = nc.Variable(2, complex=True, value=poles + 0.05), nc.Variable(2, complex=True, value=[1, 1])
    solved(
        nc.Minimize(nc.sum_squares(z ** times[:, None] @ c - poles ** times[:, None] @ sizes)), status=LOCAL
    )
    np.testing.assert_allclose(np.r_[z.value, c.value], np.r_[poles, sizes], atol=1e-5)


def test_phase_retrieval():
    rng = np.random.default_rng(7)
    A, signal = normal(rng, 120, 15), normal(rng, 15)
    z = nc.Variable(15, complex=True, value=signal + 0.4 * normal(rng, 15))
    solved(nc.Minimize(nc.sum_squares(abs(A @ z) - abs(A @ signal))), status=LOCAL)
    np.testing.assert_allclose(z.value * np.sign(np.vdot(z.value, signal)), signal, atol=1e-4)


def test_nuclear_norm_shrinks_the_singular_values():
    M, Z = normal(np.random.default_rng(8), 5, 4), nc.Variable((5, 4), complex=True)
    U, s, Vh = np.linalg.svd(M, full_matrices=False)
    for penalised in (Z, 1j * Z):
        Z.value = None
        solved(nc.Minimize(nc.sum_squares(Z - M) / 2 + 2 * nc.normNuc(penalised)))
        np.testing.assert_allclose(Z.value, U * np.maximum(s - 2, 0) @ Vh, atol=1e-4)


def test_worst_complex_error_in_a_ball():
    a = normal(np.random.default_rng(9), 3)
    w, error = nc.Variable(3, complex=True), nc.Variable(3, complex=True)
    worst = nc.max_over(error, nc.real(error.H @ w), [nc.norm(error) <= 0.5])
    value = solved(nc.Minimize(nc.sum_squares(w - a) / 2 + worst))
    size = np.linalg.norm(a)
    assert value == pytest.approx(0.5 * size - 0.125, rel=1e-5)
    assert worst.value == pytest.approx(0.5 * (size - 0.5), rel=1e-4)
    np.testing.assert_allclose(worst.dual_value, 0.5 * a / size, atol=1e-4)
