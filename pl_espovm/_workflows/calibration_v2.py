"""Calibrations of the formats 1 and 2, and the circuits that were saved for one but not yet read.

They had no twirls. Random settings ran on product states that fix one parity each, and basis states
were read directly. Each pair of wires got one rate and each wire two, by least squares.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires, ring_neighbours
from pl_espovm._core.packing import pack, unpack, weight
from pl_espovm._core.saved import require, same
from pl_espovm._estimation.fitted_noise import NoiseFit
from pl_espovm._io.documents import plan_document, read_outcomes, read_plan, read_qubits
from pl_espovm._io.storage import Document, decode_label
from pl_espovm._kernels import faults, pauli
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray
from pl_espovm._schemes.plan import Plan
from pl_espovm._schemes.probes import MOST_PROBED_WIRES, probed_scheme

_LEAST_CIRCUITS = 20
_CIRCUITS_PER_RATE = 4
_REWEIGHTINGS = 3
_PRIOR_WIDTH = 0.3
"""The uncertainty of a combination of rates that the circuits do not show at all."""
_MOST_FLIP = 0.499


def read_old_fit(document: Document) -> NoiseFit:
    """Return the fit in a calibration's file."""
    header, arrays = document.header, document.arrays
    wires = tuple(map(decode_label, header["wires"]))
    pairs, parameters, covariance = arrays["pairs"], arrays["parameters"], arrays["covariance"]
    n, size = len(wires), len(parameters)
    shaped = pairs.shape[1:] == (3,) and covariance.shape == 2 * parameters.shape and size >= 2 * n
    inside = shaped and ((pairs >= 0) & (pairs < [n, n, size - 2 * n])).all()
    require(inside and np.isfinite(covariance).all(), "its arrays do not fit together")
    qubits = None if header.get("qubits") is None else read_qubits(header["qubits"], n)
    fit = parameters, covariance, float(header["p_value"])
    return _by_rows(wires, pairs, fit, header.get("from_stars") is True, qubits)


def _by_rows(
    wires: Wires,
    pairs: IntArray,
    fit: tuple[FloatArray, FloatArray, float],
    from_stars: bool,
    qubits: tuple[int, ...] | None,
) -> NoiseFit:
    """Convert a fit. A row of ``pairs`` has two wires, and the parameter of their gate."""
    (parameters, covariance, p_value), n = fit, len(wires)
    variances, directions = np.linalg.eigh(covariance)
    rows = np.vstack([parameters, parameters + (directions * np.sqrt(np.maximum(variances, 0))).T])
    zeros, none = np.zeros((len(rows), n)), np.empty((0, 3), np.int64)
    readings = zeros, rows[:, -2 * n :].reshape(-1, n, 2), zeros, none[:, :2], zeros[:, :0]
    gates = pairs[:, :2], rows[:, pairs[:, 2]], none, np.empty((len(rows), 0, 16))
    return NoiseFit(wires, *readings, *gates, p_value, from_stars, qubits, twirled=False)


