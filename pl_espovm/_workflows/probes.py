"""The circuits that calibrate a device: product states whose noiseless outcome is known."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import ring_neighbours
from pl_espovm._core.packing import pack, unpack, weight
from pl_espovm._core.saved import require, same
from pl_espovm._io.documents import plan_document, read_outcomes, read_plan
from pl_espovm._io.storage import Document
from pl_espovm._kernels import faults, pauli
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray
from pl_espovm._schemes.computational import Computational
from pl_espovm._schemes.equatorial import ComplexScheme, Equatorial
from pl_espovm._schemes.plan import Plan
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.star import Stars, StarScheme
from pl_espovm._workflows.noise_fit import Observations

LEAST_CIRCUITS = 20
MOST_WIRES = 200

_CIRCUITS_PER_RATE = 4


def probed_scheme(layout: Layout, stars: bool) -> Scheme:
    """Return the scheme whose circuits a calibration runs: stars, or the paper's settings."""
    n = layout.num_qubits
    if not stars:
        return ComplexScheme(layout, (Equatorial(n, n), Computational(n)), (0.9, 0.1))
    # Tailored settings have few gates, so most of their noise is in the readout.
    frame = np.tile(np.eye(2, dtype=np.complex128), (n, 1, 1))
    return StarScheme(layout, (Stars(n, frame, False), Computational(n)), (0.5, 0.5))


class Probes(Plan):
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

    @classmethod
    def drawn(cls, scheme: Scheme, circuits: int, each: int, rng: np.random.Generator) -> "Probes":
        """Draw so many circuits of ``each`` shots."""
        n, half = len(scheme.wires), int(circuits * scheme.shares[-1] / 2 + 1e-9)
        count = circuits - 2 * half
        offsets = (each * np.arange(number + 1) for number in (count, 2 * half))
        settings = tuple(s.draw(rng, own) for s, own in zip(scheme.strata, offsets, strict=True))
        # Targets have light parities and heavy ones, so all weights are probed alike.
        ranks = rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1)
        parities = (ranks <= rng.integers(n, size=(count, 1))).astype(np.uint8)
        if scheme.tailored:  # A star's score is a sum of parities that all hold its pivot.
            parities |= 1 - unpack(settings[0].strings()[0], n)
        flipped = rng.integers(2, size=(circuits, n), dtype=np.uint8)
        flipped[-half:] = 1 - flipped[count:-half]
        return cls(Plan(scheme, settings, rng.bytes(16).hex()), parities, flipped)

    def document(self, kind: str, **header: Any) -> Document:
        """Describe the circuits for a file."""
        document = plan_document(kind, self, **header)
        document.arrays.update(parities=pack(self._masks), flipped=pack(self._flipped))
        return document

    @classmethod
    def from_document(cls, document: Document) -> "Probes":
        """Undo :meth:`document`."""
        plan = read_plan(document)
        n, counts = len(plan.wires), [len(settings) for settings in plan.settings]
        x, flipped = (unpack(read_outcomes(document, k, n), n) for k in ("parities", "flipped"))
        probed = (
            same(plan.scheme, probed_scheme(plan.scheme.layout, plan.scheme.tailored))
            and plan.repeat_shots is None
        )
        sized = len(x) == counts[0] > 0 and len(flipped) == sum(counts) >= LEAST_CIRCUITS
        require(probed and sized and n <= MOST_WIRES, "its circuits are no calibration's")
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

    def observe(self, bits: Sequence[ByteArray]) -> Observations:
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
        return Observations(gates, readings[ran], means, squares, shots, flips, trials)

    def _sign(self, k: int) -> int:
        """Return the value that circuit k's parity has without noise."""
        x, z = self._x[k : k + 1], self._z[k : k + 1]
        _, found = pauli.measured(pack(x), pack(z), self._settings.words[k : k + 1], x.shape[1])
        return int(found[0, -1]) * (-1) ** int((self._flipped[k] & (x | z)).sum())

    def _sensitive_gates(self) -> FloatArray:
        circuits = self._network.slots, self._powers, len(self.wires)
        masks = np.arange(self._count + 1), pack(self._masks)
        rates = range(self._parameter_of_slot.max() + 1)
        columns = [
            faults.decay(*circuits, 1.0 * (self._parameter_of_slot == r), *masks) for r in rates
        ]
        return np.array(columns).reshape(-1, self._count).T
