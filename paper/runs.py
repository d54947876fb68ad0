"""The three ways in which the figures call the library."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

import pl_espovm as espovm

Preparation = Callable[[], Any]
ENSEMBLES = ("complex", "real")
"""The paper's ESPOVM and RESPOVM."""


def _qnode(prepare: Preparation, measure: Any, device: Any, shots: Any, **options: Any) -> Any:
    def circuit() -> Any:
        prepare()
        return measure()

    qnode = qml.set_shots(qml.QNode(circuit, device), shots)
    return espovm.with_shadows(qnode, shots_per_setting=1, progress=False, **options)


def repeated_fidelities(
    prepare: Preparation, target: Any, device: Any, copies: int, repeats: int, **options: Any
) -> NDArray[np.float64]:
    """Run the paper's Algorithm 1 ``repeats`` times, each on ``copies`` fresh copies."""
    shots = [copies] * repeats
    qnode = _qnode(
        prepare, lambda: espovm.fidelity(target), device, shots, z_fraction=0.5, **options
    )
    return np.array(qnode(), float)


def collect(prepare: Preparation, device: Any, copies: int, **options: Any) -> espovm.Shadow:
    """Return a shadow with a new setting for every copy."""
    return _qnode(prepare, espovm.shadow, device, copies, **options)()


def planned(n: int, copies: int, **options: Any) -> espovm.Experiment:
    """Return bare measurement circuits, by default with none in the computational basis."""
    if options["ensemble"] != "clifford":
        options.setdefault("z_fraction", 0)
    device = qml.device("default.clifford", wires=n)
    return espovm.plan(_qnode(lambda: None, espovm.shadow, device, copies, **options))()
