"""A fidelity on Braket. Run as a script with a folder, it kills itself once its tasks are sent."""

import signal
import sys
from pathlib import Path

import numpy as np
import pennylane as qml

import pl_espovm as espovm
from tests.backends.stand_ins import Machine, on_machine
from tests.qnodes import make, state_of


def tilted(angle=0.9):
    qml.RY(angle, 0)
    qml.S(0)
    qml.CNOT([0, 1])


TARGET, EXACT = state_of(tilted, 2, 1.6), np.cos(0.35) ** 2


def certify(device, prepare=tilted, **options):
    options = {"shots": 3000, "shots_per_setting": 100, **options}
    return make(prepare, lambda: espovm.fidelity(TARGET), device, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    machine = Machine(folder / "service", sets=(10, 10**5))
    machine.aws_session.on_poll = lambda: signal.raise_signal(signal.SIGKILL)
    certify(on_machine(machine, 2), seed=None, checkpoint=folder / "run")()
