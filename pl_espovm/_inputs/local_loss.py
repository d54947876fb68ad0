"""The observable of ``targets.local``, made from any form of a target."""

from collections import defaultdict
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.errors import check_size, checked_integer
from pl_espovm._core.labels import plain_label
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._inputs.wires import read_register
from pl_espovm._quantities.reduced_states import run_means

_MOST_WORDS = 1 << 18
_ROUNDING = 1e-7
"""A word whose mean is less is left out. Amplitudes in single precision leave about so much."""


@unrecorded()
def local_observable(target: Any, size: Any, wires: Any) -> Any:
    """Return the mean of the target's reduced states on runs of ``size`` wires, as a Pauli sum."""
    state, size = as_target(target), checked_integer("size", plain_label(size))
    n = state.num_qubits
    labels = (state.wires or range(n)) if wires is None else read_register(wires)
    if len(labels) != n:
        raise ValueError(f"the target has {n} qubits but wires has {len(labels)}. Name each once.")
    if size > n:
        raise ValueError(f"size is {size}, but the target has {n} qubits. Lower it.")
    if state.trainable:
        raise ValueError("the target requires grad, which local does not follow. Detach it.")
    words = (n - size + 1) * 4**size
    check_size(f"a local loss of size {size}", words, _MOST_WORDS, "words", "Lower size.")
    means = run_means(state, size)
    terms: dict[Any, float] = defaultdict(float)
    for start, *letters in np.argwhere(np.abs(means) > _ROUNDING).tolist():
        word = {labels[start + k]: "IXYZ"[letter] for k, letter in enumerate(letters)}
        terms[qml.pauli.PauliWord(word)] += float(means[start, *letters]) / len(means) / 2**size
    if len(terms) == 1:
        raise ValueError(
            f"size is {size}, and {state} is fully mixed on every run of so many wires, so the "
            "loss would be a constant. Raise size."
        )
    return qml.pauli.PauliSentence(terms).operation(wire_order=labels[:1])
