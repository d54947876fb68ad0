"""Recognising a stabilizer state by its amplitudes."""

import numpy as np
import stim

from pl_espovm._core.packing import as_keys, unpack
from pl_espovm._kernels.bits import ComplexArray, IntArray
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.stabilizer_state import noiseless_generators

_MOST_INFIDELITY = 1e-13
"""Taking a nearby state for the target moves a fidelity by at most the root of this."""


def is_level(p2: float, p3: float) -> bool:
    """Say from Σ|σₓ|⁴ and Σ|σₓ|⁶ whether all amplitudes that are not 0 have about one size."""
    return abs(p3 - p2**2) < 1e-6 * p3


def recognised(n: int, support: IntArray, amplitudes: ComplexArray) -> Generators | None:
    """Return the generators of the normalised state with these amplitudes, if it has any."""
    rank = len(support).bit_length() - 1
    if len(support) != 2**rank:
        return None
    # In order, the strings of an affine space count through its basis in binary.
    order = np.lexsort(support.view(np.uint64).T)
    support, amplitudes = support[order], amplitudes[order]
    basis = unpack(support[2 ** np.arange(rank)[::-1]] ^ support[0], n)
    pivots, circuit = basis.argmax(axis=1).tolist(), stim.Circuit()
    if len(set(pivots)) < rank:
        return None
    try:
        tableau = stim.Tableau.from_state_vector(amplitudes / amplitudes[0], endian="big")
    except ValueError:
        return None
    for gate in tableau.to_circuit():
        circuit.append(gate.name, [pivots[target.value] for target in gate.targets_copy()])
    for pivot, row in zip(pivots, basis, strict=True):
        circuit.append("CX", [k for wire in np.flatnonzero(row)[1:] for k in (pivot, int(wire))])
    circuit.append("X", np.flatnonzero(unpack(support[0], n)).tolist())
    # Stim rounds amplitudes, and the strings may be no affine space, so the result is checked.
    generators = noiseless_generators(circuit, n)
    strings, found = generators.support()
    order = np.lexsort(strings.view(np.uint64).T)
    if not np.array_equal(as_keys(strings[order]), as_keys(support)):
        return None
    phase = np.exp(1j * np.angle(np.vdot(found[order], amplitudes)))
    close = np.square(np.abs(amplitudes - phase * found[order])).sum() < _MOST_INFIDELITY
    return generators if close else None
