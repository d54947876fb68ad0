"""Programs whose Pauli sums release 0.2.0 grouped otherwise. It wrote their sample checkpoint."""

import pennylane as qml
import torch

import pl_espovm as espovm

X, Y, Z = qml.X, qml.Y, qml.Z
BELL = X(0) @ X(1) + Z(0) @ Z(1) - Y(0) @ Y(1)
QUESTIONS = {
    "beside a fidelity": lambda: [espovm.expval(BELL), espovm.fidelity([0.6, 0, 0, 0.8])],
    "nine sums": lambda: [espovm.expval(Z(0) + k * X(1) + X(0)) for k in range(9)],
    "a leading sum": lambda: [
        espovm.expval(BELL + 9 * Z(0)),
        *(espovm.expval(X(k)) for k in (0, 1)),
    ],
    "tailored": lambda: [espovm.shadow(tailor_to=BELL)],
}


def results(name, device, folder):
    """The first result and its slope, or the energy of a shadow."""

    def circuit(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        return QUESTIONS[name]()

    options = {"seed": 1, "sampler": "circuits", "checkpoint": folder, "shots_per_setting": 100}
    qnode = espovm.with_shadows(qml.QNode(circuit, device, shots=1500), **options)
    angle = torch.tensor(1.0, dtype=torch.float64, requires_grad=name != "tailored")
    first = qnode(angle)[0]
    if name == "tailored":
        return [float(first.expval(BELL))]
    first.backward()
    return [first.item(), angle.grad.item()]
