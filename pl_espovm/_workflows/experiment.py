"""Circuits that are yet to be run: their size, their cost, and reading their counts."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import pennylane as qml

from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._backends.mid_circuit import without_control_flow
from pl_espovm._backends.tapes import circuit_tape
from pl_espovm._circuits.gates import Gate, depth
from pl_espovm._core.display import html_table
from pl_espovm._core.provenance import UNKNOWN, Provenance, listed_facts
from pl_espovm._core.saved import require
from pl_espovm._inputs.operations import check_storable, from_gates, to_gates
from pl_espovm._inputs.saved_results import decode_result
from pl_espovm._io import storage
from pl_espovm._io.counts import read_counts
from pl_espovm._io.documents import plan_document, read_plan, read_provenance
from pl_espovm._io.qasm import QasmWriter
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._results.notes import Notes
from pl_espovm._results.shadow import Shadow
from pl_espovm._runs.describe import described, notes_of
from pl_espovm._runs.group import Group
from pl_espovm._schemes.plan import Circuit, Plan
from pl_espovm._workflows.bill import Bill, Sending


class Experiment:
    """Circuits that are yet to be run, from :func:`plan`, :func:`plan_calibration` or :func:`load`.

    Print it for a summary.

    >>> results = qml.execute(ghz_experiment.tapes, qml.device("default.qubit"), cache=False)
    >>> ghz_experiment.from_counts(results, first_wire="left").num_shots
    400
    """

    _notes = Notes()
    _provenance: tuple[Provenance, ...] = UNKNOWN

    def __init__(
        self,
        plan: Plan,
        wires: tuple[Hashable, ...],
        preparation: Any,
        errors: dict[str, tuple[float, float]],
        metadata: dict[str, Any],
        sending: Sending | None = None,
        required: tuple[int, ...] = (),
    ) -> None:
        """After the plan's own wires, as many more are read as there are ``required`` bits."""
        self._required, self._width = required, plan.width + len(required)
        self._plan, self._wires, self._preparation = plan, wires, preparation
        self._errors, self._metadata, self._sending = errors, metadata, sending or Sending()

    def _made_for(self, group: Group) -> "Experiment":
        """Keep for its shadow what is known before anyone has run it."""
        (run,) = described(group, [self._preparation], None)
        # The gates alone are not the preparation of a state that is post-selected.
        self._provenance = (Provenance(run.facts) if self._required else run,)
        self._notes = notes_of(group)
        return self

    @cached_property
    def _circuits(self) -> list[Circuit]:
        return self._plan.circuits([self._preparation], self._wires[: self._width])

    def _prepared(self, tape: Any, first: tuple[Hashable, ...] = ()) -> list[Gate]:
        """Return a preparation's gates, with the qubits numbered from the wires ``first`` on."""
        index = {wire: k for k, wire in enumerate(dict.fromkeys([*first, *self._wires]))}
        return list(to_gates(without_control_flow(tape)[0].operations, index))

    def _all_gates(self) -> Iterator[list[Gate]]:
        prepared = cache(self._prepared)
        return ([*prepared(tape, wires), *gates] for tape, gates, wires, _ in self._circuits)

    def _check_export(self) -> None:
        """Refuse to write the circuits, or to read their counts, where that is not possible."""

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The wire of each exported qubit: the measured ones, any ancillas, then the rest.

        Those that post-select come first among the rest, and are read too.
        """
        return self._wires

    @property
    def tapes(self) -> list[Any]:
        """One tape for each circuit: the preparation, a setting's gates and ``qml.counts``."""
        return list(map(circuit_tape, self._circuits))

    @property
    def shots(self) -> list[int]:
        """The shots of each circuit. The computational basis comes last, unless they are twirled.

        They are equal, but for one if no fitting number divides them all, so a fixed setting is a
        repeated circuit. With ``shots_per_setting``, and neither on IBM nor on Braket, it is one.
        """
        return [circuit.shots for circuit in self._circuits]

    @property
    def jobs(self) -> int:
        """The jobs on IBM, or the tasks on Braket, that the QNode would send for one value.

        They include the pilot of a Pauli sum's first call, which an export does not have.
        For any other device it is one for each circuit, or with ``as_called=True`` its batches.
        """
        return self._bill(gradient=False).jobs

    @property
    def gradient_jobs(self) -> int:
        """The same for all shifts of one gradient, in the arguments that required grad."""
        return self._bill(gradient=True).jobs

    @property
    def qpu_seconds(self) -> float:
        """The time that IBM would bill for one value, by its formula.

        That is 2 s for each job, and for each shot the ``rep_delay``, the slowest reset and the
        longest path through the transpiled circuit. The device's ``execution=`` options hold, and a
        ``rep_delay`` that nothing gives is 250 µs. A duration that is not reported is the longest
        of that instruction, and the gates of a ``qml.cond`` count as if they always ran.

        A gradient's is ``cost(per_second=1, gradient=True)``.
        """
        return self._bill(gradient=False).qpu_seconds()

    def _bill(self, gradient: bool) -> Bill:
        if not gradient:
            return self._sending.value or Bill.one_by_one(self.shots)
        if self._sending.gradient is None:
            raise ValueError(
                "the experiment has no gradient by shifts. Plan a QNode that returns a fidelity "
                "or an expval, with torch tensors that require grad, and not too many shifts or "
                "circuits. With model=, a fidelity's gradient costs nothing beyond its value."
            )
        return self._sending.gradient

    @property
    def two_qubit_gates(self) -> list[int]:
        """The two-qubit gates of each circuit, the preparation's included, before any routing."""
        return [sum(gate.name in ("cz", "cx") for gate in gates) for gates in self._all_gates()]

    @property
    def depths(self) -> list[int]:
        """The layers of gates in each circuit, the preparation's included, before any routing."""
        return [depth(gates, len(self._wires)) for gates in self._all_gates()]

    @property
    def predicted_errors(self) -> dict[str, tuple[float, float]]:
        """A range for each measurement's standard error.

        The low end counts every shot as independent, as is about so for a fidelity near 1. The high
        end counts a setting's shots as one, as is about so for a sum of Pauli words.
        """
        return dict(self._errors)

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that was saved. It passes on to the shadow."""
        return copy.deepcopy(self._metadata)

    def cost(
        self,
        *,
        per_circuit: float | None = None,
        per_shot: float | None = None,
        per_task: float | None = None,
        per_second: float | None = None,
        gradient: bool = False,
    ) -> float:
        """Return the price of one value, in the currency of the prices.

        With no price given it is in US dollars: what a Braket chip declares for a shot, and
        Braket's $0.30 for a task. If you give any price, the others are 0.

        Args:
            per_circuit: the price of a circuit.
            per_shot: the price of a shot.
            per_task: the price of each of :attr:`jobs`. On Braket, a program set is one task.
            per_second: the price of each of :attr:`qpu_seconds`, on IBM.
            gradient: whether to price the shifts of one gradient instead.
        """
        prices = {"per_circuit": per_circuit, "per_shot": per_shot, "per_task": per_task}
        return self._bill(gradient).cost(**prices, per_second=per_second)

    def __repr__(self) -> str:
        rows = self._rows()
        lines = [f"  {name:<{max(map(len, rows))}}  {text}" for name, text in rows.items()]
        return "\n".join([self._title, *lines])

    def _repr_html_(self) -> str:
        return html_table(self._title, list(self._rows().items()))

    @property
    def _title(self) -> str:
        layout = self._plan.scheme.layout
        return f"Experiment on {len(layout.wires)} wires: {self._purpose}, {layout.kind} layout"

    def _rows(self) -> dict[str, str]:
        def spread(values: list[int]) -> str:
            return f"{sum(values) / len(values):,.1f} on average, {max(values):,} at most"

        rows = {
            "circuits": f"{len(self.shots):,}",
            "shots": f"{sum(self.shots):,}",
            "two-qubit gates": spread(self.two_qubit_gates),
            "depth": spread(self.depths),
        }
        if controls := self._plan.controls:
            rows["controls"] = (
                f"{len(controls.shots):,} of the circuits, {controls.shots.sum():,} shots"
            )
        value, gradient, qubits, _, call = self._sending
        call = call or (value if value and (value.jobs < value.circuits or value.dollars) else None)
        sent = {"qubits": qubits and list(qubits), "a value": call, "a gradient": gradient}
        rows |= {name: str(row) for name, row in sent.items() if row}
        for name, (least, most) in self._errors.items():
            rows[f"error of {name}"] = " to ".join(dict.fromkeys([f"{least:.2g}", f"{most:.2g}"]))
        if self._plan.scheme.reason:
            rows["choice"] = self._plan.scheme.reason
        return rows

    @property
    def _purpose(self) -> str:
        return self._plan.scheme.description

    def to_qasm(
        self, version: int = 2, *, dialect: str = "standard", device: Any = None
    ) -> list[str]:
        """Return one OpenQASM program for each circuit. Qubit k is ``wires[k]``, read into bit k.

        Args:
            version: 2 or 3.
            dialect: ``"braket"`` uses the gate names of Braket's OpenQASM 3, and no include file.
            device: with that dialect, a Braket device or the names of its gates. The programs then
                hold no other gate. By default it is the QNode's, if that is a Braket device.
        """
        self._check_export()
        if isinstance(device, qml.devices.Device):
            device = backend_for(device).machine or device
        elif device is None and dialect == "braket":
            device = self._sending.machine
        options = len(self._wires), self._width, version, dialect, device
        writer = cache(lambda tape: QasmWriter(self._prepared(tape), *options))
        return [writer(circuit.preparation)(circuit.gates) for circuit in self._circuits]

    def from_counts(self, counts: Any, first_wire: str) -> Any:
        """Turn the results of the circuits into a shadow. Any number of shots may have been run.

        The circuits of :func:`plan_calibration` give a :class:`Calibration` instead.

        Args:
            counts: one entry for each circuit, in order; a result of Qiskit or Braket; the path of
                a JSON or CSV file; or a list of paths of JSON files, such as Braket's for each
                task. An entry is a dict from bit string, hex string or integer to count, a list
                of bit strings, a Qiskit ``BitArray``, probabilities with their shots, or an array
                with one row of bits for each shot. Keys may hold spaces, begin with ``0b`` or lack
                leading zeros, and counts may be text.
            first_wire: where the first wire's bit stands in a key or a row: ``"left"`` for Braket
                and PennyLane, ``"right"`` for Qiskit. A wrong guess would go unnoticed.
        """
        self._check_export()

        def write(gates: list[str]) -> list[str]:
            return self.to_qasm(3, dialect="braket", device=gates)

        bits = read_counts(counts, self.shots, self._width, first_wire, decode_result, write)
        return self._result(bits)

    def _result(self, bits: Sequence[ByteArray]) -> Any:
        record = replace(self._plan.read(bits, self._required), provenance=self._provenance)
        return Shadow(record, self.metadata, notes=self._notes)

    def save(self, path: storage.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the experiment atomically, with ``metadata`` added to what it has."""
        self._check_export()
        check_storable(steps := self._prepared(self._preparation))
        document = self._document(
            other_wires=list(map(storage.encode_label, self._wires[len(self._plan.wires) :])),
            preparation=steps,
            required=self._required,
            provenance=listed_facts(self._provenance),
            predicted_errors=self._errors,
            value=self._sending.value,
            gradient=self._sending.gradient,
            call=self._sending.call,
            qubits=self._sending.qubits,
            metadata=self._metadata | storage.plain_metadata(metadata),
        )
        storage.write(path, self._notes.add_to(document))

    def _document(self, **header: Any) -> storage.Document:
        return plan_document("experiment", self._plan, **header)

    @staticmethod
    def _read_wires(document: storage.Document, plan: Plan) -> tuple[Hashable, ...]:
        wires = (*plan.wires, *map(storage.decode_label, document.header["other_wires"]))
        fits = len(set(wires)) == len(wires) >= plan.width
        require(fits, "its wires do not fit its layout")
        return wires

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Experiment":
        plan, header = read_plan(document), document.header
        wires = cls._read_wires(document, plan)
        errors = {k: (float(a), float(b)) for k, (a, b) in header["predicted_errors"].items()}
        preparation = qml.tape.QuantumScript(from_gates(header["preparation"], wires))
        value, gradient, call = (Bill.read(header.get(k)) for k in ("value", "gradient", "call"))
        sending = Sending(
            value, gradient, list(map(int, header.get("qubits") or ())) or None, None, call
        )
        required = tuple(header.get("required", ()))
        fits = set(required) <= {0, 1} and plan.width + len(required) <= len(wires)
        require(fits, "its post-selection is malformed")
        found = cls(plan, wires, preparation, errors, dict(header["metadata"]), sending, required)
        found._notes = Notes.read(document, plan.wires)
        found._provenance = read_provenance(document)
        return found
