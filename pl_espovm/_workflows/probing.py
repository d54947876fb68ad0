"""The circuits that calibrate a device, and the call that runs them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._backends.circuit_sampler import CircuitSampler
from pl_espovm._backends.plugins import backend_for
from pl_espovm._backends.tapes import Register, operations
from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires, ring_neighbours
from pl_espovm._core import errors
from pl_espovm._core.packing import pack, weight
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings
from pl_espovm._inputs.wires import read_device_wires, read_wires
from pl_espovm._kernels import faults, pauli
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.equatorial import ComplexScheme, Equatorial
from pl_espovm._schemes.options import Seed, generator
from pl_espovm._schemes.plan import Circuit
from pl_espovm._workflows.calibration import REJECTED_BELOW, Calibration
from pl_espovm._workflows.noise_fit import Observations

_LEAST_CIRCUITS = 20
_LEAST_SHOTS_EACH = 20
_CIRCUITS_PER_RATE = 4
_MOST_WIRES = 200
_MOST_BITS = 1 << 31


def calibrate(
    device: Any,
    wires: Any = None,
    shots: int = 100_000,
    *,
    layout: str = "all-to-all",
    circuits: int = 200,
    seed: Seed = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit the noise of a device's measurement circuits, by running them on product states.

    Each wire gets two readout errors. Each pair of wires gets a rate if there are four circuits for
    each, as by default on up to 9 wires; otherwise ring neighbours share one, and the rest another.
    A warning says so if the model does not fit.

    Args:
        device: a PennyLane device that takes shots.
        wires: the wires that will be measured, in that order. By default they are the device's.
        shots: the most to spend, over all circuits.
        layout: the layout that will be used.
        circuits: how many circuits to run. A tenth of them test the readout alone.
        seed: fixes the circuits.
        progress: whether to show a bar. By default one appears on long runs.

    >>> clean = qml.device("default.clifford", wires=2, seed=1)
    >>> noisy = qml.noise.insert(clean, qml.BitFlip, 0.05, position="end")
    >>> calibration = espovm.calibrate(noisy, shots=40_000, circuits=40, seed=1)
    >>> round(sum(calibration.readout[0]), 1)
    0.1
    """
    if not isinstance(device, qml.devices.Device):
        raise TypeError(f"device is {device!r:.80}. Pass what qml.device gave.")
    errors.check_choice("layout", layout, LAYOUTS)
    circuits = errors.checked_integer("circuits", circuits, _LEAST_CIRCUITS)
    each = errors.checked_integer("shots", shots, _LEAST_SHOTS_EACH * circuits) // circuits
    labels, rng, backend = _labels(wires, device.wires), generator(seed), backend_for(device)
    backend.check_shots(labels)
    n = len(labels)
    strata = Equatorial(n, n), Computational(n)
    scheme = ComplexScheme(LAYOUTS[layout](labels), strata, (0.9, 0.1))
    register, separator = Register.of(scheme, (), device.wires), backend.separator(labels)
    errors.check_size(
        "the calibration", shots * len(register.wires), _MOST_BITS, "bits", "Use fewer shots."
    )
    probes = _Probes(scheme, circuits, rng)

    def tape(index: int) -> Any:
        return register.tape(
            probes.preparation(index) + separator, Circuit(probes.gates(index), each)
        )

    sampler = CircuitSampler(backend, Runner(progress=progress))
    bits = list(sampler.run(tape, [each] * circuits, len(register.wires), rng))
    calibration = Calibration(labels, probes.pairs, probes.observe(bits).fit())
    if calibration.p_value < REJECTED_BELOW:
        errors.warn(
            f"Pauli noise on gates and independent readout errors do not fit this device "
            f"(p = {calibration.p_value:.2g}), so mitigation will leave some bias. The uncertainty "
            "has been widened by the misfit. Twirling, or layout='line' on a path, may help.",
            UserWarning,
        )
    return calibration


def _labels(wires: Any, device_wires: Any) -> Wires:
    device_wires = read_device_wires(device_wires)
    labels = read_wires(device_wires if wires is None else wires)
    if labels is None:
        raise ValueError("the device has no wires of its own. Pass wires= to calibrate.")
    if device_wires is not None and (missing := [w for w in labels if w not in device_wires]):
        raise ValueError(f"the wires {missing} are not on the device. Use the labels that it has.")
    errors.check_size("the calibration", len(labels), _MOST_WIRES, "wires", "Calibrate fewer.")
    return labels


