"""Qiskit circuits on fixed physical qubits, with each preparation and each setting transpiled once.

A preparation and a measurement are transpiled apart. So no gate of one cancels a gate of the other,
all circuits have the same preparation, and a calibration runs the very gates that it describes.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
import rustworkx
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import (
    CouplingMap,
    InstructionProperties,
    PassManager,
    Target,
    TranspilerError,
)
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.ibm_programs import Piece, Program, instructions_of
from pl_espovm._backends.qiskit_circuits import Step, qiskit_circuit
from pl_espovm._backends.tapes import is_barrier
from pl_espovm._circuits.chip import REMEDY, Chip, Instruction, described
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import brief, warn
from pl_espovm._inputs.dynamic import outcomes_of
from pl_espovm._inputs.wires import read_wires
from pl_espovm._schemes.plan import Circuit

_Pairs = set[tuple[int, int]]

_SILENT = (qml.GlobalPhase, qml.Identity, qml.Barrier)
_STANDARD_GATES = get_standard_gate_name_mapping()
_OF_THE_CHIP = ("target", "basis_gates", "coupling_map")
_OURS_TO_SET = (*_OF_THE_CHIP, "initial_layout", "layout_method", "output_name")


class _RoutingCost:
    """Collects the two-qubit gates that routing adds, to warn once of the worst circuits."""

    def __init__(self) -> None:
        self._worst: dict[str, tuple[int, int]] = {}

    def note(self, what: str, before: Any, after: Any) -> None:
        counts = after.num_nonlocal_gates(), before.num_nonlocal_gates()
        if counts[0] > counts[1]:
            self._worst[what] = max(counts, self._worst.get(what, counts))

    def warn(self, qubits: list[int], chip: Chip) -> None:
        found = [f"{what} from {few:,} to {many:,}" for what, (many, few) in self._worst.items()]
        if found:
            inside = (pair for pair in chip.gates if set(pair) <= set(qubits))
            broken = [pair for pair in inside if not chip.couples(*pair)]
            cause = f", of which the pairs {brief(broken)} are broken" if broken else ""
            warn(
                f"on the qubits {brief(qubits)}{cause}, routing takes the two-qubit gates of "
                f"{' and of '.join(found)}. Pass layout='line' and "
                "initial_layout=espovm.best_qubits(backend, n), and join neighbouring wires only.",
                UserWarning,
            )


class Compiler:
    """Qiskit's transpiler, with a device's back end and options."""

    def __init__(self, backend: Backend, options: dict[str, Any]) -> None:
        self._backend, self._options = backend, options
        self._machine = backend.device.compile_backend
        self._wires = read_wires(backend.device.wires)
        self._target = options.get("target") or self._machine.target
        gates, couplings = options.get("basis_gates"), options.get("coupling_map")
        if options.get("target") is None and (gates or couplings):
            names = gates or [n for n in self._target.operation_names if n in _STANDARD_GATES]
            couplings = CouplingMap(couplings) if couplings else self._machine.coupling_map
            size = couplings.size() if couplings else self._target.num_qubits
            self._target = Target.from_configuration([*{*names, "measure"}], size, couplings)
            for name, qubits in Chip.of(self._machine).broken:
                if name in self._target and qubits in self._target[name]:
                    broken = InstructionProperties(error=1.0)
                    self._target.update_instruction_properties(name, qubits, broken)
        self.chip = Chip.of(self._target)

    @property
    def has_control_flow(self) -> bool:
        return {"if_else", "reset"} <= {*self._target.operation_names}

    def folded(self, circuit: Any) -> Any:
        """Bring the angle of each ``rzz`` into [0, π/2], as a chip with fractional gates demands.

        This has to come last. Optimising and binding both make new angles.
        """
        has_rzz = not {"rzz", "global_phase", "if_else"}.isdisjoint(circuit.count_ops())
        if not (has_rzz and self.chip.gates and "rzz" in self._target):
            return circuit
        # Folding leaves global phases as gates, which a chip refuses.
        native = generate_translation_passmanager(None, [*self._target.operation_names])
        gates = (PassManager([FoldRzzAngle()]) + native).run(circuit)
        return circuit.copy_empty_like().compose(gates)  # This keeps the layout.

    def named_qubits(self) -> list[int] | None:
        """Return the qubits of the QNode's ``qubits=`` or of the device's ``initial_layout``."""
        asked, given = self._backend.asked_qubits, self._options.get("initial_layout")
        if given is None:
            return asked and self.chip.checked("qubits", asked)
        qubits, count = self.chip.checked("initial_layout", given), len(self._wires)
        if len(qubits) != count:
            raise ValueError(
                f"initial_layout has {len(qubits)} qubits, and the device has {count} wires. "
                "Give one qubit for each wire."
            )
        if asked not in (None, qubits):
            raise ValueError(
                f"qubits is {brief(asked)}, but the device's initial_layout is {brief(qubits)}. "
                "Leave one of them out."
            )
        return qubits

    def placement(self, ops: Iterable[Any], wires: Wires) -> list[int]:
        """Choose a qubit for each wire of a device whose first job has these gates."""
        count = len(self._wires)
        if not self.chip.gates and not self.chip.broken:
            return list(range(count))
        steps = [step for op in ops for step in self._steps_of(op, wires)]
        used = {*map(self._wires.index, (*wires, *(w for step in steps for w in step.wires)))}
        pairs = _pairs(steps, self._wires)
        if not self.chip.gates and self._all_work(used, range(count)):
            return list(range(count))
        if self.chip.gates and self._options.get("layout_method"):
            return self._transpilers_choice(pairs, used)
        qubits = self.chip.placement(count, used)
        if self._is_routed(pairs, qubits) and len(pairs) <= len(self.chip.gates):
            other = self._transpilers_choice(pairs, used)
            if self._all_work(used, other) and not self._is_routed(pairs, other):
                return other
        return qubits

    def _all_work(self, used: set[int], qubits: Sequence[int]) -> bool:
        return all(self.chip.works(qubits[wire]) for wire in used)

    def _transpilers_choice(self, pairs: _Pairs, used: set[int]) -> list[int]:
        """Let Qiskit place the wires. If it puts them on a fault, offer it only what works."""
        count = len(self._wires)
        qubits = self._layout(pairs, used, range(count), self._target)
        is_sound = self._all_work(used, qubits) and all(
            self.chip.couples(*pair) for pair in self.chip.couplings([qubits[w] for w in used])
        )
        if is_sound or self._options.get("layout_method") == "trivial":
            return qubits
        working = list(filter(self.chip.works, range(self._target.num_qubits)))
        couplings = {pair for pair in self.chip.gates if self.chip.couples(*pair)}
        try:
            places = self._layout(pairs, used, sorted(used), self._part(working, couplings))
        except TranspilerError:  # What works is too small for the circuit.
            return qubits
        return self.chip.around([working[place] for place in places], count, used)

    def _layout(
        self, pairs: _Pairs, used: set[int], wires: Sequence[int], target: Target
    ) -> list[int]:
        """Return Qiskit's qubits for ``wires``. It keeps their order if that needs no routing."""
        outline = QuantumCircuit(len(wires), 1)
        for pair in sorted(pairs):
            outline.cz(*map(wires.index, pair))
        outline.measure(sorted(map(wires.index, used)), [0] * len(used))
        options = {"layout_method": self._options.get("layout_method"), "optimization_level": 1}
        seed = self._options.get("seed_transpiler") or 0
        placed = transpile(outline, target=target, seed_transpiler=seed, **options)
        return placed.layout.initial_index_layout(filter_ancillas=True)

    def programs(self, circuits: Sequence[Circuit], qubits: list[int]) -> list[Program]:
        """Transpile for wires on ``qubits``, and warn of gates that are routed or broken."""
        place, routing = dict(zip(self._wires, qubits, strict=True)), _RoutingCost()
        if self._backend.plugin.noise_transforms():
            # A transform sees whole circuits, so no two of them need share a preparation.
            circuits = list(map(self._transformed, circuits))
        templates: dict[Hashable, Piece] = {}
        prepared: dict[Hashable, Piece] = {}
        settings: dict[Wires, dict[tuple[Any, ...], None]] = {}
        for tape, gates, wires, _ in circuits:
            settings.setdefault(wires, {})[tuple(gates)] = None
            if (id(tape), wires) not in prepared:
                steps, angles = self._preparation_steps(tape, wires)
                if (steps, wires) not in templates:
                    templates[steps, wires] = self._preparation(steps, wires, place, routing)
                prepared[id(tape), wires] = self._bound(templates[steps, wires], angles)
        measured: dict[Hashable, Piece] = {}
        for wires, lists in settings.items():
            pieces = self._measurements([*lists], wires, place, routing)
            measured |= {(own, wires): piece for own, piece in zip(lists, pieces, strict=True)}
        routing.warn(qubits, self.chip)
        self._warn_of_broken([*templates.values(), *measured.values()])
        width = self._target.num_qubits if self.chip.gates else max(qubits) + 1
        return [
            Program(prepared[id(tape), wires], measured[tuple(gates), wires], width)
            for tape, gates, wires, _ in circuits
        ]

    def _warn_of_broken(self, pieces: Iterable[Piece]) -> None:
        found: set[Instruction] = set()
        for piece in pieces:
            if broken := self.chip.broken_among(piece.qubits):
                found |= broken.intersection(instructions_of(piece.circuit, piece.qubits))
        if found:
            warn(
                f"the circuits use {described(found)}, which the chip reports as broken, so the "
                f"results may be mostly noise. {REMEDY}",
                UserWarning,
            )

    @contextmanager
    def _faults_explained(self, qubits: list[int]) -> Iterator[None]:
        """Name the chip's fault if that is why a circuit on ``qubits`` cannot be transpiled."""
        try:
            yield
        except (TranspilerError, rustworkx.InvalidMapping) as error:
            if broken := self.chip.broken_among(qubits):
                cause = f"the chip reports {described(broken)} as broken or not operational"
            elif not self.chip.connects(qubits):
                cause = "no operational gates connect them"
            else:
                raise
            raise ValueError(
                f"the circuit cannot run on the qubits {brief(qubits)}: {cause}. {REMEDY}"
            ) from error

    def _transformed(self, circuit: Circuit) -> Circuit:
        ops = self._backend.plugin.lowered(self._backend.all_operations(circuit), circuit.wires)
        barriers = [0, *(k for k, op in enumerate(ops) if isinstance(op, qml.Barrier))]
        later = sum(gate.name == "barrier" for gate in circuit.gates)
        join = barriers[max(len(barriers) - 1 - later, 0)]
        preparation = qml.tape.QuantumScript(ops[:join], trainable_params=[])
        gates = [
            Gate(step.name, tuple(map(circuit.wires.index, step.wires)), step.parameters)
            for step in self._steps(ops[join:])
        ]
        return circuit._replace(preparation=preparation, gates=gates)

    def _steps(self, ops: Sequence[Any]) -> list[Step]:
        return [Step(op.name, tuple(op.wires), _hashable(op.data)) for op in ops if _acts(op)]

    def _steps_of(self, op: Any, wires: Wires) -> list[Step]:
        """Return one operation of a preparation in gates that Qiskit knows."""
        if isinstance(op, qml.ops.MidMeasure):
            measure = Step("measure", tuple(op.wires), (op.meas_uid,))
            return [measure, Step("reset", tuple(op.wires), ())] if op.reset else [measure]
        if isinstance(op, qml.ops.Conditional):
            steps = self._steps_of(op.base, wires)
            return [step._replace(outcomes=outcomes_of(op)) for step in steps]
        known = op.name in QISKIT_OPERATION_MAP
        return self._steps([op] if known else self._backend.plugin.lowered([op], wires))

    def _preparation_steps(self, tape: Any, wires: Wires) -> tuple[tuple[Step, ...], list[float]]:
        """Return the gates and their trainable angles apart, so that shifts share one template."""
        trainable, steps, start = {*tape.trainable_params}, [], 0
        angles: list[float] = []
        for op in tape.operations:
            is_open = not trainable.isdisjoint(range(start, start := start + len(op.data)))
            for step in self._steps_of(op, wires):
                if is_open and all(isinstance(value, float) for value in step.parameters):
                    angles += step.parameters
                    step = step._replace(parameters=(None,) * len(step.parameters))
                steps.append(step)
        return tuple(steps), angles

    def _preparation(
        self, steps: Sequence[Step], wires: Wires, place: dict[Any, int], routing: _RoutingCost
    ) -> Piece:
        used = [*dict.fromkeys([*wires, *(wire for step in steps for wire in step.wires)])]
        self.chip.check_alive(place[wire] for wire in wires)
        qubits = self.chip.joined([place[wire] for wire in used])
        circuit = qiskit_circuit(steps, used, len(qubits))
        target = self._part(qubits, self.chip.couplings(qubits))
        with self._faults_explained(qubits):
            (compiled,) = self._transpiled([circuit], target)
            compiled.compose(self._swaps_back(compiled, len(used), target), inplace=True)
        if self._is_routed(_pairs(steps, used), qubits):
            level = self._options.get("optimization_level")
            gates = ["u", "cz", "if_else", "reset"]
            unrouted = transpile(circuit, basis_gates=gates, optimization_level=level)
            routing.note("the preparation", unrouted, compiled)
        return Piece(compiled, qubits)

    def _bound(self, template: Piece, angles: Sequence[float]) -> Piece:
        circuit = template.circuit
        values = {parameter: angles[parameter.index] for parameter in circuit.parameters}
        bound = circuit.assign_parameters(values) if values else circuit
        return Piece(self.folded(bound), template.qubits)

    def _swaps_back(self, compiled: Any, count: int, target: Target) -> Any:
        """Return the swaps that put the first ``count`` wires back on their own qubits."""
        swaps = QuantumCircuit(target.num_qubits)
        ends = compiled.layout.final_index_layout()[:count] if compiled.layout else range(count)
        if list(ends) == list(range(count)):
            return swaps
        graph, pairs = rustworkx.PyGraph(), combinations(range(target.num_qubits), 2)
        graph.add_nodes_from(range(target.num_qubits))
        coupled = {frozenset(qubits) for qubits in target.qargs or () if qubits}
        graph.add_edges_from_no_data(
            [pair for pair in pairs if not self.chip.gates or frozenset(pair) in coupled]
        )
        for a, b in rustworkx.graph_token_swapper(
            graph, {e: k for k, e in enumerate(ends)}, seed=0
        ):
            swaps.swap(a, b)
        return self._transpiled([swaps], target, optimization_level=1)[0]

    def _measurements(
        self, settings: Sequence[Any], wires: Wires, place: dict[Any, int], routing: _RoutingCost
    ) -> list[Piece]:
        qubits, circuits = self.chip.joined([place[wire] for wire in wires]), []
        for gates in settings:
            circuit = qiskit_circuit(gates, wires, len(qubits))
            circuit.add_register(ClassicalRegister(len(wires), "c"))
            circuit.measure(range(len(wires)), range(len(wires)))
            circuits.append(circuit)
        # Higher levels merge two-qubit gates, and a model of noise counts them one by one.
        level = 0 if self._options.get("optimization_level") == 0 else 1
        target = self._part(qubits, self.chip.couplings(qubits))
        with self._faults_explained(qubits):
            compiled = self._transpiled(
                circuits, target, optimization_level=level, qubits_initially_zero=False
            )
        for before, after in zip(circuits, compiled, strict=True):
            routing.note("a measurement", before, after)
        return [Piece(self.folded(circuit), qubits) for circuit in compiled]

    def _transpiled(self, circuits: list[Any], target: Target, **ours: Any) -> list[Any]:
        options = {name: value for name, value in self._options.items() if name not in _OURS_TO_SET}
        layout = list(range(circuits[0].num_qubits)) if target.build_coupling_map() else None
        options = {"seed_transpiler": 0, "num_processes": 1} | options | ours
        return transpile(circuits, self._machine, target=target, initial_layout=layout, **options)

    def _part(self, qubits: Sequence[int], couplings: _Pairs) -> Target:
        """Return the target of some qubits and couplings alone, so that routing keeps to them."""
        target, chip, index = self._target, self.chip, {q: k for k, q in enumerate(qubits)}

        def is_kept(name: str, where: tuple[int, ...]) -> bool:
            if len(where) == 2 and not chip.couples(*where):
                return (min(where), max(where)) in couplings
            return len(where) == 1 or (name, where) not in chip.broken

        timing = vars(target.timing_constraints())
        part = Target(num_qubits=len(qubits), dt=target.dt, **timing)
        for name, properties in target.items():
            operation = target.operation_from_name(name)
            if None in properties:
                part.add_instruction(operation, name=name)
            elif kept := {
                tuple(index[qubit] for qubit in where): value
                for where, value in properties.items()
                if index.keys() >= set(where) and is_kept(name, where)
            }:
                part.add_instruction(operation, kept, name)
        return part

    def _is_routed(self, pairs: _Pairs, qubits: Sequence[int]) -> bool:
        return not all(self.chip.couples(qubits[a], qubits[b]) for a, b in pairs)


def _pairs(steps: Sequence[Step], wires: Sequence[Hashable]) -> _Pairs:
    """Return the places in ``wires`` of all pairs that a gate joins."""
    joined = (sorted(map(wires.index, step.wires)) for step in steps if step.name != "Barrier")
    return {pair for places in joined for pair in combinations(places, 2)}


def _acts(op: Any) -> bool:
    silent = isinstance(op.base if isinstance(op, qml.ops.Adjoint) else op, _SILENT)
    return is_barrier(op) or not silent


def _hashable(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_hashable, value))
    array = np.asarray(value)
    return _hashable(array.tolist()) if array.ndim else array.item() + 0.0
