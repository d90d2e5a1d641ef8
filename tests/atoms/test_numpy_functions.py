"""NumPy's and SciPy's functions mean on expressions what they mean on arrays."""

import re

import numpy as np
import pytest
import scipy.special

import ncmodel as nc
from ncmodel.expressions.graph import walk
from ncmodel.expressions.registry import ATOMS, NUMPY, OPERATORS
from tests.compiler.realify.test_twins import CASES as COMPLEX_CASES
from tests.expressions.samples import check_formula

UNARY = """exp log log1p sin cos tan arcsin arctan sinh cosh tanh square sqrt absolute fabs negative positive
conjugate real copy deg2rad radians rad2deg degrees reciprocal log2 log10 exp2 expm1 arccos arcsinh arctanh
sum mean prod max min amax amin cumsum diff diag diagflat transpose ravel var std ptp average trace diagonal
flip flipud fliplr rot90 triu tril squeeze atleast_1d atleast_2d atleast_3d matrix_transpose trapezoid
linalg.norm linalg.vector_norm linalg.matrix_norm linalg.svdvals add.reduce multiply.reduce maximum.reduce
minimum.reduce logaddexp.reduce add.accumulate"""
BINARY = """add subtract multiply divide power float_power maximum minimum
fmax fmin hypot logaddexp logaddexp2 arctan2 dot inner vdot outer kron matmul vecdot cross append
convolve polyval add.outer subtract.outer
multiply.outer divide.outer power.outer maximum.outer minimum.outer logaddexp.outer"""
OTHERS = """
sp.expit(x); sp.erf(x); sp.erfc(x); sp.ndtr(x); sp.logit(x); sp.log_expit(x); sp.entr(x); sp.exp10(x)
sp.kl_div(x, y); sp.rel_entr(x, y); sp.xlogy(x, y); sp.xlogy(x, x); sp.xlogy([0, 1, 2], x - [5, 0, 0])
sp.xlog1py(x, y); sp.huber(0.5, z); sp.pseudo_huber(0.5, z); np.arccosh(x + 1); np.arctan2(-x, -y)
np.logaddexp(0, x); np.logaddexp(x, 0); np.logaddexp(1000 * t, X); np.hypot(X, 2)
np.clip(z, 0.3, 0.6); np.clip(z, None, 0.5); np.clip(z, 0.5, np.inf); np.clip(0.5, x - y, x)
np.where([True, False, True], x, y); np.where(np.eye(3), x, 0)
np.dot(2, x); np.dot(x, T); np.dot(X, T); np.dot(T, Y.T); np.inner(Y, T); np.inner(Y, Y); np.inner(t, T)
np.tensordot(T, Y); np.tensordot(x, Y, 1); np.tensordot(x, z, 0); np.tensordot(T, Y, ([2, 1], [1, 0]))
np.vecdot(Y, Y, axis=0); np.vecdot(X, x); np.cross(X, [1, 2, 3]); np.einsum('ij,i->j', Y, x, optimize=True)
np.linalg.norm(T); np.linalg.norm(z, 1); np.linalg.norm(z, 3); np.linalg.norm(z, np.inf); np.linalg.norm(t)
np.linalg.norm(Y, 1); np.linalg.norm(Y, 2); np.linalg.norm(Y, np.inf); np.linalg.norm(Y, 'nuc')
np.linalg.norm(Y, axis=1); np.linalg.norm(Y, 1, 0, True); np.linalg.norm(Y, 1, (1, 0)); np.linalg.norm(c, 1)
np.linalg.norm(T, axis=(0, 2)); np.linalg.norm(Y, keepdims=True); np.linalg.vector_norm(T, axis=(0, 2), ord=1)
np.linalg.matrix_power(X, 5); np.linalg.multi_dot([x, X, Y]); np.linalg.solve(np.eye(3) + 1, Y)
np.linalg.svd(Y, compute_uv=False); np.linalg.eigvalsh(X + X.T); np.trace(T, 1, 1, 2); np.trace(X, -1)
np.sum(T, 1, float); np.sum(T, 1, None, None, True); np.sum(a=x, dtype=None, out=None); np.exp(x, dtype=float)
np.mean(T, axis=(0, 1), keepdims=True); np.max(Y, 0, None)
np.cumsum(Y, 1, float); np.add.reduce(Y, axis=None)
np.var(T, 1, ddof=1); np.std(Y, axis=0, keepdims=True); np.ptp(Y, 1); np.average(Y, 1, [1, 2, 3, 4])
np.cov(Y); np.cov(Y, rowvar=False, bias=True); np.cov(x, x * x, ddof=0); np.cov(x)
np.average(x, weights=y); np.diff(Y, 2); np.diff(Y, axis=0, prepend=0); np.diff(x, append=y)
np.trapezoid(x, y); np.trapezoid(Y, dx=0.1, axis=0); np.trapezoid(Y, x, axis=0); np.polyval([1, 2, 3], X)
np.polyval(z, [1.0, 2.0]); np.convolve(z, [1, 2], 'same'); np.convolve([1, 2, 3, 4], x, 'same')
np.convolve(z, [1, 2, 3], 'valid'); np.convolve(x, z, 'same')
np.reshape(T, (4, 6), 'F'); np.ravel(Y, 'F'); np.transpose(T, (1, 2, 0))
np.squeeze(c, 1); np.expand_dims(Y, (0, 2))
np.swapaxes(T, 0, -1); np.moveaxis(T, 0, -1); np.rollaxis(T, 2)
np.broadcast_to(x, (2, 3)); np.broadcast_to(c, (3, 3))
np.roll(z, 2); np.roll(Y, -1); np.roll(T, (1, 2), (0, 2)); np.flip(T, 1); np.rot90(Y, 3); np.resize(x, (2, 4))
np.tile(x, 2); np.tile(x, (2, 2)); np.tile(Y, 2); np.tile(t, 3)
np.repeat(Y, 2); np.repeat(Y, [1, 0, 2], axis=0)
np.take(Y, [0, 5]); np.take(T, [[0, 1], [2, 2]], axis=1); np.take(x, 7, mode='wrap'); np.delete(Y, 1, 0)
np.take_along_axis(Y, np.array([[0], [3], [1]]), 1); np.insert(x, 1, t); np.insert(Y, 2, x, axis=1)
np.insert(np.ones(2), 0, t); np.append(X, Y, 1); np.pad(Y, 1); np.pad(z, (1, 2), 'reflect')
np.pad(x, 1, constant_values=2); np.triu(T, 1); np.tril(x); np.diagonal(T, 1, 1, 2); np.diag(x, -1)
np.column_stack([x, Y, [1, 2, 3]]); np.dstack([X, X]); np.block([[X, c], [x, 1]]); np.block([x, t])
np.split(z, [2])[1]; np.array_split(Y, 3, axis=1)[0]; np.hsplit(Y, 2)[1]; np.vsplit(Y, 3)[2]
np.hstack([x, y]); np.vstack([x, y]); np.stack([x, y]); np.concatenate([x, y], dtype=float)
np.ones_like(Y) * np.size(Y) * np.ndim(T) * np.shape(z)[0] * Y + np.zeros_like(Y)
np.linalg.inv(X); np.linalg.solve(X, x); np.linalg.det(X); np.linalg.matrix_power(X, -2)
np.linalg.slogdet(X)[1]; np.linalg.slogdet(X).sign * t
sp.gammaln(Y); sp.loggamma(Y); sp.gamma(Y); sp.betaln(x, y); sp.log_ndtr(Y)
np.count_nonzero(Y) * t; np.linalg.norm(x, 0) * t; np.sign(abs(x)) * y; np.linalg.matrix_rank(X) * t
np.matvec(Y.T, X); np.vecmat(x, T)
"""
FORMULAS = [
    *(f"np.{name}(Y)" for name in UNARY.split()),
    *(f"np.{name}(x, y)" for name in BINARY.split()),
    *OTHERS.strip().replace("\n", "; ").split("; "),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_value_and_gradient(formula):
    if not hasattr(np, "matvec") and formula.startswith(("np.matvec", "np.vecmat")):
        pytest.skip("new in NumPy 2.2")
    built = check_formula(formula, sp=scipy.special)
    assert not built.args or built.written.name in ATOMS | OPERATORS
    assert all(node.shape == np.shape(node.value) for node in walk([built]))


def test_every_registered_function_is_tried():
    tried = set(re.findall(r"(?:np|sp)\.(?:linalg\.)?([\w.]+)\(", " ".join(FORMULAS)))
    relations = {"less_equal", "greater_equal", "equal", "left_shift", "right_shift"}
    tried |= set(re.findall(r"np\.(?:fft\.)?(\w+)\(", " ".join(COMPLEX_CASES)))
    assert set(NUMPY) - tried - relations == {"pow"}  # another name of `power`


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("np.sign(x)", nc.UsageError, "continuous"),
        ("np.sort(x)", nc.UsageError, "sum_largest"),
        ("np.linalg.pinv(X)", nc.UsageError, "solve"),
        ("np.fft.hfft(x)", nc.UsageError, "custom_smooth"),
        ("np.linalg.svd(X)", nc.UsageError, "sigma"),
        ("np.linalg.solve(X, x[:2])", nc.ShapeError, "row of b"),
        ("np.where(x >= 0, x, 0)", nc.UsageError, "Piecewise"),
        ("np.sum(x, dtype=int)", nc.UsageError, "dtype="),
        ("np.sum(x, where=[True, False, True])", nc.UsageError, "where="),
        ("np.exp(x, out=np.empty(3))", nc.UsageError, "out="),
        ("np.max(x, initial=0)", nc.UsageError, "initial="),
        ("np.linalg.norm(x, -1)", nc.DomainError, "norm"),
        ("np.squeeze(X, 0)", nc.ShapeError, "squeeze"),
        ("np.take(x, 3)", nc.ShapeError, "take"),
        ("np.tensordot(X, np.ones(4), 1)", nc.ShapeError, "differ"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, error, words):
    with pytest.raises(error, match=words):
        eval(formula, {"np": np, "x": nc.Variable(3), "X": nc.Variable((3, 3))})
