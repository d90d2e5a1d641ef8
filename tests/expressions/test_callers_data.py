"""The caller's arrays are only read, and mean what NumPy and SciPy say that they mean."""

import operator
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import ncmodel as nc
from ncmodel.compiler.lower.kernels.memo import Memo
from ncmodel.compiler.lower.kernels.products import product
from ncmodel.expressions import data as door
from ncmodel.proximal import Separable
from ncmodel.solvers import Composite, Coupling, from_functions, solve

DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "g"]
MATRIX = np.array([[1, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]])
TARGET = np.array([1.0, -2.0, 3.0, 0.5])
GAP, WHOLE = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0]), np.ma.array([1.0, 2.0, 3.0], mask=False)


def untidy(kind, dtype):
    """MATRIX with its indices reversed, and a second entry, of zero, in each place."""
    tidy = (sp.csc_array if kind is sp.csc_array else sp.csr_array)(MATRIX.astype(dtype))
    indices = np.concatenate([line[::-1] for line in np.split(tidy.indices, tidy.indptr[1:-1])])
    values = np.tile(np.array([1, 0], dtype), tidy.nnz)
    matrix = type(tidy)((values, indices.repeat(2), 2 * tidy.indptr), MATRIX.shape)
    return matrix.tobsr((1, 1), copy=True) if kind is sp.bsr_array else kind(matrix)


def forms(dtype):
    dense = MATRIX.astype(dtype)
    yield from (dense, np.asfortranarray(dense), dense.repeat(2, axis=1)[:, ::2])
    yield dense.astype(dense.dtype.newbyteorder())
    for name in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok"):
        yield getattr(sp, f"{name}_array")(dense)
    for kind in (sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.bsr_array):
        yield untidy(kind, dtype)


def arrays_of(data):
    parts = [data] if isinstance(data, np.ndarray) else [*vars(data).values(), *getattr(data, "coords", ())]
    return [part for part in parts if isinstance(part, np.ndarray)]


@pytest.mark.parametrize("dtype", DTYPES)
def test_read_only_data_of_every_kind_gives_one_answer(dtype, monkeypatch):
    monkeypatch.setattr(door, "COPY_BELOW", 0)  # as for large data, which is shared where it can be
    hessian = 2 * MATRIX.T @ MATRIX + MATRIX + MATRIX.T + 2 * np.diag(MATRIX.diagonal())
    answer = np.linalg.solve(hessian, 2 * MATRIX.T @ TARGET)
    for data in forms(dtype):
        for array in arrays_of(data):
            array.flags.writeable = False
        before, x = pickle.dumps(data), nc.Variable(4)
        fit = nc.sum_squares(nc.Constant(data) @ x - TARGET)
        nc.Problem(
            nc.minimize(fit + nc.quad_form(x, data) + nc.sum(nc.multiply(data, nc.diag(x**2))))
        ).solve()
        np.testing.assert_allclose(x.value, answer, atol=1e-5, err_msg=repr(data))
        assert pickle.dumps(data) == before


@pytest.mark.parametrize("dtype", [int, float])
def test_a_large_unsorted_matrix_is_left_alone(dtype):
    n = 40_000
    band = sp.diags_array([-np.ones(n - 1), np.full(n, 3.0), -np.ones(n - 1)], offsets=[-1, 0, 1])
    order = np.random.default_rng(0).permutation(n)
    matrix, x = band.tocsr().astype(dtype)[order][:, order], nc.Variable(n)
    before = pickle.dumps(matrix)
    nc.Problem(nc.minimize(nc.quad_form(x, matrix) - nc.sum(x))).solve()
    assert pickle.dumps(matrix) == before
    np.testing.assert_allclose(2 * matrix @ x.value, 1, atol=1e-3)


def test_a_large_canonical_matrix_is_shared():
    matrix = sp.eye_array(door.COPY_BELOW, format="csr")
    assert np.shares_memory(nc.Constant(matrix).data.data, matrix.data)


def test_entries_stored_twice_add_up():
    n = 300
    twice = sp.csr_array((np.ones(2 * n), np.arange(n).repeat(2), np.arange(0, 2 * n + 1, 2)), shape=(n, n))
    X = nc.Variable((n, n), bounds=(-1, 1))
    assert not nc.Problem(nc.minimize(1.5 * nc.sum(X**2) - nc.sum(twice * X**2))).compile().convex
    assert X[twice].shape == (n,)


