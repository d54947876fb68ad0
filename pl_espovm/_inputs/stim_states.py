"""Reading the stabilizer state of a Stim tableau, circuit or simulator."""

from typing import Any

import stim

from pl_espovm._core.errors import brief
from pl_espovm._inputs.generators import stabilizer_target
from pl_espovm._inputs.wires import read_size
from pl_espovm._quantities.target import Target
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.stabilizer_state import noiseless_generators

STIM_STATES = (stim.Tableau, stim.Circuit, stim.TableauSimulator)
_RESETS = {"R": "I", "RX": "H", "RY": "SQRT_X_DAG"}
"""The gate that does to |0⟩ what each reset does."""


def read_stim_state(state: Any) -> Target:
    """Return the state, with Stim's qubit k on the k-th wire."""
    if isinstance(state, stim.Tableau):
        read_size(len(state))
        return stabilizer_target(Generators.from_tableau(state))
    n = read_size(state.num_qubits)
    if isinstance(state, stim.TableauSimulator):
        return read_stim_state(state.current_inverse_tableau().inverse())
    return stabilizer_target(noiseless_generators(_unitary_part(state), n))


def _unitary_part(circuit: stim.Circuit) -> stim.Circuit:
    """Leave out resets at the start and measurements at the end, and refuse all else but gates."""
    gates, used, measured = stim.Circuit(), set[int](), set[int]()
    for step in circuit.flattened():
        kind, targets = stim.gate_data(step.name), step.targets_copy()
        qubits = {target.qubit_value for target in targets} - {None}
        conditional = any(t.is_measurement_record_target or t.is_sweep_bit_target for t in targets)
        if kind.produces_measurements and not kind.is_reset and "HERALDED" not in step.name:
            measured |= qubits
        elif kind.is_unitary and not conditional and qubits.isdisjoint(measured):
            gates.append(step)
            used |= qubits
        elif step.name in _RESETS and qubits.isdisjoint(used | measured):
            gates.append(_RESETS[step.name], sorted(qubits))
            used |= set() if step.name == "R" else qubits
        elif kind.is_unitary or kind.is_noisy_gate or kind.is_reset:
            raise ValueError(
                f"the target's circuit holds {brief(str(step))}, which is noise, a reset or a gate "
                "after a measurement, but a target is pure. Drop it."
            )
    return gates
