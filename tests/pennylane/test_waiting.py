"""A device that waits holds up no other QNode."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.backends.stand_ins import Machine, Service, on_machine
from tests.gradients import leaf
from tests.qnodes import make

PATIENCE = 60


class Queue:
    """Keeps whoever calls it until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self):
        self.reached.set()
        assert self.opened.wait(PATIENCE)


def turn(angle):
    qml.RY(angle, 0)


def zero():
    return espovm.fidelity([1, 0])


@pytest.fixture(params=["plugin", "ibm", "braket"])
def waiting(request, monkeypatch, tmp_path):
    queue = Queue()

    class Remote(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            queue()
            return super().execute(circuits, execution_config)

    if request.param == "ibm":
        service = Service(monkeypatch)
        service.on_result = lambda _, result: (queue(), result)[1]
        return service.device(1), queue
    if request.param == "braket":
        machine = Machine(tmp_path)
        machine.aws_session.on_poll = queue
        return on_machine(machine, 1), queue
    return Remote(wires=1, seed=1), queue


@pytest.mark.slow
@pytest.mark.parametrize("work", [lambda qnode: qnode, espovm.gradient])
def test_another_qnode_runs_meanwhile(waiting, work):
    device, queue = waiting
    slow = make(turn, zero, device, shots=2000, shots_per_setting=50)
    quick = make(turn, zero, wires=1, shots=None)
    with ThreadPoolExecutor(2) as pool:
        pending = pool.submit(work(slow), leaf(np.pi / 2))
        try:
            assert queue.reached.wait(PATIENCE)
            assert pool.submit(quick, 1.0).result(PATIENCE) == pytest.approx(np.cos(0.5) ** 2)
            assert not pending.done()
        finally:
            queue.opened.set()
        result = pending.result(PATIENCE)
    assert abs(getattr(result, "value", result).item()) == pytest.approx(0.5, abs=0.1)


def test_a_qnode_that_is_called_within_another_adds_no_gate(waiting):
    device, queue = waiting
    queue.opened.set()
    inner = make(turn, zero, device, shots=200, shots_per_setting=50)
    outer = make(lambda: [turn(0.5), turn(0.5 * float(inner(0.0)))], zero, wires=1, shots=None)
    assert outer() == pytest.approx(np.cos(0.5) ** 2)
