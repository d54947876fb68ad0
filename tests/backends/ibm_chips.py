"""Fake IBM chips as ``use_fractional_gates=True`` gives them, and the runtime's checks."""

from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_ibm_runtime.utils import validations


def with_fractional_gates(chip):
    """Add ``rx`` and ``rzz`` with the errors and durations of the chip's own gates."""
    target = chip.target
    (pairs,) = (target[name] for name in ("cz", "ecr", "cx") if name in target)
    target.add_instruction(RXGate(Parameter("angle")), dict(target["sx"]))
    target.add_instruction(RZZGate(Parameter("angle")), dict(pairs))
    return chip


def with_ibms_translation(chip):
    """A real chip names a stage for the transpiler, and a fake one does not."""
    stage = "ibm_dynamic_and_fractional" if "rzz" in chip.target else "ibm_dynamic_circuits"
    chip.get_translation_stage_plugin = lambda: stage
    return chip


def validate(circuits, chip):
    pubs = [SamplerPub.coerce(circuit) for circuit in circuits]
    validations.validate_isa_circuits(circuits, chip.target)
    validations.validate_rzz_pubs(pubs)
    validations.validate_classical_registers(pubs)
