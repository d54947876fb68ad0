"""One seed gives one result, whoever does the work."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pennylane as qml
import pytest
import torch
from distributed import Client, LocalCluster

import pl_espovm as espovm
from tests.gradients import leaf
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_threads_that_call_one_qnode_get_their_own_results():
    def prepare(x):
        for _ in range(20):
            qml.RY(x / 20, 0)

    circuit = make(prepare, lambda: espovm.expval(qml.Z(0)), wires=1, shots=None)

    def work(angle):
        x = leaf(angle)
        value = circuit(x)
        qml.X(0)  # It must not end up in another thread's circuit.
        value.backward()
        return value.item(), float(circuit.estimates), x.grad.item()

    angles, interval = np.linspace(0.1, 3, 16), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = np.array(list(pool.map(work, angles, timeout=120)))
    finally:
        sys.setswitchinterval(interval)
    assert pytest.approx(np.array([np.cos(angles), np.cos(angles), -np.sin(angles)])) == results.T