def test_two_matrices_with_one_array_of_values():
    rng, rows, columns, each = np.random.default_rng(0), 16, 400_000, 50_000
    ones, pointers, memo = np.ones(rows * each), np.arange(0, rows * each + 1, each), Memo()
    point = rng.standard_normal(columns)
    for _ in range(2):
        picks = np.tile(np.sort(rng.choice(columns, each, replace=False)), rows)
        matrix = nc.Constant(sp.csr_array((ones, picks, pointers), shape=(rows, columns))).data
        node = product(matrix, nc.Variable(columns), memo)
        assert node.matrix.format == "coo"  # by panels
        np.testing.assert_allclose(node.evaluate(point), matrix @ point)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "pow", "matmul", "le", "ge", "eq"])
def test_a_masked_array_on_either_side(name):
    apply, x = getattr(operator, name), nc.Variable(3, value=[2.0, 2.0, 1.0])
    for order in (1, -1):
        built, plain = (apply(*(data, x)[::order]) for data in (WHOLE, WHOLE.data))
        assert type(built) is type(plain) and str(pickle.loads(pickle.dumps(built))) == str(plain)
        with pytest.raises(nc.DataError, match="masked"):
            apply(*(GAP, x)[::order])


def test_a_masked_bound_without_gaps():
    x = nc.Variable(3)
    assert nc.Problem(nc.minimize(nc.sum(x)), [WHOLE <= x]).solve() == pytest.approx(6)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x + [GAP, WHOLE],
        lambda x: x + list(GAP),
        lambda x: x[GAP > 1.5],
        lambda x: x[GAP.astype(int) - 1],
        lambda x: np.where(GAP > 1.5, x, 0),
        lambda x: np.average(x, weights=GAP),
        lambda x: nc.sum(np.ma.multiply(GAP, x)),
        lambda x: nc.Variable(3, bounds=(GAP, None)),
        lambda x: nc.Variable(3, value=GAP),
        lambda x: nc.Parameter(3, value=GAP),
        lambda x: Separable(3, GAP, 5.0),
        lambda x: solve(Composite(from_functions(lambda v: (v @ v, 2 * v)), Separable(3, 0, 5)), GAP),
    ],
)
def test_a_mask_is_never_dropped(use):
    with pytest.raises(nc.DataError, match="masked"):
        use(nc.Variable(3))


def test_a_masked_result_of_the_users_function_is_no_value():
    x = nc.Variable(value=-1.0)
    assert np.isnan(nc.custom_smooth(lambda t: (np.ma.log(t), 1 / t), x).value)


@pytest.mark.parametrize(
    "options", [{"engine": "quasi-newton"}, {"engine": "interior"}, {"variant": "relaxed"}], ids=str
)
@pytest.mark.parametrize("kind", ["dense", "stored zeros", "untidy"])
def test_shared_data_in_constraints_is_only_read(kind, options, monkeypatch):
    monkeypatch.setattr(door, "COPY_BELOW", 0)
    full = sp.csr_array((MATRIX.ravel(), np.tile(range(4), 4), range(0, 17, 4)), dtype=float)
    data = {"dense": MATRIX.astype(float), "stored zeros": full, "untidy": untidy(sp.csr_array, float)}[kind]
    level, start, x = MATRIX @ TARGET, np.zeros(4), nc.Variable(4, bounds=(-5, 5))
    for array in (*arrays_of(data), level, start):
        array.flags.writeable = False
    before, x.value = pickle.dumps(data), start
    nc.Problem(nc.minimize(nc.sum_squares(data @ x)), [data @ x == level, data @ x <= 9]).solve(**options)
    np.testing.assert_allclose(x.value, TARGET, atol=1e-4)
    assert pickle.dumps(data) == before


def test_the_jacobian_of_plain_functions_is_only_read():
    jacobian, level = untidy(sp.csr_array, float), MATRIX @ TARGET
    before = pickle.dumps(jacobian)
    evaluate = from_functions(lambda v: (v @ v, 2 * v), lambda v: (jacobian @ v, jacobian))
    equal = Coupling(
        "level", "constraint", Separable(4, level, level), slice(0, 4), True, matrix=lambda: jacobian
    )
    solution = solve(Composite(evaluate, Separable(4), [equal]), np.zeros(4), engine="newton")
    np.testing.assert_allclose(solution.iterate.x, TARGET, atol=1e-4)
    assert pickle.dumps(jacobian) == before
