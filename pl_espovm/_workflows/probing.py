"""Calibrating a device: at once, or by circuits that are run elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._backends.tapes import counts_tape, register_for
from pl_espovm._circuits import layout_on
from pl_espovm._circuits.chip import read_qubits
from pl_espovm._circuits.noise import Wires
from pl_espovm._core import errors
from pl_espovm._core.errors import brief
from pl_espovm._core.saved import require
from pl_espovm._estimation.fitted_noise import NoiseFit
from pl_espovm._inputs.layouts import read_layout
from pl_espovm._inputs.wires import read_device_wires, read_register, read_wires
from pl_espovm._io import storage
from pl_espovm._io.documents import plan_document, read_plan
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._runs.checkpoint import Checkpoint
from pl_espovm._runs.describe import chip_of
from pl_espovm._runs.run import qubits_of, run
from pl_espovm._schemes.controls import LEAST_CONTROLS, Controls
from pl_espovm._schemes.options import Options, Seed, generator, seed_name
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.probes import MOST_PROBED_WIRES, probed_scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._workflows.calibration import REJECTED_BELOW, Calibration
from pl_espovm._workflows.calibration_v2 import OldProbes
from pl_espovm._workflows.experiment import Experiment

_LEAST_SHOTS_EACH = 20
_MOST_BITS = 1 << 31


def calibrate(
    device: Any,
    wires: Any = None,
    shots: int = 100_000,
    *,
    layout: Any = "all-to-all",
    ensemble: str = "auto",
    circuits: int = 200,
    seed: Seed = None,
    checkpoint: storage.PathLike | None = None,
    progress: bool | None = None,
    qubits: Any = None,
) -> Calibration:
    """Fit the noise of a device's measurement circuits once, for many runs.

    It runs the controls that ``mitigate=True`` puts in each job. Each wire gets a rate of wrong
    starts and two readout errors, neighbours a rate of crosstalk, and each pair of wires one for
    its gate. A warning says so if the model does not fit.

    Args:
        device: a PennyLane device that takes shots.
        wires: the wires that will be measured, in that order. By default they are the device's.
        shots: the most to spend, over all circuits.
        layout: the layout that will be used.
        ensemble: the ensemble that will be used. ``"tailored"`` runs that one's short circuits,
            and equatorial settings are then chosen only where no others serve.
        circuits: how many circuits to run. A little over half probe the two-qubit gates.
        seed: fixes the circuits.
        checkpoint: a folder that keeps each job's id and result, to resume from.
        progress: whether to show a bar. By default one appears on long runs.
        qubits: the physical qubit of each of the device's wires. By default they are those of the
            device's first run, as for :func:`with_shadows`.

    >>> clean = qml.device("default.clifford", wires=2, seed=1)
    >>> noisy = qml.noise.insert(clean, qml.BitFlip, 0.05, position="end")
    >>> calibration = espovm.calibrate(noisy, shots=40_000, circuits=40, seed=1)
    >>> round(sum(calibration.readout[0]), 1)
    0.1
    """
    if not isinstance(device, qml.devices.Device):
        raise TypeError(f"device is {brief(device)}. Pass what qml.device gave.")
    backend = backend_for(device, qubits=read_qubits(qubits))
    rng, known = generator(seed), read_device_wires(device.wires)
    runs = Checkpoint(checkpoint, seed_name(seed, rng), lasts=False)
    labels = _labels(wires, known)
    backend.plugin.check_width([counts_tape((), labels, 1)])
    drawn, register = _draw(labels, known, shots, layout, ensemble, circuits, rng)
    backend.check_shots(drawn.wires)
    backend.limits.check(drawn.shots, "Use more shots, or fewer circuits.")
    nothing = [qml.tape.QuantumScript()]

    def definition() -> list[Any]:
        device = backend.fingerprint(nothing, register)
        return ["calibration", device, register, drawn.scheme, drawn.shots]

    with runs.attempt([]):
        journal = runs.open(definition)
        kept = journal.keep([drawn], lambda plan: _document("checkpoint", plan), _read_controls)
        ((found,),) = run(kept, [nothing], backend, journal, rng, progress)
        chip = chip_of(backend) or backend.plugin.root.name
        return _fitted(found, {}, qubits_of(backend, drawn.wires), chip)


def plan_calibration(
    wires: Any,
    shots: int = 100_000,
    *,
    circuits: int = 200,
    layout: Any = "all-to-all",
    ensemble: str = "auto",
    seed: Seed = None,
) -> Experiment:
    """Return the circuits of :func:`calibrate`, to be run elsewhere.

    The :class:`Experiment` is exported, saved and loaded as any other, and its ``from_counts``
    gives a :class:`Calibration`. Run it on the qubits of the experiment that it is to mitigate, and
    let no compiler merge its two-qubit gates: in Qiskit, use ``optimization_level=1``.

    Args:
        wires: the wires that will be measured, in that order, or how many there are.
        shots: the most to spend, over all circuits.
        circuits: how many circuits to run.
        layout: the layout that will be used.
        ensemble: as for :func:`calibrate`.
        seed: fixes the circuits.

    >>> experiment = espovm.plan_calibration(["a", "b"], shots=4000, circuits=40, layout="line")
    >>> counts = qml.execute(experiment.tapes, qml.device("default.qubit"), cache=False)
    >>> experiment.from_counts(counts, first_wire="left").wires
    ('a', 'b')
    """
    probes, register = _draw(
        read_register(wires), None, shots, layout, ensemble, circuits, generator(seed)
    )
    return CalibrationExperiment(probes, register, {})


def _labels(wires: Any, device_wires: Wires | None) -> Wires:
    labels = device_wires if wires is None else read_wires(wires)
    if labels is None:
        raise ValueError("the device has no wires of its own. Pass wires= to calibrate.")
    if device_wires is not None and (missing := [w for w in labels if w not in device_wires]):
        raise ValueError(
            f"the wires {brief(missing)} are not on the device. Use the labels that it has."
        )
    return labels


def _draw(
    wires: Wires,
    device_wires: Wires | None,
    shots: int,
    layout: Any,
    ensemble: str,
    circuits: int,
    rng: np.random.Generator,
) -> tuple[Plan, Wires]:
    """Check the options, and return the circuits with the wires that they read."""
    options = Options(ensemble=ensemble, layout=read_layout(layout))
    errors.check_size("the calibration", len(wires), MOST_PROBED_WIRES, "wires", "Calibrate fewer.")
    circuits = errors.checked_integer("circuits", circuits, 2 * LEAST_CONTROLS)
    errors.check_circuit_count(circuits)
    each = errors.checked_integer("shots", shots, _LEAST_SHOTS_EACH * circuits) // circuits
    scheme = probed_scheme(replace(layout_on(wires, options.layout), twirled=True), options.tailors)
    scheme.strata[0].check(scheme.layout)
    register = register_for(scheme, (), device_wires)
    bits = shots * len(register)
    errors.check_size("the calibration", bits, _MOST_BITS, "bits", "Use fewer shots.")
    no_data = Plan.draw(scheme, [Size(0, 1)] * len(scheme.strata), rng)
    return replace(no_data, controls=Controls.draw(scheme, [each] * circuits, (), rng)), register


def _document(kind: str, plan: Plan, **header: Any) -> storage.Document:
    if isinstance(plan, OldProbes):
        return plan.document(kind, **header)
    return plan_document(kind, plan, **header)


def _read_controls(document: storage.Document) -> Plan:
    plan = OldProbes.from_document(document) if document.version < 3 else read_plan(document)
    require(document.version < 3 or plan.controls, "its circuits are no calibration's")
    return plan


def _fitted(
    found: Record | NoiseFit,
    metadata: dict[str, Any],
    qubits: tuple[int, ...] | None = None,
    chip: str | None = None,
) -> Calibration:
    fit = found if isinstance(found, NoiseFit) else NoiseFit.of(found.controls, None)
    calibration = Calibration(replace(fit, qubits=qubits, chip=chip), metadata)
    if calibration.p_value < REJECTED_BELOW:
        errors.warn(
            f"Pauli noise on gates, on single readings and on pairs of them does not fit this "
            f"device (p = {calibration.p_value:.2g}). The uncertainty has been widened by the "
            "misfit. A shorter measurement, as with ensemble='tailored', leans less on the model.",
            UserWarning,
        )
    return calibration


class CalibrationExperiment(Experiment):
    """An experiment whose counts give a calibration."""

    def __init__(self, probes: Plan, wires: Wires, metadata: dict[str, Any]) -> None:
        super().__init__(probes, wires, qml.tape.QuantumScript(), {}, metadata)

    @property
    def _purpose(self) -> str:
        return "a calibration"

    def _result(self, bits: Sequence[ByteArray]) -> Calibration:
        return _fitted(self._plan.read(bits), self.metadata)

    def _document(self, **header: Any) -> storage.Document:
        return _document("calibration experiment", self._plan, **header)

    @classmethod
    def _from_document(cls, document: storage.Document) -> Experiment:
        probes = _read_controls(document)
        wires = cls._read_wires(document, probes)
        return cls(probes, wires, dict(document.header["metadata"]))
