"""Multistart and partitioned data on a cluster of two processes on loopback, and on the standard pools."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import ncmodel as nc

rng = np.random.default_rng(0)
FEATURES = rng.standard_normal((40_000, 3))
LABELS = np.sign(FEATURES @ [1.0, -2.0, 0.0] + 0.5 + 2 * rng.standard_normal(40_000))


@pytest.fixture(scope="module")
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def classifier(partitioned):
    A, y = (da.from_array(a, 20_000) if partitioned else a for a in (FEATURES, LABELS))
    w, b, weight = nc.Variable(3, name="w"), nc.Variable(name="b"), nc.Parameter(name="weight", value=0.02)
    loss = nc.mean(nc.logistic(-y * (A @ w + b))) + weight * nc.mean(nc.huber(A @ w - y))
    return nc.Problem(nc.minimize(loss + weight * nc.norm1(w)))


def wells(cosine=nc.cos):
    x = nc.Variable(2, name="x", bounds=(-4, 4))
    return nc.Problem(nc.minimize(nc.sum_squares(x - 0.3) / 10 + nc.sum(cosine(3 * x))), [x[0] <= 1])


def assert_same_answer(problem, local, **options):
    local.solve(**options)
    assert problem.status == local.status and problem.value == pytest.approx(local.value, rel=1e-8)
    for name, variable in local.var_dict.items():
        np.testing.assert_allclose(problem.var_dict[name].value, variable.value, atol=1e-5)


def assert_same_runs(executor):
    problem, local = wells(), wells()
    problem.solve(starts=4, executor=executor)
    assert_same_answer(problem, local, starts=4)
    runs = [[(run.start, run.value) for run in each.result.runs] for each in (problem, local)]
    assert runs[0] == runs[1] and len(local.result.distinct) > 1
    assert problem.constraints[0].dual_value == local.constraints[0].dual_value


def test_multistart_on_threads():
    with ThreadPoolExecutor(3) as pool:
        assert_same_runs(pool)


def test_multistart_on_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_runs(pool)


def test_the_local_scheduler_and_the_plan():
    problem, local = classifier(True), classifier(False)
    with dask.config.set(scheduler="threads"):
        plan, local_plan = problem.compile(), local.compile()
        assert plan.convex and plan.m == 0 and 0.95 * local_plan.M <= plan.M <= 1.5 * local_plan.M
        problem.solve()
    assert_same_answer(problem, local)


def test_multistart_on_a_client(client):
    assert_same_runs(client)
    assert_same_runs(client.get_executor())


def test_one_multistart_after_another(client):
    t = nc.Variable(bounds=(-2, 2))
    problem = nc.Problem(nc.minimize(t**4 - 3 * t**2 + t))
    best = min(np.polyval([1, 0, -3, 1, 0], np.roots([4, 0, -6, 1])))
    for _ in range(10):
        assert problem.solve(starts=4, executor=client, warm_start=False) == pytest.approx(best)


def test_only_small_vectors_move(client):
    def received(dask_worker):
        return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)

    problem, local = classifier(True), classifier(False)
    problem.compile()
    before = sum(client.run(received).values())
    problem.solve()
    assert sum(client.run(received).values()) - before < 2000 * problem.result.gradient_calls
    assert_same_answer(problem, local)
    problem.param_dict["weight"].value = local.param_dict["weight"].value = 0.1
    problem.solve(starts=2, executor=client)
    assert_same_answer(problem, local)


def test_a_worker_dies_during_a_solve_on_its_blocks(client):
    problem, killed = classifier(True), []

    def kill_a_worker(progress):
        if progress.iteration == 2:
            holder = max(client.has_what().items(), key=lambda pair: len(pair[1]))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    problem.solve(callback=kill_a_worker)
    assert len(killed) == 1 and problem.result.iterations > 3
    assert_same_answer(problem, classifier(False))


def test_a_worker_dies_during_a_multistart(client, tmp_path):
    marker, home = tmp_path / "died", os.getpid()

    def fatal_once(x):
        if os.getpid() != home and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.cos(x).sum(), -np.sin(x)

    client.wait_for_workers(2)
    problem = wells(lambda x: nc.custom_smooth(fatal_once, x))
    problem.solve(starts=4, executor=client)
    assert marker.exists() and len(problem.result.runs) == 4
    assert_same_answer(problem, wells(), starts=4)


def test_the_cluster_is_restarted(client):
    def fit(rows):
        return nc.Problem(nc.minimize(nc.sum_squares(rows @ nc.Variable(3) - LABELS)))

    rows, best = da.from_array(FEATURES, 20_000), np.linalg.lstsq(FEATURES, LABELS)[1][0]
    old, by_hand = fit(rows), fit((2 * rows).persist())
    for problem in (old, by_hand):
        problem.compile()
    client.restart()
    assert fit(rows).solve() == pytest.approx(best)
    assert old.solve() == pytest.approx(best)
    with pytest.raises(nc.DataError, match="persist or scatter the data anew"):
        by_hand.solve()
