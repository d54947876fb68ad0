"""Controls: circuits on |0…0⟩ whose outcome is known, which a job runs beside its data.

Each control is a pair of twirled circuits with opposite flips. What it reads wrongly shows:

    plain    no gate                          wrong starts and readings together, and crosstalk
    turned   a frame undone, then done        the errors of single-qubit gates
    once     a CNOT from a wire to a partner  wrong starts, which the CNOT copies to both bits
    twice    two such CNOTs                   all faults of the gate that flip the wire
    bare     the CZ in that CNOT alone        those of them that flip the partner too
    probes   a stratum's own circuits         the faults of its two-qubit gates
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pl_espovm._circuits.excess import pulses_of
from pl_espovm._circuits.frame_gates import frame_gates
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._circuits.routes import Pairs, neighbours_of
from pl_espovm._circuits.twirl import Twirl
from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, check_circuit_count, check_size
from pl_espovm._core.frames import CLIFFORDS, inverted, is_frame
from pl_espovm._core.packing import all_ones, num_words, pack
from pl_espovm._core.saved import Saved, require
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._schemes.probes import MOST_PROBED_WIRES, Probes, has_gates
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import apportion
from pl_espovm._schemes.stratum import Stratum

PLAIN, TURNED, ONCE, TWICE, BARE, PROBED = range(6)
"""The roles of control. The probes of a second stratum are of the role ``PROBED + 1``."""
LEAST_CONTROLS = 10
_SHARES, _SHARE_OF_PROBES = (0.28, 0.14, 0.28, 0.18, 0.12), 0.55
_MOST_PROBES = 500
_MOST_NEIGHBOURS = 4


def probed_strata(scheme: Scheme) -> list[Stratum]:
    """Return a stratum for each network with two-qubit gates that the scheme uses."""
    layout, pairs = scheme.layout, zip(scheme.strata, scheme.shares, strict=True)
    found = {s.network(layout): s for s, share in pairs if share and has_gates(s, layout)}
    if found:
        what = "mitigate=True with two-qubit gates in the measurement"
        remedy = "Measure fewer wires, or a stabilizer target with ensemble='tailored'."
        check_size(what, layout.num_qubits, MOST_PROBED_WIRES, "wires", remedy)
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Controls(Saved):
    """One job's controls, sorted by their ``roles``. Control k is the circuits 2k and 2k + 1."""

    kind = "controls"

    layout: Layout
    name: str
    roles: IntArray
    shots: IntArray
    """Those of each circuit. The last control may lack its second."""
    frame: ComplexArray
    """What the turned controls undo and do."""
    partners: IntArray
    """For the k-th control of each role that joins wires, each wire's partner, or -1."""
    probes: tuple[Probes, ...]

    def __post_init__(self) -> None:
        n, roles, shots, partners = self.layout.num_qubits, self.roles, self.shots, self.partners
        check_circuit_count(len(shots))
        fits = all(array.dtype == np.int64 for array in (roles, shots, partners))
        fits &= shots.ndim == 1 and roles.shape == ((len(shots) + 1) // 2,) and shots.min() > 0
        fits &= not (np.diff(roles) < 0).any() and 0 <= roles[0] <= roles[-1]
        fits &= roles[-1] < PROBED + len(self.probes) and shots.sum() <= MAX_SNAPSHOT_BYTES // 8
        most = max((roles == role).sum() for role in (ONCE, TWICE, BARE))
        fits &= partners.shape == (most, n)
        fits &= ((partners >= -1) & (partners < n) & (partners != np.arange(n))).all()
        fits &= all(each.stratum.num_qubits == n for each in self.probes)
        require(fits and is_frame(self.frame, n), "its controls are malformed")

    @classmethod
    def draw(
        cls, scheme: Scheme, shots: Sequence[int], joined: Pairs, rng: np.random.Generator
    ) -> "Controls":
        """Draw circuits with these ``shots``. ``joined`` are the pairs that a preparation joins."""
        layout, strata, count = scheme.layout, probed_strata(scheme), (len(shots) + 1) // 2
        partner = _partner_of(layout.num_qubits, _couplings(layout, joined))
        layers = min(np.bincount([*partner, *partner.values()], minlength=1).max(), count // 4)
        shares = np.array(_SHARES) * [1, 1, *[bool(partner)] * 3]
        shares *= (1 - _SHARE_OF_PROBES * bool(strata)) / shares.sum()
        shares = np.append(shares, [_SHARE_OF_PROBES / len(strata) for _ in strata])
        floors = np.append([1, 1, layers, layers, 1], [1] * len(strata)) * (shares > 0)
        counts = apportion(shares, count, floors)
        probes = tuple(
            Probes.draw(stratum, min(own, _MOST_PROBES), rng)
            for stratum, own in zip(strata, counts[PROBED:].tolist(), strict=True)
        )
        roles, name = np.arange(len(counts)).repeat(counts), rng.bytes(16).hex()
        partners = _layers(layout.num_qubits, partner, counts[ONCE:PROBED].max())
        return cls(layout, name, roles, np.array(shots, np.int64), _frame(scheme), partners, probes)

    @cached_property
    def ranks(self) -> IntArray:
        """Each control's number among those of its role."""
        return np.arange(len(self.roles)) - np.searchsorted(self.roles, self.roles)

    def twirl(self, circuit: int) -> Twirl:
        return Twirl(f"{self.name} {circuit // 2}", bool(circuit % 2))

    def each_circuit(self) -> Iterator[tuple[int, int]]:
        """Yield the role of each circuit, and its row of ``partners`` or of its probes."""
        for k in range(len(self.shots)):
            role, rank = int(self.roles[k // 2]), int(self.ranks[k // 2])
            yield role, rank % len(self.probes[role - PROBED]) if role >= PROBED else rank

    def gates(self) -> Iterator[list[Gate]]:
        """Yield each circuit before it is twirled."""
        barrier = Gate("barrier", tuple(range(self.layout.num_qubits)))
        turned = [*frame_gates(inverted(self.frame)), barrier, *frame_gates(self.frame)]
        for k, (role, row) in enumerate(self.each_circuit()):
            if role >= PROBED:
                yield self.probes[role - PROBED].gates(row, self.layout)
            elif role >= ONCE:
                pairs = [pair for pair in enumerate(self.partners[row].tolist()) if pair[1] >= 0]
                # During the gate, the partner is along X in one circuit and along Y in the other.
                there, back = ("h", "s")[: 1 + k % 2], ("sdg", "h")[1 - k % 2 :]
                before, after = (
                    [Gate(g, p[1:]) for g in own for p in pairs] for own in (there, back)
                )
                czs = [Gate("cz", pair) for pair in pairs]
                middle = [*czs, barrier, *czs] if role == TWICE else czs
                yield czs if role == BARE else [*before, *middle, *after]
            else:
                yield turned if role == TURNED else []

    def read(self, bits: Sequence[ByteArray]) -> "ControlRun":
        """Compare what each circuit read, without its twirl's flips, with what it should have."""
        n, parts, rng = self.layout.num_qubits, [], np.random.default_rng(0)
        for (role, row), rows in zip(self.each_circuit(), bits, strict=True):
            rows = rng.permutation(rows)  # Counts come sorted.
            parts.append(own := pack(rows[:, :n]))
            if role >= PROBED:
                own[:] = 0
                own[:, 0] = self.probes[role - PROBED].wrong(row, self.layout, rows)
        return ControlRun(self, np.array([*map(len, parts)], np.int64), np.concatenate(parts))

    def without_noise(self) -> "ControlRun":
        """Return what a perfect device would give."""
        errors = np.zeros((self.shots.sum(), num_words(self.layout.num_qubits)), np.int64)
        return ControlRun(self, self.shots, errors)


@dataclass(frozen=True, eq=False)
class ControlRun(Saved):
    """The ``shots`` that each circuit of the controls gave, and the wrong bits of each shot.

    A probe has only its lowest bit, which says whether its parity was wrong.
    """

    kind = "control run"

    controls: Controls
    shots: IntArray
    errors: IntArray

    def __post_init__(self) -> None:
        ones, shots, errors = all_ones(self.controls.layout.num_qubits), self.shots, self.errors
        fits = shots.dtype == errors.dtype == np.int64 and shots.shape == self.controls.shots.shape
        fits = fits and shots.min() >= 0 and errors.shape == (sum(shots.tolist()), len(ones))
        require(fits and not (errors & ~ones).any(), "its controls' outcomes are malformed")

    def of_each_circuit(self) -> list[IntArray]:
        """Return views of the errors, one for each circuit."""
        return np.split(self.errors, np.cumsum(self.shots)[:-1])

    def with_noise(self, noise: MeasurementNoise, rng: np.random.Generator) -> "ControlRun":
        """Return the run as a device with this noise might have given it."""
        controls, noisy = self.controls, replace(self, errors=self.errors.copy())
        layout, n = controls.layout, controls.layout.num_qubits
        rates, starts = noise._rates(layout.wires), noise._starts(layout.wires)
        reading, gates = layout.channel(layout.local(), rates), np.nan_to_num(rates.pairs)
        dampings = [
            np.prod(1 - 2 * starts * np.bitwise_or(*own.prepared), axis=1)
            / layout.channel(own.stratum.network(layout), rates).gains(
                own.settings, own.settings.offsets, own.masks
            )
            for own in controls.probes
        ]
        for (role, row), errors in zip(
            controls.each_circuit(), noisy.of_each_circuit(), strict=True
        ):
            if role >= PROBED:
                errors[:, 0] ^= rng.random(len(errors)) < (1 - dampings[role - PROBED][row]) / 2
                continue
            bits = rng.random((len(errors), n)) < starts
            for _ in range((role >= ONCE) + (role == TWICE)):
                _join_with_faults(bits, controls.partners[row], role != BARE, gates, rng)
            errors ^= pack(bits)
            snapshots = Snapshots(Settings.computational(n, len(errors)), errors)
            reading.strike(snapshots, rng)
            reading.add_crosstalk(snapshots, rng)
        return noisy


def _join_with_faults(
    bits: NDArray[np.bool_],
    partners: IntArray,
    copies: bool,
    rates: FloatArray,
    rng: np.random.Generator,
) -> None:
    """Apply noisy gates to rows of bits, in place: CNOTs if it ``copies``, and else CZs."""
    first = np.flatnonzero(partners >= 0)
    second = partners[first]
    bits[:, second] ^= bits[:, first] & copies
    struck = rng.random((len(bits), len(first))) < rates[first, second]
    for wires in (first, second):
        bits[:, wires] ^= struck & rng.integers(2, size=struck.shape, dtype=bool)


def _couplings(layout: Layout, joined: Pairs) -> Pairs:
    """Return the pairs that a CNOT may join. With no layout, the preparation's are safest."""
    if layout.couplings is not None:
        return layout.couplings
    n = layout.num_qubits
    degrees = np.bincount(np.array(joined, np.int64).ravel(), minlength=n)
    if degrees.max() > _MOST_NEIGHBOURS:  # No chip is coupled like that.
        joined, degrees = (), 0 * degrees
    return (*joined, *(pair for pair in pairwise(range(n)) if not degrees[list(pair)].all()))


def _partner_of(num_qubits: int, couplings: Pairs) -> dict[int, int]:
    """Give each wire a neighbour, as far as possible in pairs."""
    neighbours, partner = neighbours_of(num_qubits, couplings), dict[int, int]()
    for wire in sorted(range(num_qubits), key=lambda wire: len(neighbours[wire])):
        if neighbours[wire] and wire not in partner:
            partner[wire] = min(neighbours[wire], key=partner.__contains__)
            partner.setdefault(partner[wire], wire)
    return partner


def _layers(num_qubits: int, partner: dict[int, int], count: int) -> IntArray:
    """Return so many layers of gates from wires to their partners, with all wires equally often."""
    layers = np.full((count, num_qubits), -1)
    times = dict.fromkeys(partner, 0)
    for layer in layers:
        busy: set[int] = set()
        for wire in sorted(times, key=times.__getitem__):
            if busy.isdisjoint(pair := (wire, partner[wire])):
                busy.update(pair)
                layer[wire], times[wire] = partner[wire], times[wire] + 1
    return layers


def _frame(scheme: Scheme) -> ComplexArray:
    """Return, for each wire, the costliest gate that a frame has for it, or else a Hadamard."""
    frame = np.tile(CLIFFORDS["h",], (len(scheme.wires), 1, 1))
    for own in (s.frames[0] for s in scheme.strata if s.frames is not None):
        frame = np.where((pulses_of(own) > pulses_of(frame))[:, None, None], own, frame)
    return frame
