"""Planning a run, and reading its counts when they come back."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import pennylane as qml

from pl_espovm import targets
from pl_espovm._backends.tapes import Register, without_gradients
from pl_espovm._circuits.gates import Gate, depth
from pl_espovm._core.errors import is_real
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.gates import check_storable, from_gates, to_gates
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._io import storage
from pl_espovm._io.counts import read_counts
from pl_espovm._io.documents import plan_document, read_plan
from pl_espovm._io.qasm import QasmWriter
from pl_espovm._pennylane.grouping import Group, group_measurements
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.qnode import ShadowQNode, with_shadows
from pl_espovm._results.shadow import Shadow
from pl_espovm._schemes.options import child
from pl_espovm._schemes.plan import Circuit, Plan
from pl_espovm._schemes.shots import Size


def plan(qnode: Any) -> Callable[..., "Experiment"]:
    """Return a function that takes the QNode's arguments, runs nothing, and gives an Experiment.

    The circuits are those that the QNode would send to hardware, with new settings on each call.

    >>> @espovm.with_shadows(layout="line", seed=1)
    ... @qml.qnode(qml.device("default.qubit", wires=3), shots=10_000)
    ... def collect(angle):
    ...     qml.RY(angle, 0)
    ...     return espovm.shadow()
    >>> sum(espovm.plan(collect)(0.3).shots)
    10000
    """
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"plan was given {qnode!r:.80}. Pass a QNode, and then its arguments.")
    decorated = qnode if isinstance(qnode, ShadowQNode) else with_shadows(qnode)
    memory, device_wires = decorated.device.memory, decorated.device.wires

    def planned(*args: Any, **kwargs: Any) -> Experiment:
        before, noise, final = decorated.split_transforms()
        tapes, _ = qml.CompilePipeline(before)([decorated.construct(args, kwargs)])
        if noise or final or memory.options.simulate_noise is not None:
            raise ValueError(
                "the QNode simulates noise in its measurement or returns a gradient, and exported "
                "circuits do neither. Plan the QNode without that option or transform."
            )
        _check_single_run(tapes)
        check_finite(tapes[0].operations)
        group, *others = group_measurements(tapes[0], device_wires, memory.options)
        if others:
            raise ValueError(
                f"the measurements need {1 + len(others)} sets of settings, and an experiment has "
                "one. Plan them apart, or return espovm.shadow() and ask it later."
            )
        tape = without_gradients(tapes[0])
        register = Register.of(group.scheme, tape.op_wires, device_wires)
        sizes = group.allocate(tape.shots.total_shots, fast_path=False)
        drawn = Plan.draw(group.scheme, sizes, child(memory.rng))
        wires = tuple(dict.fromkeys([*register.wires, *tape.op_wires]))
        return Experiment(drawn, wires, tape.operations, _predicted_errors(group, sizes), {})

    return planned


def _check_single_run(tapes: Sequence[Any]) -> None:
    tape = tapes[0]
    if len(tapes) > 1 or tape.batch_size is not None or tape.shots.num_copies != 1:
        raise ValueError(
            "an experiment is one state with one number of shots. Give the QNode an integer for "
            "shots=, and plan each set of parameters apart."
        )
    for measurement in tape.measurements:
        if not isinstance(measurement, ShadowMeasurement):
            raise ValueError(f"the QNode returns {measurement}. Plan only espovm measurements.")


def _predicted_errors(group: Group, sizes: Sequence[Size]) -> dict[str, tuple[float, float]]:
    errors, scheme, shots = {}, group.scheme, sum(size.num_shots for size in sizes)
    for place, request in group.requests.items():
        # A later fidelity is hardest for a spread-out target, such as |+…+⟩.
        estimator = group.estimators.get(place) or Estimator(
            targets.graph([], range(len(group.wires))), scheme, group.options.runner
        )
        least = math.sqrt(scheme.variance(estimator.quantity, estimator.rates) / shots)
        most = math.hypot(
            *(
                score.noisy_spread
                / math.sqrt((size.num_settings if score.stratum.varies else size.num_shots) or 1)
                for score, size in zip(estimator.scores, sizes, strict=True)
            )
        )
        name = "a later fidelity" if request.name == "shadow" else request.name
        errors[name if len(group.requests) == 1 else f"{name} {place}"] = least, max(least, most)
    return errors


class Experiment:
    """Circuits that are yet to be run, from :func:`plan` or :func:`load`. Print it for a summary.

    >>> results = qml.execute(ghz_experiment.tapes, qml.device("default.qubit"), cache=False)
    >>> ghz_experiment.from_counts(results, first_wire="left").num_shots
    400
    """

    def __init__(
        self,
        plan: Plan,
        wires: tuple[Hashable, ...],
        preparation: Sequence[Any],
        errors: dict[str, tuple[float, float]],
        metadata: dict[str, Any],
    ) -> None:
        self._plan, self._wires, self._preparation = plan, wires, preparation
        self._errors, self._metadata = errors, metadata

    @cached_property
    def _steps(self) -> list[Gate]:
        index = {wire: k for k, wire in enumerate(self._wires)}
        return list(to_gates(self._preparation, index))

    @cached_property
    def _circuits(self) -> list[Circuit]:
        return self._plan.circuits()

    def _measurements(self) -> Iterator[list[Gate]]:
        return (list(circuit.gates) for circuit in self._circuits)

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The wire of each exported qubit: the measured ones, any ancillas, then the rest."""
        return self._wires

    @property
    def tapes(self) -> list[Any]:
        """One tape for each circuit: the preparation, a setting's gates and ``qml.counts``."""
        register = Register(self._wires[: self._plan.width])
        return [register.tape(self._preparation, circuit) for circuit in self._circuits]

    @property
    def shots(self) -> list[int]:
        """The shots of each circuit. A circuit in the computational basis comes last."""
        return [shots for _, shots in self._circuits]

    @property
    def two_qubit_gates(self) -> list[int]:
        """The two-qubit gates of each circuit, the preparation's included, before any routing."""
        prepared = sum(gate.name in ("cz", "cx") for gate in self._steps)
        return [prepared + sum(len(s.qubits) == 2 for s in steps) for steps in self._measurements()]

    @property
    def depths(self) -> list[int]:
        """The layers of gates in each circuit, the preparation's included, before any routing."""
        return [depth(self._steps + s, len(self._wires)) for s in self._measurements()]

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

    def cost(self, *, per_circuit: float = 0.0, per_shot: float = 0.0) -> float:
        """Return the price of the run, in the currency of the two prices."""
        for name, price in (("per_circuit", per_circuit), ("per_shot", per_shot)):
            if not is_real(price) or not 0 <= price < math.inf:
                raise ValueError(f"{name} is {price!r}. Pass a price of 0 or more.")
        return per_circuit * len(self.shots) + per_shot * sum(self.shots)

    def __repr__(self) -> str:
        scheme = self._plan.scheme

        def spread(values: list[int]) -> str:
            return f"{sum(values) / len(values):,.1f} on average, {max(values):,} at most"

        rows = {
            "circuits": f"{len(self.shots):,}",
            "shots": f"{sum(self.shots):,}",
            "two-qubit gates": spread(self.two_qubit_gates),
            "depth": spread(self.depths),
        }
        for name, (least, most) in self._errors.items():
            rows[f"error of {name}"] = " to ".join(dict.fromkeys([f"{least:.2g}", f"{most:.2g}"]))
        title = f"{scheme.description}, {scheme.layout.kind} layout"
        lines = [f"  {name:<{max(map(len, rows))}}  {text}" for name, text in rows.items()]
        return "\n".join([f"Experiment on {len(scheme.wires)} wires: {title}", *lines])

    def to_qasm(
        self, version: int = 2, *, dialect: str = "standard", device: Any = None
    ) -> list[str]:
        """Return one OpenQASM program for each circuit. Qubit k is ``wires[k]``, read into bit k.

        Args:
            version: 2 or 3.
            dialect: ``"braket"`` uses the gate names of Braket's OpenQASM 3, and no include file.
            device: with that dialect, a Braket device or the names of its gates. The programs then
                hold no other gate.
        """
        sizes = len(self._wires), self._plan.width
        return list(
            map(QasmWriter(self._steps, *sizes, version, dialect, device), self._measurements())
        )

    def from_counts(self, counts: Any, first_wire: str) -> Shadow:
        """Turn the results of the circuits into a shadow. Any number of shots may have been run.

        Args:
            counts: one entry for each circuit, in order, or the path of a JSON file of that. An
                entry is a dict from bit string, hex string or integer to count, a list of bit
                strings, a Qiskit ``BitArray``, or an array with one row of bits for each shot.
            first_wire: where the first wire's bit stands in a key or a row: ``"left"`` for Braket
                and PennyLane, ``"right"`` for Qiskit. A wrong guess would go unnoticed.
        """
        bits = read_counts(counts, len(self._circuits), self._plan.width, first_wire)
        return Shadow(self._plan.read(bits), self.metadata)

    def save(self, path: storage.PathLike, *, metadata: Mapping[str, Any] | None = None) -> None:
        """Write the experiment atomically, with ``metadata`` added to what it has."""
        check_storable(self._steps)
        document = plan_document(
            "experiment",
            self._plan,
            other_wires=list(map(storage.encode_label, self._wires[len(self._plan.wires) :])),
            preparation=self._steps,
            predicted_errors=self._errors,
            metadata=self._metadata | storage.plain_metadata(metadata),
        )
        storage.write(path, document)

    @classmethod
    def _from_document(cls, document: storage.Document) -> "Experiment":
        plan, header = read_plan(document), document.header
        wires = (*plan.wires, *map(storage.decode_label, header["other_wires"]))
        fits = len(set(wires)) == len(wires) >= plan.width
        storage.require(fits, "its wires do not fit its layout")
        errors = {k: (float(a), float(b)) for k, (a, b) in header["predicted_errors"].items()}
        preparation = from_gates(header["preparation"], wires)
        return cls(plan, wires, preparation, errors, dict(header["metadata"]))
