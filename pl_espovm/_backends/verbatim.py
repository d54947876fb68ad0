"""Circuits in a Braket chip's native gates on fixed qubits, which the service runs as they are.

A preparation and a measurement are compiled apart, each once. So no gate of one merges with a gate
of the other, and controls and calibrations run the very gates that they describe.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._backends.plugin import Plugin
from pl_espovm._backends.routing import place_for, routed, swaps_back
from pl_espovm._backends.tapes import between_barriers, is_barrier, operations
from pl_espovm._circuits.chip import REMEDY, Chip, Pair, described
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._circuits.pulses import ChipStep, NativeGates, cnot
from pl_espovm._core.errors import brief, warn
from pl_espovm._schemes.plan import Circuit

_SILENT = (qml.GlobalPhase, qml.Identity, qml.Barrier, qml.Snapshot, qml.WireCut)


class Compiled(NamedTuple):
    """A circuit's :meth:`NativeGates.merged` gates, and the qubit on which each wire is read."""

    preparation: list[Gate]
    measurement: list[Gate]
    read: list[int]


class VerbatimCompiler:
    """Compiles the circuits of one run. Until they are placed, a wire goes by its position.

    Args:
        plugin: the user's device.
        chip: its couplings and errors.
        native: its native gates.
        circuits: all circuits of the run.
        merges: whether single-qubit gates of a preparation may be merged with each other.
    """

    def __init__(
        self,
        plugin: Plugin,
        chip: Chip,
        native: NativeGates,
        circuits: Sequence[Circuit],
        merges: bool,
    ) -> None:
        self._plugin, self._chip, self._native, self._merges = plugin, chip, native, merges
        self._index = {wire: k for k, wire in enumerate(plugin.wires or ())}
        self._lowered: dict[Hashable, list[ChipStep]] = {}
        self._preparations: dict[tuple[int, Wires], list[ChipStep]] = {}
        self._measurements: dict[tuple[tuple[Gate, ...], Wires], list[ChipStep]] = {}
        self._routing: dict[str, tuple[int, int]] = {}
        """The most two-qubit gates that routing has left in each part, and how many it had."""
        if plugin.noise_transforms():
            circuits = list(map(self._transformed, circuits))
        self._circuits = circuits
        for tape, gates, wires, _ in circuits:
            if (id(tape), wires) not in self._preparations:
                self._preparations[id(tape), wires] = list(self._preparation(tape, wires))
            if (key := (tuple(gates), wires)) not in self._measurements:
                self._measurements[key] = [s for g in gates for s in self._gate_steps(g, wires)]
        parts = [*self._preparations.values(), *self._measurements.values()]
        self._pairs = {pair for steps in parts for pair in _pairs(steps)}
        self._used = sorted({wire for steps in parts for step in steps for wire in step.qubits})

    def _transformed(self, circuit: Circuit) -> Circuit:
        """A transform sees whole circuits, so all of this one becomes its preparation."""
        tape, gates, wires, _ = circuit
        whole, lowered = [*tape.operations, qml.Barrier(wires)], []
        for gate in gates:
            whole += [qml.Barrier(wires)] if gate.name == "barrier" else operations(gate, wires)
        for ops, barrier in between_barriers(whole):
            lowered += [*self._plugin.lowered(ops, wires), *barrier]
        return circuit._replace(preparation=qml.tape.QuantumScript(lowered, [], None, []), gates=[])

    def _preparation(self, tape: Any, wires: Wires) -> Iterator[ChipStep]:
        trained = {tape.par_info[k]["op_idx"] for k in tape.trainable_params}
        used = tuple(dict.fromkeys(self._positions([*wires, *tape.op_wires])))
        for k, op in enumerate(tape.operations):
            if is_barrier(op):
                yield ChipStep("barrier", self._positions(op.wires) or used)
                continue
            # Shifts share all but one of their operations.
            if (key := (id(op), k in trained)) not in self._lowered:
                self._lowered[key] = list(self._steps(op, k in trained))
            yield from self._lowered[key]
            if not self._merges and op.wires:
                yield ChipStep("fence", self._positions(op.wires))
        yield ChipStep("barrier", used)

    def _gate_steps(self, gate: Gate, wires: Wires) -> list[ChipStep]:
        if gate.name == "barrier":
            return [ChipStep("barrier", self._positions(wires))]
        if (gate, wires) not in self._lowered:
            ops = operations(gate, wires)
            self._lowered[gate, wires] = [step for op in ops for step in self._steps(op, False)]
        return self._lowered[gate, wires]

    def _positions(self, wires: Iterable[Hashable]) -> tuple[int, ...]:
        return tuple(self._index[wire] for wire in wires)

    def _steps(self, op: Any, is_trained: bool) -> Iterator[ChipStep]:
        """Yield an operation as single-qubit gates and CZs, by PennyLane's decompositions."""
        qubits = self._positions(op.wires)
        if is_barrier(op) and qubits:
            yield ChipStep("barrier", qubits)
        elif isinstance(op, _SILENT) or not qubits:
            return
        elif len(qubits) == 1 and op.has_matrix:
            matrix = np.asarray(op.matrix(), complex)
            yield ChipStep("turn", qubits, matrix, is_trained and bool(op.data))
        elif op.name in ("CZ", "CNOT"):
            yield from [ChipStep("cz", qubits)] if op.name == "CZ" else cnot(*qubits)
        elif op.has_decomposition:
            for part in op.decomposition():
                yield from self._steps(part, is_trained)
        elif op.has_matrix and not isinstance(op, qml.QubitUnitary):
            yield from self._steps(qml.QubitUnitary(op.matrix(), op.wires), is_trained)
        else:
            raise qml.exceptions.DeviceError(
                f"the circuit holds {brief(op)}, which has neither a matrix nor a decomposition, "
                "so a chip cannot run it. Write it with unitary gates."
            )

    def placement(self, keeps_numbers: bool) -> list[int]:
        """Choose a qubit for each of the device's wires. It is a path, if the gates fit one.

        With ``keeps_numbers`` the k-th wire is qubit k, if the chip has such qubits and pairs.
        """
        chip, count, used = self._chip, len(self._index), self._used
        if keeps_numbers and chip.dead.isdisjoint(used) and self._pairs <= chip.gates.keys():
            return list(range(count))
        qubits = chip.placement(count, used)
        if all(chip.couples(qubits[a], qubits[b]) for a, b in self._pairs):
            return qubits
        other = place_for(chip, used, self._pairs)
        return chip.around(other or chip.path(len(used)), count, used)

    def compiled(self, qubits: Sequence[int]) -> list[Compiled]:
        """Compile for wires on ``qubits``, and warn of gates that are routed or broken."""
        self._chip.check_alive(qubits[wire] for wire in self._used)
        preparations = {
            key: self._part("the preparation", steps, key[1], qubits, goes_back=True)[0]
            for key, steps in self._preparations.items()
        }
        measurements = {
            key: self._part("a measurement", steps, key[1], qubits, goes_back=False)
            for key, steps in self._measurements.items()
        }
        self._warn([*preparations.values(), *(gates for gates, _ in measurements.values())], qubits)
        return [
            Compiled(preparations[id(tape), wires], *measurements[tuple(gates), wires])
            for tape, gates, wires, _ in self._circuits
        ]

    def _part(
        self, what: str, steps: list[ChipStep], wires: Wires, qubits: Sequence[int], goes_back: bool
    ) -> tuple[list[Gate], list[int]]:
        """Return the gates of a preparation or a measurement, and where it leaves ``wires``."""
        read = [qubits[wire] for wire in self._positions(wires)]
        steps = [step._replace(qubits=tuple(qubits[w] for w in step.qubits)) for step in steps]
        pairs = _pairs(steps)
        if all(self._chip.couples(*pair) for pair in pairs):
            return self._native.merged(steps), read
        used = sorted({*read, *(qubit for step in steps for qubit in step.qubits)})
        region = self._chip.joined(used)
        if not self._chip.connects(region):
            raise ValueError(f"no gates of the chip connect the qubits {brief(used)}. {REMEDY}")
        couplings = self._chip.couplings(region)
        if couplings.issuperset(pairs):
            return self._native.merged(steps), read
        steps, ends = routed(steps, region, couplings)
        if goes_back:
            # The closing barrier must follow the swaps too.
            back = swaps_back({qubit: ends[qubit] for qubit in used}, region, couplings)
            steps += [*back, ChipStep("barrier", tuple(region))]
        counts = len(_pairs(steps)), len(pairs)
        self._routing[what] = max(counts, self._routing.get(what, counts))
        return self._native.merged(steps), [ends[qubit] for qubit in read]

    def _warn(self, parts: Sequence[list[Gate]], qubits: Sequence[int]) -> None:
        chip, used = self._chip, [qubits[wire] for wire in self._used]
        if found := [f"{k} from {few:,} to {many:,}" for k, (many, few) in self._routing.items()]:
            bias = " Mitigation does not know of the swaps." * ("a measurement" in self._routing)
            warn(
                f"on the qubits {brief(used)}, routing takes the two-qubit gates of "
                f"{' and of '.join(found)}.{bias} Pass layout='line' and "
                "qubits=espovm.best_qubits(backend, n), and join neighbouring wires only.",
                UserWarning,
            )
        touched = {(qubit,) for qubit in used} | {
            tuple(sorted(gate.qubits))
            for gates in parts
            for gate in gates
            if gate.name != "barrier"
        }
        if broken := [(name, own) for name, own in chip.broken if own in touched]:
            warn(
                f"the circuits use {described(broken)}, which the chip reports as broken, so the "
                f"results may be mostly noise. {REMEDY}",
                UserWarning,
            )


def _pairs(steps: Iterable[ChipStep]) -> list[Pair]:
    """Return the qubits of each CZ, lower one first."""
    return [(min(step.qubits), max(step.qubits)) for step in steps if step.name == "cz"]
