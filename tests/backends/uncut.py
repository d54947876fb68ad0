"""Descents whose shifts release 0.2.0 ran one by one. It wrote their sample checkpoint."""

import pennylane as qml
import torch

import pl_espovm as espovm

ENERGY = qml.Z(0) + qml.X(0) + qml.Z(1)


def descent(device, folder, gradient_shots, steps=2):
    """The angles after some steps."""

    def circuit(angles):
        qml.RY(angles[0], 0)
        qml.RY(angles[1], 1)
        return espovm.expval(ENERGY)

    options = {"seed": 1, "sampler": "circuits", "checkpoint": folder}
    qnode = qml.QNode(circuit, device, shots=100)
    gradient = espovm.gradient(espovm.with_shadows(qnode, gradient_shots=gradient_shots, **options))
    angles = torch.tensor([0.4, 1.0], dtype=torch.float64, requires_grad=True)
    for _ in range(steps):
        angles = (angles - 0.3 * gradient(angles).value).detach().requires_grad_()
    return angles.tolist()
