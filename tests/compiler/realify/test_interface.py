"""Values, starts, parameters, plans and errors of complex models."""

import pickle
from concurrent.futures import Future

import numpy as np
import pytest

import ncmodel as nc

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 6)).view(complex), rng.standard_normal(40).view(complex)
BEST = np.linalg.lstsq(A, b)[0]


def least_squares(target=b):
    z = nc.Variable(3, "z", complex=True)
    return z, nc.Problem(nc.minimize(nc.sum_squares(A @ z - target)))


def test_the_answer_is_complex_everywhere():
    z, problem = least_squares()
    problem.solve()
    np.testing.assert_allclose(z.value, BEST, atol=1e-6)
    np.testing.assert_array_equal(problem.result.point["z"], z.value)
    assert problem.variables() == [z] and z.start is None
    assert problem.objective.value == pytest.approx(problem.value)


def test_a_scalar_stays_a_scalar():
    s = nc.Variable(complex=True, value=1)
    rule = s**2 == 2j
    nc.Problem(nc.minimize(0), [rule]).solve()
    assert isinstance(s.value, complex) and isinstance(rule.dual_value, complex)
    assert s.value == pytest.approx(1 + 1j, abs=1e-5) and rule.violation() < 1e-5


def test_starts_and_warm_solves():
    s = nc.Variable(name="s", complex=True, value=-1 + 1j)
    problem = nc.Problem(nc.minimize(abs(s**3 - 1) ** 2))
    roots = np.exp(2j * np.pi / 3 * np.arange(3))
    problem.solve()
    assert s.value == pytest.approx(roots[1], abs=1e-5) and s.start == -1 + 1j
    cold = problem.result.iterations
    problem.solve()
    assert problem.result.iterations < cold / 2
    s.value = -1 - 1j
    problem.solve()
    assert s.value == pytest.approx(roots[2], abs=1e-5)
    problem.solve(starts=20, max_iters=100)
    found = [run.point["s"] for run in problem.result.distinct if run.value < 1e-8]
    np.testing.assert_allclose(sorted(np.angle(found)), sorted(np.angle(roots)), atol=1e-4)


def test_parameters_change_between_solves():
    target, delay = nc.Parameter(20, "target", complex=True), nc.Parameter(value=0.0)
    z, problem = least_squares(target * nc.exp(1j * delay))
    with pytest.raises(nc.ParameterError, match="target"):
        problem.solve()
    target.value = b
    for delay.value in np.linspace(0, 1, 5):
        problem.solve()
        np.testing.assert_allclose(z.value, BEST * np.exp(1j * delay.value), atol=1e-5)
    target.value = np.zeros(20)
    assert problem.solve() == pytest.approx(0, abs=1e-9)


def test_a_loop_over_complex_rows_is_batched():
    z, target = nc.Variable(3, complex=True), nc.Parameter(20, complex=True, value=b)
    problem = nc.Problem(nc.minimize(sum(abs(A[i] @ z - target[i]) ** 2 for i in range(20))))
    problem.solve()
    np.testing.assert_allclose(z.value, BEST, atol=1e-5)
    assert len(problem.compile().terms) == 1


class Pickling:
    """An executor that copies as a process pool does."""

    def submit(self, function, task):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(task))))))
        return future


def test_pickles_and_executors():
    s = nc.Variable(name="s", complex=True, value=-1 - 1j)
    problem = nc.Problem(nc.minimize(abs(s**3 - 1) ** 2))
    problem.solve(starts=2, executor=Pickling())
    first = next(run for run in problem.result.runs if run.start == 0)
    assert first.point["s"] == pytest.approx(np.exp(-2j * np.pi / 3), abs=1e-5)
    twin, answer = pickle.loads(pickle.dumps(problem)), s.value
    twin.var_dict["s"].value = 2
    twin.solve()
    assert twin.var_dict["s"].value == pytest.approx(1, abs=1e-5) and s.value == answer


