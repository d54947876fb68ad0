"""Circuits as OpenQASM text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.rewriting import rewritten
from pl_espovm._core.errors import brief, check_choice, warn

_NAMES = frozenset(
    {"id", "h", "x", "y", "z", "s", "sdg", "t", "rx", "ry", "rz", "cz", "cx", "barrier"}
)
_BRAKET_NAMES = {"cx": "cnot", "sdg": "si", "id": "i"}


class QasmWriter:
    """Writes one preparation with any measurement circuit. No wire label enters the text.

    Args:
        preparation: the gates that every circuit begins with.
        width: the number of qubits.
        measured: how many of them, from the first, are read.
        version: 2 or 3.
        dialect: ``"standard"`` or ``"braket"``.
        device: a Braket device, or the names of its gates. No other gate is written.
    """

    def __init__(
        self,
        preparation: Sequence[Gate],
        width: int,
        measured: int,
        version: int,
        dialect: str,
        device: Any = None,
    ) -> None:
        _check_options(version, dialect, device)
        braket = dialect == "braket"
        self._spellings = _BRAKET_NAMES if braket else {}
        self._names = _NAMES if device is None else _gates_of(device)
        self._check_preparation(preparation)
        if version == 2:
            head = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{width}];"]
            head.append(f"creg c[{measured}];")
            self._tail = [f"measure q[{k}] -> c[{k}];" for k in range(measured)]
        else:
            head = ["OPENQASM 3.0;", *([] if braket else ['include "stdgates.inc";'])]
            head += [f"qubit[{width}] q;", f"bit[{measured}] c;"]
            self._tail = [f"c[{k}] = measure q[{k}];" for k in range(measured)]
        # Some services drop a qubit that no gate touches, which would shift the bits.
        busy = {qubit for gate in preparation if gate.name != "barrier" for qubit in gate.qubits}
        idle = [Gate("id", (qubit,)) for qubit in range(width) if qubit not in busy]
        self._head = head + self._lines([*idle, *preparation])
        # Several Braket devices refuse a barrier, so we add none for a device that is unknown.
        if "barrier" in self._names and (device is not None or not braket):
            self._head.append("barrier q;")

    def _check_preparation(self, preparation: Sequence[Gate]) -> None:
        for gate in preparation:
            if gate.name not in _NAMES:
                raise ValueError(
                    f"the preparation holds {gate.name}, which OpenQASM cannot express. "
                    "Remove it, or run the experiment's tapes instead."
                )
        if "barrier" not in self._names and any(gate.name == "barrier" for gate in preparation):
            warn(
                "the device lists no barrier, so those of the preparation are left out, and its "
                "compiler may cancel gates across them. If it takes one, pass device= a list of "
                "gates with 'barrier'.",
                UserWarning,
            )

    def _lines(self, gates: Iterable[Gate]) -> list[str]:
        return [self._line(gate) for gate in rewritten(gates, self._names)]

    def _line(self, gate: Gate) -> str:
        angles = "".join(f"({np.format_float_positional(x, trim='0')})" for x in gate.parameters)
        qubits = ", ".join(f"q[{qubit}]" for qubit in gate.qubits)
        return f"{self._spellings.get(gate.name, gate.name)}{angles} {qubits};"

    def __call__(self, measurement: Iterable[Gate]) -> str:
        return "\n".join([*self._head, *self._lines(measurement), *self._tail, ""])


def preparation_qasm(gates: Sequence[Gate], width: int) -> str | None:
    """Return the gates alone as OpenQASM 2, or ``None`` if it cannot express one of them."""
    if any(gate.name not in _NAMES for gate in gates):
        return None
    *lines, _barrier = QasmWriter(gates, width, 0, 2, "standard")(()).splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith("creg"))


def _check_options(version: int, dialect: str, device: Any) -> None:
    check_choice("version", version, (2, 3))
    check_choice("dialect", dialect, ("standard", "braket"))
    if device is not None and dialect != "braket":
        raise ValueError("device= names a Braket device. Pass version=3 and dialect='braket' too.")
    if dialect == "braket" and version == 2:
        raise ValueError("dialect is 'braket', and Braket reads no OpenQASM 2. Pass version=3.")


def _gates_of(device: Any) -> frozenset[str]:
    """Return those of our gates that a Braket device declares, or that a list of names holds."""
    listed = device
    if actions := getattr(getattr(device, "properties", None), "action", None):
        listed = getattr(actions.get("braket.ir.openqasm.program"), "supportedOperations", None)
        # A QPU may list its barrier among the native gates alone.
        native = getattr(getattr(device.properties, "paradigm", None), "nativeGateSet", ())
        listed = listed and [*listed, *{"barrier"}.intersection(native)]
    if not isinstance(listed, list | tuple | set | frozenset) or not all(
        isinstance(name, str) for name in listed
    ):
        raise TypeError(
            f"device is {brief(device)}. Pass a gate-based AwsDevice or LocalSimulator of Braket's "
            "own SDK, or a list of its gates such as ['h', 'rx', 'rz', 'cnot']."
        )
    names = {name.lower() for name in listed}
    return frozenset(name for name in _NAMES if names & {name, _BRAKET_NAMES.get(name)})
