"""The decorator that lets a QNode return shadow measurements."""

from concurrent.futures import Executor
from typing import Any

import pennylane as qml

from pl_espovm._circuits.chip import read_qubits
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import brief, checked_integer
from pl_espovm._core.runner import Runner
from pl_espovm._inputs.layouts import read_layout
from pl_espovm._io.storage import PathLike
from pl_espovm._pennylane.models import read_model_option
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._runs.memory import Memory
from pl_espovm._schemes.options import Options, Seed


def with_shadows(
    qnode: Any = None,
    *,
    ensemble: str = "auto",
    layout: Any = "all-to-all",
    shots_per_setting: int | None = None,
    z_fraction: float | str = "auto",
    block_size: int | str = "auto",
    sampler: str = "auto",
    simulate_noise: MeasurementNoise | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    gradient_shots: int | None = None,
    qubits: Any = None,
    model: Any = None,
) -> Any:
    """Let a QNode return :func:`fidelity`, :func:`expval` and :func:`shadow`.

    Use it bare or with options, above ``@qml.qnode``. The QNode's ``shots`` count all copies of the
    state. Measurements that can share snapshots do, and each set that cannot gets ``shots`` copies.
    With no shots, a simulator gives exact values.

    Args:
        qnode: the QNode to decorate.
        ensemble: ``"complex"``, ``"real"`` or ``"clifford"``; ``"tailored"``, for the settings that
            suit what is asked on a noisy chip; or ``"auto"``, which is real where all that is asked
            is real, complex for a plain :func:`shadow`, and tailored for a Pauli sum.
        layout: the measurement's two-qubit gates: ``"all-to-all"``, ``"line"``, ``"gadget"``, or a
            chip's couplings, as pairs of wires or a graph.
        shots_per_setting: by default 1 on a fast path, else what makes about 200 circuits.
        z_fraction: the share of computational-basis copies. 0.5 is the paper's algorithm.
        block_size: how many wires a setting entangles. By default it is all of them. Given,
            it makes a Pauli sum use random blocks in place of commuting groups.
        sampler: ``"circuits"`` runs measurement circuits even where a fast path applies.
        simulate_noise: noise to add to the measurement circuit of a simulator.
        seed: fixes the sequence of calls. Every call draws new settings. A NumPy ``Generator`` is
            drawn from once, at decoration.
        executor: where fast paths sample, and where snapshots are scored.
        checkpoint: a folder that keeps each job's id and result, to resume from.
        progress: whether to show a bar. By default one appears after three seconds.
        gradient_shots: all the copies that one gradient may spend. By default each shift takes
            the QNode's ``shots``.
        qubits: the physical qubit of each of the device's wires, on an IBM or a Braket chip. By
            default they are chosen once for the device, from the errors that the chip reports.
        model: the quantum function that you believe the chip runs, which takes the QNode's
            arguments, or ``True`` for the QNode's own gates. A fidelity's gradient then comes from
            the snapshots of its value, and takes no shifts. With ``False``, :func:`train` too
            uses shifts.

    Returns:
        A QNode. After each call its attribute ``estimates`` holds the results again, with their
        error bars: an :class:`Estimate` for each fidelity and expval, and ``None`` for the rest.
        Under a transform that combines evaluations, they are those of the combined result.
        A shot vector gives a tuple, and broadcasting a list in place of each. After a tuple or a
        list of one, ``estimates`` is that of the bare measurement, and takes the result's indices
        too: ``[0]``, or ``[0][k]`` with broadcasting.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=1), shots=10_000)
    ... def circuit(angle):
    ...     qml.RX(angle, 0)
    ...     return espovm.fidelity([1, 0])
    >>> angle = torch.tensor(0.5, requires_grad=True)
    >>> circuit(angle).backward()
    >>> f"{angle.grad:.1f} {circuit.estimates:.1f}"
    '-0.2 0.9 ± 0.0'
    """
    options = Options(
        ensemble=ensemble,
        layout=read_layout(layout),
        shots_per_setting=shots_per_setting,
        z_fraction=z_fraction,
        block_size=block_size,
        sampler=sampler,
        simulate_noise=simulate_noise,
        qubits=read_qubits(qubits),
        model=read_model_option(model),
        runner=Runner(executor, progress),
    )

    if gradient_shots is not None:
        gradient_shots = checked_integer("gradient_shots", gradient_shots)

    def decorate(qnode: Any) -> ShadowQNode:
        if not isinstance(qnode, qml.QNode):
            raise TypeError(
                f"with_shadows was given {brief(qnode)}, not a QNode. Put it above @qml.qnode, "
                "and pass its options by name."
            )
        return ShadowQNode(qnode, Memory(options, seed, checkpoint, gradient_shots))

    return decorate if qnode is None else decorate(qnode)


def decorated(qnode: Any, user: str) -> ShadowQNode:
    """Return the QNode that the function ``user`` was given, decorated if it is not yet."""
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"{user} was given {brief(qnode)}. Pass a QNode, and then its arguments.")
    return qnode if isinstance(qnode, ShadowQNode) else with_shadows(qnode)