def test_the_plan_shows_the_rewrite_and_the_users_text():
    z, X = nc.Variable(3, "z", complex=True), nc.Variable((3, 3), "X", hermitian=True)
    objective = nc.sum_squares(A @ z - b) + nc.norm1(z) + nc.real(nc.trace(X))
    plan = nc.Problem(nc.minimize(objective), [X >> np.eye(3), nc.sum(z) == 1j]).compile()
    steps = " ".join(plan.steps)
    assert "z as its real and imaginary parts" in steps and "X as [[X, -Y], [Y, X]]" in steps
    assert [term.text for term in plan.terms][1:] == ["norm1(z)", "real(trace(X))"]
    assert [(c.text, c.role) for c in plan.constraints] == [
        ("X >> <3x3 array>", "absorbed"),
        ("sum(z) == 1j", "kept"),
    ]
    exact = 2 * np.linalg.norm(A, 2) ** 2
    assert plan.convex and plan.m == 0 and exact <= plan.M <= 1.1 * exact


@pytest.mark.parametrize("variant", ["static", "relaxed"])
def test_the_thesis_variants_take_the_real_model(variant):
    z, problem = least_squares()
    problem.solve(variant=variant)
    np.testing.assert_allclose(z.value, BEST, atol=1e-4)


def test_a_small_imaginary_part_is_no_rounding_error():
    x = nc.Variable(2)
    rule = x[0] + 1e-14j * x[1] == 1 + 2e-14j
    assert nc.Problem(nc.minimize(0), [rule])._compile(None, None)[1].model.conditions[0].body.size == 2


def test_rounding_in_hermitian_data_makes_no_equation():
    X, target = nc.Variable((3, 3), hermitian=True), np.linalg.inv(A.conj().T @ A) + 1e-18j * np.eye(3)
    rules = [nc.diag(X) == np.diag(target), X[0] == target[0], nc.real(X[1, 2]) <= np.trace(target)]
    problem = nc.Problem(nc.minimize(nc.sum_squares(X)), rules)
    assert [c.body.size for c in problem._compile(None, None)[1].model.conditions] == [3, 5, 1]
    problem.solve()
    np.testing.assert_allclose(X.value[:, 0], target[:, 0], atol=1e-7)


def test_duals_of_cones_spectra_and_maxima():
    z, t = nc.Variable(20, complex=True), nc.Variable()
    cone = nc.SOC(t, z)
    nc.Problem(nc.minimize(nc.sum_squares(z - b) / 2 + t), [cone]).solve()
    np.testing.assert_allclose(np.hstack(cone.dual_value), np.r_[1, -b / np.linalg.norm(b)], atol=1e-4)

    Z, values = nc.Variable((20, 3), complex=True), np.linalg.svdvals(A)
    cap = nc.sigma(Z) <= values[:2].mean()
    nc.Problem(nc.minimize(nc.sum_squares(Z - A) / 2), [cap]).solve()
    np.testing.assert_allclose(cap.dual_value, [(values[0] - values[1]) / 2, 0, 0], atol=1e-4)

    s = nc.Variable(complex=True)
    farthest = nc.max(abs(s - np.array([1j, -1j, 0.5])) ** 2)
    nc.Problem(nc.minimize(farthest)).solve()
    np.testing.assert_allclose(farthest.dual_value, [0.5, 0.5, 0], atol=1e-4)


def test_tags_and_indicators():
    z = nc.Variable(20, complex=True)
    discs, kept = abs(z) <= 0.5, nc.constraint(nc.imag(z) <= 9)
    problem = nc.Problem(nc.minimize(nc.smooth(nc.sum_squares(z - b)) + nc.indicator([discs])), [kept])
    problem.solve()
    np.testing.assert_allclose(z.value, np.sign(b) * np.minimum(abs(b), 0.5), atol=1e-5)
    np.testing.assert_allclose(discs.dual_value, 2 * np.maximum(abs(b) - 0.5, 0), atol=1e-4)
    assert [c.role for c in problem.compile().constraints] == ["kept", "absorbed"]


def test_a_model_with_no_answer_clears_the_values():
    z = nc.Variable(2, complex=True, value=[1, 1j])
    rule = nc.sum(z) == 3j
    problem = nc.Problem(nc.minimize(0), [rule, abs(z) <= 1])
    problem.solve()
    assert problem.status == "infeasible" and z.value is None and rule.dual_value is None