class _Probes:
    """Random settings on states that fix one parity each, then basis states, read directly."""

    def __init__(self, scheme: Scheme, circuits: int, rng: np.random.Generator) -> None:
        self._wires, n = scheme.wires, len(scheme.wires)
        self._network = scheme.strata[0].network(scheme.layout)
        half = circuits // 20
        self._count = count = circuits - 2 * half
        self._settings = scheme.strata[0].draw(rng, np.arange(count + 1))
        basis = Settings.computational(n, 2 * half, 1)
        self.powers = np.vstack([self._network.powers(s) for s in (self._settings, basis)])
        # Targets have light parities and heavy ones, so all weights are probed alike.
        ranks = rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1)
        self._x = (ranks <= rng.integers(n, size=(count, 1))).astype(np.uint8)
        self._z = np.einsum("kij,kj->ki", self._settings.matrices()[1], self._x) & 1
        self._flipped = rng.integers(2, size=(circuits, n), dtype=np.uint8)
        self._flipped[-half:] = 1 - self._flipped[count:-half]
        self.pairs, self._parameter_of_slot = self._share_rates()

    def _share_rates(self) -> tuple[IntArray, IntArray]:
        """Return rows (wire, wire, parameter), and the parameter of each slot or -1."""
        slots = self._network.slots
        gates = np.isin(slots[:, 0], (faults.CZ, faults.CNOT))
        pairs, which = np.unique(np.sort(slots[gates, 3:]), axis=0, return_inverse=True)
        parameters = np.arange(len(pairs))
        if _CIRCUITS_PER_RATE * len(pairs) >= self._count:
            kinds = 2 * ring_neighbours(len(self._wires))[*pairs.T] + (pairs[:, 0] == pairs[:, 1])
            parameters = np.unique(kinds, return_inverse=True)[1]
        of_slot = np.full(len(slots), -1)
        of_slot[gates] = parameters[which.ravel()]
        return np.column_stack([pairs, parameters]), of_slot

    def gates(self, index: int) -> list[Gate]:
        """Return the gates that read one circuit's state."""
        return self._network.gates(self.powers[index])

    def preparation(self, index: int) -> list[Any]:
        """Return the single-qubit gates that prepare one circuit's state."""
        gates = {"x": self._flipped[index]}
        if index < self._count:
            gates |= {"h": self._x[index], "s": self._x[index] & self._z[index]}
        wires = self._wires
        placed = [
            (name, (), wires[k]) for name, used in gates.items() for k in np.flatnonzero(used)
        ]
        return [op for gate in placed for op in operations(*gate)]

    def observe(self, bits: Sequence[ByteArray]) -> Observations:
        """Reduce the bits that each circuit read to what the fit needs."""
        n, count, slots = len(self._wires), self._count, self._network.slots
        flips, trials = np.zeros((2, n, 2))
        for held, read in zip(self._flipped[count:], bits[count:], strict=True):
            flips[np.arange(n), held] += (read[:, :n] != held).sum(axis=0)
            trials[np.arange(n), held] += len(read)
        # A sign reads as (1 - up - down)·sign + down - up. An ancilla is taken to read as its wire.
        read_slots = slots[slots[:, 0] == faults.MEASURE]
        wire_of = read_slots[np.argsort(read_slots[:, 1]), 3]
        offsets = np.diff(flips / trials)[wire_of, 0]
        readings, values = np.zeros((count, n)), []
        for k in range(count):
            # The parity of the outcome is a parity of the bits that were read.
            units = self._network.decode(self.powers[k], np.eye(len(wire_of), dtype=np.uint8))
            used = np.flatnonzero(weight(units & pack(self._x[k])) & 1)
            readings[k] = np.bincount(wire_of[used], minlength=n)
            values.append(self._sign(k) * (1 - 2.0 * bits[k][:, used] - offsets[used]).prod(axis=1))
        means, squares, shots = np.array([(v.mean(), (v * v).mean(), len(v)) for v in values]).T
        return Observations(self._sensitive_gates(), readings, means, squares, shots, flips, trials)

    def _sign(self, k: int) -> int:
        """Return the value that circuit k's parity has without noise."""
        x, z = self._x[k : k + 1], self._z[k : k + 1]
        _, found = pauli.measured(pack(x), pack(z), self._settings.words[k : k + 1], x.shape[1])
        return int(found[0, -1]) * (-1) ** int((self._flipped[k] & (x | z)).sum())

    def _sensitive_gates(self) -> FloatArray:
        circuits = self._network.slots, self.powers[: self._count], len(self._wires)
        masks = np.arange(self._count + 1), pack(self._x)
        rates = range(self._parameter_of_slot.max() + 1)
        columns = [
            faults.decay(*circuits, 1.0 * (self._parameter_of_slot == r), *masks) for r in rates
        ]
        return np.array(columns).reshape(-1, self._count).T
