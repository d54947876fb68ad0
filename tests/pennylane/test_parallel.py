"""One seed gives one result, whoever does the work."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import pennylane as qml
import pytest
import torch
from distributed import Client, LocalCluster

import pl_espovm as espovm
from pl_espovm._core import progress
from tests.qnodes import ghz, load_state, make
from tests.reference import random_state

STATE = random_state(15, 0)


def results(executor=None):
    def noisy_ghz():
        ghz(70)
        qml.DepolarizingChannel(0.1, 3)

    target, noise = espovm.targets.ghz(70), espovm.MeasurementNoise(1e-4)
    hamiltonian = qml.X(0) @ qml.Y(1) + qml.Z(2)
    dense = make(
        load_state(STATE),
        lambda: (espovm.fidelity(STATE), espovm.expval(hamiltonian)),
        wires=15,
        executor=executor,
    )
    wide = make(noisy_ghz, espovm.shadow, "default.clifford", 70, executor=executor)
    return dense(), float(wide().fidelity(target, mitigate=noise, executor=executor))


@pytest.fixture(scope="module")
def expected():
    return results()


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_any_number_of_threads(expected, monkeypatch, threads):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    assert results() == expected


def test_an_executor_gets_chunks(expected):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *args):
            self.tasks += 1
            return super().submit(*args)

    with Counting(3) as executor:
        assert results(executor) == expected
    assert 4 < executor.tasks < 200


def die_once(marker, function, *args):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return function(*args)
    return os._exit(1)


def test_a_dask_cluster_of_any_size_that_loses_a_worker(expected, tmp_path):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert results(client.get_executor()) == expected
        cluster.scale(2)
        client.wait_for_workers(2)
        executor = client.get_executor()
        submit = executor.submit
        executor.submit = lambda *args: submit(die_once, tmp_path / "died", *args)
        assert results(executor) == expected
    assert (tmp_path / "died").exists()


def test_a_bar_appears_while_a_slow_step_runs(capsys, monkeypatch):
    def steps():
        yield 1
        while "batches" not in capsys.readouterr().err:
            time.sleep(0.01)
            assert time.monotonic() < deadline
        yield 2

    deadline = time.monotonic() + 60
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0.01)
    assert list(progress.watched(steps(), 2, "batches", None)) == [1, 2]


def test_a_bar_shows_when_asked_for(capsys):
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=False)()
    assert not capsys.readouterr().err
    make(lambda: ghz(3), espovm.shadow, wires=3, progress=True)()
    assert "sampling" in capsys.readouterr().err
