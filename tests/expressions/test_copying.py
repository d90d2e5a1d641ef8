"""Deep and widely shared graphs pickle and copy, with work in proportion to their size."""

import copy
import io
import pickle

import numpy as np
import pytest

import ncmodel as nc
from ncmodel.expressions import graph
from ncmodel.expressions.graph import walk


def deep(x, n):
    e = x
    for _ in range(n):
        e = 0.5 * e + 1
    return [e]


def long_sum(x, n):
    return [sum((x - i) ** 2 for i in range(n))]


def doubling(x, n):
    for _ in range(n):
        x = nc.sin(x) - nc.minimum(x, 0.5 * x)
    return [x]


def trajectory(x, n):
    """Each state is deep, and shares all but its last step with the one before."""
    states = [x]
    for _ in range(n):
        states.append(0.9 * states[-1] + x)
    return states


def backwards(x, n):
    return trajectory(x, n)[::-1]


GRAPHS = [deep, long_sum, doubling, trajectory, backwards]
COPIERS = [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]


@pytest.mark.parametrize("duplicate", COPIERS, ids=["deepcopy", "pickle"])
@pytest.mark.parametrize("build", GRAPHS)
def test_a_copy_is_equal_separate_and_costs_linear_work(build, duplicate, monkeypatch):
    x = nc.Variable(name="x", value=0.3)
    roots = build(x, 600)
    visited = []
    monkeypatch.setattr(graph, "walk", lambda *args: visited.append(walk(*args)) or visited[-1])
    limits, twin = duplicate(([root <= 1 for root in roots], x))
    twins = [limit.lhs for limit in limits]
    assert len(walk(twins)) == len(walk(roots)) >= sum(map(len, visited)) / 3
    total, twin_total = nc.hstack(roots), nc.hstack(twins)
    np.testing.assert_array_equal(twin_total.value, total.value)
    assert str(twins[-1]) == str(roots[-1])
    twin.value = None
    assert twin_total.value is None and total.value is not None


def test_pickles_grow_in_proportion():
    small, large = (len(pickle.dumps(trajectory(nc.Variable(), n))) for n in (200, 2000))
    assert large < 12 * small


def test_a_second_pickler_while_the_first_is_open():
    states = trajectory(nc.Variable(value=1.0), 1000)
    first = pickle.Pickler(io.BytesIO())
    first.dump(states[800])
    for state in (states[-1], states[500], states[800]):
        assert pickle.loads(pickle.dumps(state)).value == state.value
    first.dump(states[-1] + 1)


def test_pickling_after_a_failed_attempt():
    states = trajectory(nc.Variable(value=1.0), 1000)
    states[100].note = lambda: None
    with pytest.raises((pickle.PicklingError, AttributeError)) as failure:
        pickle._dumps(states[-1])  # the traceback keeps this pickler alive
    del states[100].note
    assert failure.traceback and pickle.loads(pickle.dumps(states[900])).value == states[900].value
