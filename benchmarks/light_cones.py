"""Print what light cones gain in the gradient of an Ising chain's energy, for a brickwork ansatz.

A layer turns each wire by RY, and then joins every other pair of neighbours by CNOT. Both columns
of variances are the spread over repeats, at the same shots in all. The plain shifts are those of a
backward pass with no ``gradient_shots``, which PennyLane makes one by one.
"""

from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch

import pl_espovm as espovm
from benchmarks.hamiltonians import ising
from benchmarks.harness import Rows, print_table, qnode

DEPTH, SHOTS_PER_SHIFT = 2, 200


def brickwork(angles: Any) -> None:
    for layer, row in enumerate(angles):
        for wire, angle in enumerate(row):
            qml.RY(angle, wire)
        for wire in range(layer % 2, len(row) - 1, 2):
            qml.CNOT([wire, wire + 1])


def random_angles(n: int) -> torch.Tensor:
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (DEPTH, n))
    return torch.tensor(angles, requires_grad=True)


def energy(n: int, shots: int | None, **options: Any) -> Any:
    device = n if n <= 16 else qml.device("default.tensor", wires=n, method="mps")
    return qnode(
        brickwork, partial(espovm.expval, ising(n, 1.0).operator), device, shots, **options
    )


def backward(circuit: Any, angles: torch.Tensor) -> np.ndarray:
    return torch.autograd.grad(circuit(angles), angles)[0].numpy()


def summed_variance(gradients: list[np.ndarray], exact: np.ndarray) -> tuple[float, float]:
    """Return the mean of the squared distance from the exact gradient, and its relative error."""
    squares = np.square(np.array(gradients) - exact).sum(axis=(1, 2))
    return squares.mean(), squares.std(ddof=1) / squares.mean() / np.sqrt(len(squares))


def gain(n: int, repeats: int, plain_repeats: int) -> Rows:
    angles, budget = random_angles(n), 2 * DEPTH * n * SHOTS_PER_SHIFT
    exact = backward(energy(n, None), angles)
    plain, cones = energy(n, SHOTS_PER_SHIFT), energy(n, SHOTS_PER_SHIFT, gradient_shots=budget)
    found = [espovm.gradient(cones)(angles) for _ in range(repeats)]
    new, new_error = summed_variance([each.value.numpy() for each in found], exact)
    old, old_error = summed_variance([backward(plain, angles) for _ in range(plain_repeats)], exact)
    low, high = np.array([each.interval() for each in found]).swapaxes(0, 1)
    ratio = f"{old / new:.1f} ± {old / new * np.hypot(new_error, old_error):.1f}"
    yield (
        f"{n} qubits, {budget:,} shots, {repeats} and {plain_repeats} gradients",
        f"summed variance {new:.3g} with cones and {old:.3g} without, {ratio} times less; "
        f"95% intervals cover {np.mean((low <= exact) & (exact <= high)):.1%}",
    )


def short_chain() -> Rows:
    return gain(12, 200, 100)


def long_chain() -> Rows:
    return gain(40, 30, 6)


def circuits() -> Rows:
    lengths, counts = (12, 20, 40, 80), []
    for n in lengths:
        device = qml.device("default.tensor", wires=n, method="mps")
        measure = partial(espovm.expval, ising(n, 1.0).operator)
        circuit = qnode(brickwork, measure, device, 1000, gradient_shots=100_000)
        planned = espovm.plan(circuit, as_called=True)(random_angles(n))
        counts.append(int(planned.cost(per_circuit=1, gradient=True)))
    yield f"circuits of a gradient on {lengths} qubits", str(counts)


if __name__ == "__main__":
    print_table(
        "python -m benchmarks.light_cones", ["task", "result"], [circuits, short_chain, long_chain]
    )
