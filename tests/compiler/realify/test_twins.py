"""Complex formulas have NumPy's values, and their real twins have the same values and exact derivatives."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from scipy.sparse.linalg import aslinearoperator

import ncmodel as nc
from ncmodel.compiler.lower.kernels import tuned
from ncmodel.compiler.lower.kernels.pairs import PairProduct
from ncmodel.compiler.model.terms import variables_of
from ncmodel.compiler.realify import RealModel, operators
from ncmodel.expressions.graph import walk
from ncmodel.expressions.tape import Tape
from tests.compiler.curvature.sampling import flat, resolved
from tests.expressions.second_order import check_hessian_product

COMPLEX = {"s": (), "z": (3,), "w": (3,), "Z": (3, 3), "Y": (3, 4), "T": (2, 3, 4)}
REAL = {"t": (), "x": (3,), "X": (3, 3)}
DATA = {"c": (), "a": (3,), "A": (4, 3), "B": (3, 3)}

FORMULAS = """
z + w - 2j * x; -z; z + s; Z + z; x + 1j; 1j * x * 1j; t * z; x * Z; x * z; R[0] * z; 3 * Y; z * w; a * z
c * Z; z.conj() * z; z / w; x / z; z / a; z / t; 1 / (1j * x); z**2; z**3; z**0; z**1; z**-2; z**0.3
np.sqrt(z); z**w; 2**z; z**t; (1j * x)**t; t**z; z**np.arange(3); s**np.arange(6); z**np.array([-1, 0.5, 2])
np.square(z); np.exp(z); np.exp(1j * x); np.log(z); np.log(-z); np.sin(z); np.cos(z); np.tan(z); np.sinh(z)
np.cosh(z); np.tanh(z); np.angle(z); np.angle(-z); np.log10(z); np.real(z); z.imag; np.imag(x) + x
np.conj(Z).T; (1j * x).real; np.prod(Y, axis=1); np.prod(z); np.sum(Y, 0); np.mean(T); np.cumsum(z)
np.diff(Y); np.trace(Z); np.diag(z); np.diag(Z); Y[1]; Y[1, 2]; Y[:, ::2]; T[..., 0]; T[[0, 1], :, [1, 2]]
Z[R[:3] > 0]; Y.reshape(2, 6); Y.T; z[None]; Y.conj()[1:].T; np.hstack([z, x, 1j]); np.vstack([z, a])
np.stack([1j * x, 1j * x]); np.roll(z, 1); np.tril(Z); A @ z; A @ x; R @ z; z @ A.T; x @ A.T; z.conj() @ A.T
A @ z.conj(); z.conj() @ R.T; A @ Z; Y @ A; A @ X; Z @ z; A @ z[:, None]; z[None] @ B; a @ z; z @ w
z.conj() @ w; z @ w.conj(); z.conj() @ B @ z; z.conj() @ (B @ z); T @ A; np.vdot(z, w); np.vdot(a, z)
np.vecdot(Z, z); np.outer(z, w.conj()); np.kron(z, a); np.inner(z, w); np.einsum('ij,j,i->i', Z, z, a)
np.convolve(z, a); np.polyval(a, z); np.var(z); (B @ B.conj().T + c) @ z; np.linalg.inv(Z)
np.linalg.solve(Z, w); np.linalg.solve(Z, x); np.linalg.solve(X, Y); np.linalg.solve(B, z)
np.linalg.inv(T[:, :, 1:]); np.linalg.det(Z); np.linalg.det(T[:, :, 1:]); np.linalg.slogdet(Z)[1]; abs(z)
abs(s); abs(Y); abs(A @ z) ** 2; np.linalg.norm(z); np.linalg.norm(Y); np.linalg.norm(z, 1)
np.linalg.norm(z, 3); np.linalg.norm(z, np.inf); np.linalg.norm(Y, axis=0); np.linalg.norm(Y, 1, 1, True)
np.linalg.norm(Y, 1); np.linalg.norm(Y, 2); np.linalg.norm(Y, 'nuc'); np.linalg.norm(Y[:1], 'nuc')
np.linalg.norm(T, axis=(0, 2)); np.sum(np.log1p(np.linalg.svdvals(Y)))
np.linalg.norm(np.linalg.svdvals(Y), 3); np.linalg.eigvalsh(H).max(); np.linalg.eigvalsh(H).min()
np.mean(np.linalg.eigvalsh(H) ** 3); H; H @ z; J; S; P @ z; np.fft.fft(z); np.fft.fft(x); np.fft.fft(z, 5)
np.fft.fft(x, 2); np.fft.ifft(Y, axis=0, norm='ortho'); np.fft.fft2(T); np.fft.ifft2(Y, (4, 3))
np.fft.fftn(T, norm='forward'); np.fft.ifftn(X); np.fft.rfft(X, 6); np.fft.irfft(z); np.fft.irfft(Y, 7)
np.fft.irfft(z, 9); np.fft.irfft(Y, 3, 0); np.fft.fftshift(Y); np.fft.ifftshift(z)
np.iscomplexobj(z) * z + np.isrealobj(z) * w
"""
# Ours, and the same in NumPy.
ATOMS = {
    "Y.H": "Y.conj().T",
    "nc.sum_squares(Y)": "np.sum(abs(Y) ** 2)",
    "nc.sum_squares(T, axis=1, keepdims=True)": "np.sum(abs(T) ** 2, 1, keepdims=True)",
    "nc.quad_form(z, B)": "np.vdot(z, B @ z).real",
    "nc.quad_form(x, B)": "np.vdot(x, B @ x).real",
    "nc.quad_form(z, H)": "np.vdot(z, H @ z).real",
    "nc.quad_form(z, R.T @ R)": "np.sum(abs(R @ z) ** 2)",
    "nc.quad_over_lin(z, t)": "np.sum(abs(z) ** 2) / t",
    "nc.norm_inf(Y, axis=0)": "abs(Y).max(0)",
    "nc.pnorm(Y, 3) + nc.pnorm(Y)": "np.sum(abs(Y) ** 3) ** (1 / 3) + np.linalg.norm(Y)",
    "nc.std(z)": "z.std()",
    "nc.mixed_norm(Y, 2, 1)": "np.linalg.norm(Y, axis=1).sum()",
    "nc.lambda_sum_smallest(H, 2)": "np.linalg.eigvalsh(H)[:2].sum()",
    "nc.tv(z)": "abs(np.diff(z)).sum()",
    "nc.tv(Z)": "np.hypot(abs(np.diff(Z, axis=0))[:, :-1], abs(np.diff(Z))[:-1]).sum()",
    "nc.huber(z, 0.7)": "2 * scipy.special.huber(0.7, abs(z))",
    "nc.log_det(P)": "np.linalg.slogdet(P)[1]",
    "nc.tr_inv(P)": "np.trace(np.linalg.inv(P)).real",
    "nc.matrix_frac(Y, P)": "np.vdot(Y, np.linalg.solve(P, Y)).real",
    "nc.matrix_frac(x, P)": "np.vdot(x, np.linalg.solve(P, x)).real",
    "nc.matrix_frac(Y, R.T @ R)": "np.vdot(Y, np.linalg.solve(R.T @ R, Y)).real",
    "nc.sum_largest(nc.eigenvalues(H), 2)": "np.linalg.eigvalsh(H)[1:].sum()",
    "nc.log_sum_exp(nc.eigenvalues(H))": "scipy.special.logsumexp(np.linalg.eigvalsh(H))",
    "nc.sum_squares(nc.sigma(Y) - 1)": "np.sum((np.linalg.svdvals(Y) - 1) ** 2)",
    "nc.sum(nc.entr(nc.eigenvalues(P)))": "scipy.special.entr(np.linalg.eigvalsh(P)).sum()",
    "nc.log1p(nc.trace(H @ H))": "np.log1p(np.sum(abs(H) ** 2))",
}
CASES = {formula: formula for formula in FORMULAS.strip().replace("\n", "; ").split("; ")} | ATOMS


def leaves(kind_of_data):
    rng = np.random.default_rng(0)

    def normal(shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    G = normal((3, 3))
    arrays = {name: normal(shape) for name, shape in (COMPLEX | DATA).items()}
    arrays |= {name: rng.uniform(0.3, 1.0, shape) for name, shape in REAL.items()}
    arrays |= {"H": G + G.conj().T, "P": G @ G.conj().T, "S": G + G.T, "J": 1j * G.imag}
    arrays["R"] = rng.standard_normal((4, 3))
    options = {name: {"complex": name in COMPLEX} for name in COMPLEX | REAL}
    options |= {"H": {"hermitian": True}, "P": {"hermitian": True, "PSD": True}, "J": {"imag": True}}
    options["S"] = {"complex": True, "symmetric": True}
    nodes = {n: nc.Variable(np.shape(arrays[n]), n, value=arrays[n], **given) for n, given in options.items()}
    return arrays, arrays | nodes | {name: kind_of_data(arrays[name]) for name in DATA}


def check(formula, reference, kind_of_data=lambda data: data):
    arrays, nodes = leaves(kind_of_data)
    modules, rng = {"np": np, "nc": nc, "scipy": scipy}, np.random.default_rng(1)
    built, expected = eval(formula, modules | nodes), eval(reference, modules | arrays)
    assert (built.shape, built.complex_valued) == (np.shape(expected), np.iscomplexobj(expected))
    np.testing.assert_allclose(built.value, expected, rtol=1e-11, atol=1e-13)

    weights = rng.standard_normal(built.shape) + 1j * rng.standard_normal(built.shape)
    model = RealModel(nc.real(nc.sum(weights * built)), 1.0, [])
    model.refresh()
    assert not any(node.has_complex for node in walk([model.objective]))
    twin = resolved(model.objective)
    assert twin.value == pytest.approx(np.sum(weights * expected).real, rel=1e-10, abs=1e-12)

    variables = variables_of([twin])
    tape, point = Tape([twin], variables), [np.asarray(v.value) for v in variables]
    steps = [np.asarray(v.structured(rng.standard_normal(v.shape))) for v in variables]
    ahead, behind = (
        tape([p + h * d for p, d in zip(point, steps, strict=True)]).outputs[0] for h in (1e-6, -1e-6)
    )
    if variables:
        slope = flat(tape(point).pullback([np.ones(())])) @ flat(steps)
        assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-7)
        check_hessian_product(twin, variables, rng)


@pytest.mark.parametrize("formula", CASES)
def test_formula(formula):
    check(formula, CASES[formula])


def parameter(data):
    return nc.Parameter(np.shape(data), complex=True, value=data)


KINDS = {
    "parameter": parameter,
    "sparse": lambda data: nc.Constant(sp.csr_array(data)) if np.ndim(data) == 2 else data,
    "sparse parameter": lambda data: parameter(sp.csr_array(data) if np.ndim(data) == 2 else data),
    "operator": lambda data: nc.Constant(aslinearoperator(data)) if np.ndim(data) == 2 else data,
}
WITH_DATA = (
    "A @ z; A @ x; z @ A.T; A.conj() @ z.conj(); A @ Y; X @ A.conj().T; c * A @ B @ z; A[1] @ z; B * Z + c"
)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_data(kind):
    for formula in WITH_DATA.split("; "):
        check(formula, formula, KINDS[kind])


def test_a_dense_product_is_one_complex_call():
    rng = np.random.default_rng(0)
    A, v, w = (
        rng.standard_normal((200, 140)).view(complex),
        rng.standard_normal(140),
        rng.standard_normal(400),
    )
    x, form = nc.Variable(140), operators.real_form(A)
    (kernel,) = tuned([form @ x])
    assert isinstance(kernel, PairProduct)
    np.testing.assert_allclose(kernel.evaluate(v), (A @ v.view(complex)).view(float))
    np.testing.assert_allclose(kernel.pullback(0, w, [v], None), w @ form)
    form[-1, -1] += 1
    assert not isinstance(tuned([form @ x])[0], PairProduct)


def test_large_maps_stay_operators(monkeypatch):
    for limit in ("MOST_DENSE_ENTRIES", "TALL_COLUMNS", "MOST_FOURIER_ENTRIES"):
        monkeypatch.setattr(operators, limit, 0)
    for formula in CASES:
        if "fft" in formula or "@" in formula:
            check(formula, CASES[formula])
    A = leaves(np.asarray)[0]["A"]
    form = operators.real_form(A)
    assert np.shares_memory(form.matrix, A)
    np.testing.assert_allclose(form.toarray(), form @ np.eye(6))