def test_messages_name_the_users_entries():
    z = nc.Variable((2, 2), "z", complex=True)
    problem = nc.Problem(nc.minimize(nc.imag(z[1, 0])), [nc.real(z) == 0])
    problem.solve()
    assert problem.status == "unbounded" and "imag(z[1, 0]) falls" in problem.result.message


def test_a_variable_that_drops_out_still_gets_a_value():
    x = nc.Variable(2, value=[1, 2])
    assert nc.Problem(nc.minimize(nc.sum(nc.real(1j * x)))).solve() == 0
    assert x.value.shape == (2,)


def test_text_and_latex():
    z = nc.Variable(2, "z", complex=True)
    expression = abs((1 - 2j) * z.conj() + 1j * z.real)
    assert str(expression) == "abs((1-2j) * conj(z) + 1j * real(z))"
    assert r"\left(1 -2 i\right) \, \overline{z} + i \, \operatorname{Re}" in expression._repr_latex_()


@pytest.mark.parametrize(
    ("formula", "error", "words"),
    [
        ("nc.Minimize(nc.sum(z))", nc.UsageError, "objective must be real"),
        ("nc.Minimize(z.H @ A[:3] @ z)", nc.UsageError, "objective must be real"),
        ("nc.Minimize(x[0] + 1j * nc.pos(x[1] - 100))", nc.UsageError, "objective must be real"),
        ("z <= 1", nc.UsageError, "<= must be real"),
        ("x >= 1j", nc.DataError, "1j is complex"),
        ("nc.max(z)", nc.UsageError, "argument of max must be real"),
        ("nc.pos(z)", nc.UsageError, "argument of pos"),
        ("nc.inv_pos(z)", nc.UsageError, "argument of inv_pos"),
        ("np.clip(z, 0, 1)", nc.UsageError, "real, imag or abs"),
        ("nc.huber(x, 1j)", nc.UsageError, "must be real"),
        ("nc.quad_over_lin(x, z[0])", nc.UsageError, "divisor"),
        ("nc.custom_smooth(lambda u: (u @ u, 2 * u), z)", nc.UsageError, "argument of custom_smooth"),
        ("nc.elementwise(lambda t: t**2)(z)", nc.UsageError, "must be real"),
        ("nc.geo_mean(x, [1, 1j, 2])", nc.DataError, "must be real"),
        ("solve(0, Z >> 0)", nc.ShapeError, "Hermitian"),
        ("solve(nc.lambda_max(Z))", nc.ShapeError, "Hermitian"),
        ("solve(nc.sigma(Z)[0])", nc.CurvatureError, "spectrum"),
        ("solve(nc.norm(z / np.array([1j, 0, 1])))", nc.DomainError, "undefined or infinite"),
        ("nc.Variable(2, complex=True, nonneg=True)", nc.DataError, "nonneg"),
        ("nc.Variable(2, complex=True, bounds=(0, 1))", nc.DataError, "bounds"),
        ("nc.Variable(2, bounds=(0, 1j))", nc.DataError, "no order"),
        ("nc.Variable((2, 3), hermitian=True)", nc.ShapeError, "square"),
        ("nc.Variable(value=1j)", nc.DataError, "complex=True"),
        ("nc.Parameter(value=1j)", nc.DataError, "complex=True"),
        ("nc.Parameter((3, 3), hermitian=True, value=A[:3])", nc.DomainError, "hermitian"),
        ("x + complex(0, np.nan)", nc.DataError, "NaN"),
        ("x + complex(0, np.inf)", nc.DataError, "infinity"),
        ("x[1j]", nc.ShapeError, "integers"),
        ("nc.fft(x, 0)", nc.ShapeError, "length"),
        ("nc.fft(x, norm='unit')", nc.DomainError, "ortho"),
        ("__import__('scipy.fft').fft.fft(x)", nc.UsageError, "numpy.fft.fft"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, error, words):
    def solve(objective, *constraints):
        nc.Problem(nc.minimize(objective), constraints).solve()

    z, Z = nc.Variable(3, complex=True), nc.Variable((3, 3), complex=True)
    with pytest.raises(error, match=words):
        eval(formula, {"nc": nc, "np": np, "A": A, "z": z, "Z": Z, "x": nc.Variable(3), "solve": solve})