@dataclass(frozen=True, eq=False)
class _Observations:
    """What the circuits of a calibration gave."""

    gates: FloatArray
    """How many gates of each rate can flip each parity, shape ``(parities, rates)``."""
    readings: FloatArray
    """How many readings of each wire it holds, shape ``(parities, wires)``."""
    means: FloatArray
    squares: FloatArray
    """The mean of each parity, and of its square, with the readout's offset taken off each sign."""
    shots: FloatArray
    flips: FloatArray
    trials: FloatArray
    """How often a wire that held 0 or 1 was misread, and was read, shape ``(wires, 2)``."""

    def _model(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what the parities and the shares of flips should be, and the Jacobian of that."""
        strengths, flips = np.split(parameters, [self.gates.shape[1]])
        contrast = 1 - flips.reshape(-1, 2).sum(axis=1)
        damping = np.exp(self.readings @ np.log(contrast) - self.gates @ strengths)
        slopes = np.hstack([self.gates, np.repeat(self.readings / contrast, 2, axis=1)])
        direct = np.eye(len(parameters))[len(strengths) :]
        return np.append(damping, flips), np.vstack([-damping[:, None] * slopes, direct])

    def _errors(self, expected: FloatArray) -> FloatArray:
        """Return the standard errors, with room for an outcome too rare to have been seen."""
        damping, flips = np.split(expected, [len(self.means)])
        variances = np.append(np.maximum(self.squares - damping**2, 0), flips * (1 - flips))
        shots, steps = np.append(self.shots, self.trials), np.append(4 + 0 * damping, 1 + 0 * flips)
        return np.sqrt((variances + steps / shots) / shots)

    def fit(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the strengths and readout errors, their covariance, and the fit's p-value."""
        # Weights come from the model, as the data's own would bias it.
        observed = np.append(self.means, self.flips / self.trials)
        rates = self.gates.shape[1]
        upper = np.append(np.full(rates, np.inf), np.full(self.flips.size, _MOST_FLIP))
        start = 0.1 / max(self.gates.sum(axis=1).mean(), 1)
        parameters = np.append(
            np.full(rates, start), np.clip(observed[len(self.means) :], 1e-4, 0.4)
        )
        errors = self._errors(np.append(0 * self.means, parameters[rates:]))
        for _ in range(_REWEIGHTINGS):
            parameters = optimize.least_squares(
                lambda x, errors: (self._model(x)[0] - observed) / errors,
                parameters,
                lambda x, errors: self._model(x)[1] / errors[:, None],
                bounds=(0, upper),
                x_scale="jac",
                args=(errors,),
            ).x
            expected, jacobian = self._model(parameters)
            errors = self._errors(expected)
        misfit, freedom = (((expected - observed) / errors) ** 2).sum(), len(self.means) - rates
        weighted = jacobian / errors[:, None]
        precision = weighted.T @ weighted / max(1, misfit / freedom)
        covariance = np.linalg.inv(precision + np.eye(len(parameters)) / _PRIOR_WIDTH**2)
        p_value = float(special.chdtrc(freedom, misfit))
        return parameters, covariance.astype(np.float64), p_value


class OldProbes(Plan):
    """Random settings on states that fix one parity each, then basis states, read directly.

    Args:
        plan: the setting and the shots of each circuit.
        parities: the wires of each random setting's parity, shape ``(settings, n)``.
        flipped: the wires that start in 1, shape ``(circuits, n)``.
    """

    def __init__(self, plan: Plan, parities: ByteArray, flipped: ByteArray) -> None:
        super().__init__(plan.scheme, plan.settings, plan.name)
        self._masks, self._flipped = parities, flipped
        self._settings, self._count = plan.settings[0], len(parities)
        self._network = plan.scheme.strata[0].network(plan.scheme.layout)
        # The Pauli word that a setting turns into the parity has these X and Z parts.
        h, matrices = self._settings.matrices()
        field = np.einsum("kij,kj->ki", matrices, parities) & 1
        self._x, self._z = np.where(h, field, parities), np.where(h, parities, field)
        self.pairs, self._parameter_of_slot = self._share_rates()

    def document(self, kind: str, **header: Any) -> Document:
        """Describe the circuits for a file."""
        document = plan_document(kind, self, **header)
        document.arrays.update(parities=pack(self._masks), flipped=pack(self._flipped))
        return document

    @classmethod
    def from_document(cls, document: Document) -> "OldProbes":
        """Undo :meth:`document`."""
        plan = read_plan(document)
        n, counts = len(plan.wires), [len(settings) for settings in plan.settings]
        x, flipped = (unpack(read_outcomes(document, k, n), n) for k in ("parities", "flipped"))
        probed = (
            same(plan.scheme, probed_scheme(plan.scheme.layout, plan.scheme.tailored))
            and plan.repeat_shots is None
        )
        sized = len(x) == counts[0] > 0 and len(flipped) == sum(counts) >= _LEAST_CIRCUITS
        require(probed and sized and n <= MOST_PROBED_WIRES, "its circuits are no calibration's")
        return cls(plan, x, flipped)

    @cached_property
    def _powers(self) -> ByteArray:
        return self._network.powers(self._settings)

    def _share_rates(self) -> tuple[IntArray, IntArray]:
        """Return rows (wire, wire, parameter), and the parameter of each slot or -1."""
        slots = self._network.slots
        gates = np.isin(slots[:, 0], (faults.CZ, faults.CNOT))
        pairs, which = np.unique(np.sort(slots[gates, 3:]), axis=0, return_inverse=True)
        parameters = np.arange(len(pairs))
        if _CIRCUITS_PER_RATE * len(pairs) >= self._count:
            kinds = 2 * ring_neighbours(len(self.wires))[*pairs.T] + (pairs[:, 0] == pairs[:, 1])
            parameters = np.unique(kinds, return_inverse=True)[1]
        of_slot = np.full(len(slots), -1)
        of_slot[gates] = parameters[which.ravel()]
        return np.column_stack([pairs, parameters]), of_slot

    def _gates(self) -> Iterator[Sequence[Gate]]:
        """Yield each circuit whole: its product state, a barrier, and its setting's gates."""
        barrier = Gate("barrier", tuple(range(len(self.wires))))
        for index, gates in enumerate(super()._gates()):
            yield [*self._preparation(index), barrier, *gates]

    def _preparation(self, index: int) -> list[Gate]:
        gates = {"x": self._flipped[index]}
        if index < self._count:
            gates |= {"h": self._x[index], "s": self._x[index] & self._z[index]}
        return [Gate(name, (int(k),)) for name, used in gates.items() for k in np.flatnonzero(used)]

    def read(self, bits: Iterable[ByteArray], required: Sequence[int] = ()) -> NoiseFit:
        """Return the fit to what the circuits read."""
        fit = self._observe(list(bits)).fit()
        return _by_rows(self.wires, self.pairs, fit, self.scheme.tailored, None)

    def _observe(self, bits: Sequence[ByteArray]) -> _Observations:
        """Reduce the bits that each circuit read to what the fit needs. Some may have none."""
        n, count, slots = len(self.wires), self._count, self._network.slots
        flips, trials = np.zeros((2, n, 2))
        for held, read in zip(self._flipped[count:], bits[count:], strict=True):
            flips[np.arange(n), held] += (read[:, :n] != held).sum(axis=0)
            trials[np.arange(n), held] += len(read)
        ran = [k for k in range(count) if len(bits[k])]
        if 2 * len(ran) < count or not trials.all():
            raise ValueError(
                f"only {np.count_nonzero([*map(len, bits)])} of {len(bits)} circuits have shots. "
                f"Run at least half of the first {count}, and all those after them."
            )
        # A sign reads as (1 - up - down)·sign + down - up. An ancilla is taken to read as its wire.
        read_slots = slots[slots[:, 0] == faults.MEASURE]
        wire_of = read_slots[np.argsort(read_slots[:, 1]), 3]
        offsets = np.diff(flips / trials)[wire_of, 0]
        readings, values = np.zeros((count, n)), []
        for k in ran:
            # The parity of the outcome is a parity of the bits that were read.
            units = self._network.decode(self._powers[k], np.eye(len(wire_of), dtype=np.uint8))
            used = np.flatnonzero(weight(units & pack(self._masks[k])) & 1)
            readings[k] = np.bincount(wire_of[used], minlength=n)
            values.append(self._sign(k) * (1 - 2.0 * bits[k][:, used] - offsets[used]).prod(axis=1))
        means, squares, shots = np.array([(v.mean(), (v * v).mean(), len(v)) for v in values]).T
        gates = self._sensitive_gates()[ran]
        return _Observations(gates, readings[ran], means, squares, shots, flips, trials)

    def _sign(self, k: int) -> int:
        """Return the value that circuit k's parity has without noise."""
        x, z = self._x[k : k + 1], self._z[k : k + 1]
        _, found = pauli.measured(pack(x), pack(z), self._settings.words[k : k + 1], x.shape[1])
        return int(found[0, -1]) * (-1) ** int((self._flipped[k] & (x | z)).sum())

    def _sensitive_gates(self) -> FloatArray:
        met = (
            faults.patterns(self._network.slots, self._powers, len(self.wires), pack(self._masks))
            > 0
        )
        rates = range(self._parameter_of_slot.max() + 1)
        columns = [(met & (self._parameter_of_slot == rate)).sum(axis=1) for rate in rates]
        return np.array(columns, float).reshape(-1, self._count).T
