"""Writing gates with those that a device has."""

from collections.abc import Collection, Iterable, Iterator
from math import pi

from pl_espovm._circuits.gates import Gate

_ROTATIONS = {
    "id": ("rz", 0.0),
    "x": ("rx", pi),
    "y": ("ry", pi),
    "z": ("rz", pi),
    "s": ("rz", pi / 2),
    "sdg": ("rz", -pi / 2),
    "t": ("rz", pi / 4),
}


def rewritten(gates: Iterable[Gate], names: Collection[str]) -> Iterator[Gate]:
    """Yield the same circuit, up to a global phase, in the named gates alone.

    ``rx``, ``rz`` and one of ``cz`` and ``cx`` are enough. Each two-qubit gate stays one gate on
    its pair, so a model of their noise still holds. Barriers that are not named are left out.
    """
    for gate in gates:
        if gate.name != "barrier" or gate.name in names:
            yield from _rewritten(gate, names, ())


def _rewritten(gate: Gate, names: Collection[str], tried: tuple[str, ...]) -> Iterator[Gate]:
    if gate.name in names:
        yield gate
    elif gate.name in tried:
        raise ValueError(
            f"the device has no {tried[0]}, nor the gates to write it with. Name a device or a "
            "list of gates with at least rx, rz, and cz or cnot."
        )
    else:
        for part in _equivalent(gate):
            yield from _rewritten(part, names, (*tried, gate.name))


def _equivalent(gate: Gate) -> list[Gate]:
    """Return other gates that do the same."""
    name, qubits, parameters = gate
    if name in _ROTATIONS:
        rotation, angle = _ROTATIONS[name]
        return [Gate(rotation, qubits, (angle,))]
    if name == "h":
        return [Gate(rotation, qubits, (pi / 2,)) for rotation in ("rz", "rx", "rz")]
    if name == "ry":
        return [Gate("sdg", qubits), Gate("rx", qubits, parameters), Gate("s", qubits)]
    h = Gate("h", qubits[-1:])
    conjugate = {"rx": "rz", "rz": "rx", "cx": "cz", "cz": "cx"}[name]
    return [h, Gate(conjugate, qubits, parameters), h]
