"""Each of CVXPY's names and arguments is ours too, or gets an error that says what to write."""

import copy
import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest

import ncmodel as nc

POINTER = r'method="ncmodel"'


def built(library):
    x, p = library.Variable(2), library.Parameter(value=1.0)
    objective = library.Minimize(library.sum_squares(x - p))
    return [library, x, p, x + 1, x >= 0, objective, library.Problem(objective)]


@pytest.mark.parametrize(
    "k", range(7), ids=["module", "variable", "parameter", "atom", "constraint", "objective", "problem"]
)
def test_no_name_gets_a_bare_error(k):
    theirs, ours = built(cp)[k], built(nc)[k]
    theirs = cp.Expression if k == 3 else theirs  # an atom's own members serve CVXPY's compiler
    bare = []
    for name in (
        name for name in dir(theirs) if name[0] != "_" and name != "PARAM_COUNT" and not hasattr(ours, name)
    ):
        with pytest.raises(AttributeError) as caught:
            getattr(ours, name)
        bare += [name] * (POINTER not in str(caught.value) or name in dir(ours))
    assert bare == []


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda x, problem: nc.ECOS, "leave solver= out"),
        (lambda x, problem: nc.norm_nuc, "normNuc"),
        (lambda x, problem: nc.sum_square, "Did you mean sum_squares"),
        (lambda x, problem: problem.is_dcp(), r"compile\(\).convex"),
        (lambda x, problem: problem.solver_stats, "problem.result"),
        (lambda x, problem: problem.solve(solver="ECOS"), "leave solver= out"),
        (lambda x, problem: problem.solve(nlp=True), "Leave it out"),
        (lambda x, problem: problem.solve(gp=True), "Leave it out"),
        (lambda x, problem: problem.solve(max_iter=5), "max_iters"),
        (lambda x, problem: nc.quad_form(x, np.eye(2), assume_PSD=True), "Leave it out"),
        (lambda x, problem: nc.hstack(arg_list=[x]), "it has parts"),
        (lambda x, problem: nc.Variable(2, sparsity=([0],)), "mask"),
        (lambda x, problem: nc.Parameter(bounds=(0, 1)), "it has shape"),
    ],
)
def test_the_error_shows_our_spelling(action, words):
    objects = built(nc)
    with pytest.raises(nc.NcmodelError, match=f"{words}.*{POINTER}"):
        action(objects[1], objects[-1])


def test_probing_copying_and_pickling_still_work():
    assert getattr(nc, "__wrapped__", None) is None and not hasattr(nc, "_ipython_display_")
    for item in built(nc)[1:]:
        assert not hasattr(item, "is_dcp") and not hasattr(item, "_ipython_canary_method_should_not_exist_")
        assert inspect.getmembers(type(item))
        assert str(copy.deepcopy(item)) == str(pickle.loads(pickle.dumps(item))) == str(item)


def test_statuses_are_cvxpys_strings():
    shared = [name for name in nc.__all__ if name.isupper() and isinstance(getattr(cp, name, None), str)]
    assert len(shared) == 8 and all(getattr(nc, name) == getattr(cp, name) for name in shared)
