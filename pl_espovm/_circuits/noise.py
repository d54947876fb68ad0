"""The model of noise in the measurement circuit."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from itertools import combinations, pairwise
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from pl_espovm._circuits.chip import REMEDY, Chip, Pair
from pl_espovm._core.errors import brief, clipped, is_real, warn
from pl_espovm._core.labels import plain_label
from pl_espovm._kernels.bits import FloatArray, IntArray

Wires = tuple[Hashable, ...]
PairRates = float | Mapping[tuple[Hashable, Hashable], float]
_Flip = float | tuple[float, float]
ReadoutRates = float | Sequence[_Flip] | Mapping[Hashable, _Flip]


def ring_neighbours(num_qubits: int) -> NDArray[np.bool_]:
    """Return the matrix that says which wires are at most one step apart on the ring."""
    steps = (np.arange(num_qubits)[:, None] - np.arange(num_qubits)) % num_qubits
    return (steps <= 1) | (steps == num_qubits - 1)


class Faults(NamedTuple):
    """Independent Pauli faults beyond uniform gates and lone readings, on one register.

    Each number is a *rate* r: the fault happens with the chance (1 - e^(-2r))/2, so rates add. A
    fitted one may be negative, as clipping it would bias what is mitigated with it.
    """

    neighbours: IntArray
    crosstalk: FloatArray
    """Pairs of wires, and the rate at which each pair is misread together."""
    pulses: FloatArray
    """Each wire's rate of bit flips from one pulse, such as a Hadamard takes."""
    gates: IntArray = np.empty((0, 3), np.int64)
    paulis: FloatArray = np.empty((0, 16))
    """Rows (kind, first wire, second wire), and what each adds to the rate of the 16 Paulis."""

    @property
    def shared(self) -> FloatArray:
        """The rate at which each wire is misread together with any other."""
        ends = self.neighbours.ravel()
        return np.bincount(ends, self.crosstalk.repeat(2), len(self.pulses)).astype(float)

    def on(self, kept: Sequence[int]) -> "Faults":
        """Return the faults that lie within some of the wires, numbered in this order."""
        index = np.full(len(self.pulses), -1)
        index[list(kept)] = np.arange(len(kept))
        pairs, gates = index[self.neighbours], np.c_[self.gates[:, 0], index[self.gates[:, 1:]]]
        near, used = (pairs >= 0).all(axis=1), (gates >= 0).all(axis=1)
        pulses = self.pulses[list(kept)]
        return Faults(pairs[near], self.crosstalk[near], pulses, gates[used], self.paulis[used])


@dataclass(frozen=True, eq=False)
class Rates:
    """A noise model on one register.

    ``pairs[i, j]`` is the rate after a gate on wires i and j, or on wire i and its ancilla if
    i = j. ``readout[i, b]`` is the probability that wire i is misread when it holds b.
    """

    pairs: FloatArray
    readout: FloatArray
    twirled_only: bool = False
    """Whether they hold only for Pauli-twirled circuits, which hide some of a gate's errors."""
    faults: Faults | None = None
    unmoved: Faults | None = None
    """If these rates are a fit that was moved a little to find its error, the fit's own faults."""

    def without_faults(self) -> "Rates":
        """Return rates in which each reading errs on its own, as often as it does in X here."""
        if self.faults is None:
            return self
        readout = with_flips(self.readout, self.faults.pulses / 2 + self.faults.shared)
        return Rates(self.pairs, readout, self.twirled_only)


def _rate(name: str, value: Any, most: float) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not is_real(value) or not 0 <= value <= most:
        raise ValueError(
            f"{name} is {brief(value)}, but it must be a probability from 0 to {most}."
        )
    return float(value)


def _pair_rates(name: str, rates: Any, most: float = 1) -> Any:
    if not isinstance(rates, Mapping):
        return _rate(name, rates, most)
    checked: dict[tuple[Hashable, ...], float] = {}
    for key, value in rates.items():
        pair = plain_label(key)
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(
                f"{name} has the key {brief(pair)}. Use a pair of wires, such as (0, 1)."
            )
        checked[pair] = _rate(f"{name}[{brief(pair)}]", value, most)
        if checked.get(pair[::-1], checked[pair]) != checked[pair]:
            raise ValueError(f"{name} has two rates for the wires {brief(pair)}. Give one.")
    return MappingProxyType(checked)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _flip(name: str, value: Any) -> _Flip:
    if _is_list(value) and len(value) == 2:
        return _rate(name, value[0], 0.5), _rate(name, value[1], 0.5)
    return _rate(name, value, 0.5)


def _wire_rates(name: str, rates: Any, read: Callable[[str, Any], Any]) -> Any:
    if isinstance(rates, Mapping):
        plain = {plain_label(wire): value for wire, value in rates.items()}
        return MappingProxyType({w: read(f"{name}[{brief(w)}]", v) for w, v in plain.items()})
    if _is_list(rates):
        return tuple(read(f"{name}[{k}]", value) for k, value in enumerate(rates))
    return _rate(name, rates, 0.5)


def _of_each(name: str, rates: Any, wires: Wires) -> list[Any]:
    """Return what :func:`_wire_rates` read, for each of the measured wires."""
    if isinstance(rates, Mapping):
        return [rates.get(wire, 0.0) for wire in wires]
    if isinstance(rates, tuple) and len(rates) != len(wires):
        raise ValueError(
            f"{name} lists {len(rates)} rates, but {len(wires)} wires are measured. "
            "Give one for each, or a dict from wire to rate."
        )
    return list(rates) if isinstance(rates, tuple) else [rates] * len(wires)


def rate_of(chance: Any) -> FloatArray:
    """Return the rate, as :class:`Faults` has them, of a fault with this chance."""
    return -np.log(np.maximum(1 - 2 * np.asarray(chance, float), 1e-12)) / 2


def with_flips(readout: FloatArray, rates: FloatArray) -> FloatArray:
    """Return the chances of misreading wires whose bits are also flipped at these rates."""
    return readout + chance_of(rates)[:, None] * (1 - readout.sum(axis=1, keepdims=True))


def chance_of(rate: Any) -> FloatArray:
    """Return the chance of a fault with this rate."""
    return -np.expm1(-2 * np.asarray(rate, float)) / 2


@dataclass(frozen=True)
class MeasurementNoise:
    """Pauli noise on the two-qubit gates of the measurement circuit, and errors of readout.

    Pass it as ``simulate_noise=`` to add the noise, or as ``mitigate=`` to remove it.

    Args:
        two_qubit: the probability that one of the 16 two-qubit Paulis, the identity among them,
            follows a two-qubit gate. A dict gives it for pairs of wires, and 0 for the rest. The
            pair ``(w, w)`` is the gate between ``w`` and its ancilla in the gadget layout.
        long_range: replaces that rate between wires that are not neighbours on the ring of
            measured wires. A dict replaces it for the pairs that it names.
        readout: the probability that a bit is flipped, at most 0.5. A dict or a list gives it for
            each wire, as one number or as ``(Pr[0 reads 1], Pr[1 reads 0])``.
        crosstalk: the probability that two wires which follow each other among the measured ones
            are flipped together as they are read. A dict gives it for any pairs of wires.
        start: the probability that a wire starts in 1, before the preparation. A dict gives it
            for each wire. It is simulated but never removed, since it belongs to the state.

    >>> espovm.MeasurementNoise(0.01, readout={"a": 0.02, "b": (0.01, 0.05)}).readout["b"]
    (0.01, 0.05)
    """

    two_qubit: PairRates = 0.0
    long_range: PairRates | None = None
    readout: ReadoutRates = 0.0
    _: KW_ONLY
    crosstalk: PairRates = 0.0
    start: float | Mapping[Hashable, float] = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "two_qubit", _pair_rates("two_qubit", self.two_qubit))
        if self.long_range is not None:
            object.__setattr__(self, "long_range", _pair_rates("long_range", self.long_range))
        object.__setattr__(self, "readout", _wire_rates("readout", self.readout, _flip))
        object.__setattr__(self, "crosstalk", _pair_rates("crosstalk", self.crosstalk, 0.5))
        if _is_list(self.start):
            raise ValueError(
                f"start is {brief(self.start)}. Wires that are not measured start too, so give "
                "one probability for all, or a dict from wire to probability."
            )
        start = _wire_rates("start", self.start, partial(_rate, most=0.5))
        object.__setattr__(self, "start", start)
        for pair in self.crosstalk if isinstance(self.crosstalk, Mapping) else ():
            if pair[0] == pair[1]:
                raise ValueError(f"crosstalk has the key {brief(pair)}. Name two different wires.")

    @staticmethod
    def from_backend(backend: Any, qubits: Any) -> "MeasurementNoise":
        """Return the rates that a chip reports for some of its qubits.

        It costs no shot, but the rates may be hours old and come with no uncertainty, and most
        chips report one error for both ways of misreading. :func:`calibrate` measures them instead.
        Only coupled pairs get a rate, so use it with a layout that needs no routing.
        A rate that is missing or broken warns, and a qubit that is not operational is refused.

        Args:
            backend: a Qiskit back end, a Braket chip, or PennyLane's device on either.
            qubits: the physical qubits of the wires 0, 1, 2 and so on. For a device with other
                labels, or another order of them, pass ``dict(zip(device.wires, qubits))``.

        >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
        >>> list(espovm.MeasurementNoise.from_backend(FakeManilaV2(), [4, 3, 2]).two_qubit)
        [(0, 1), (1, 2)]
        """
        chip, named = Chip.of(backend), isinstance(qubits, Mapping)
        places = chip.checked("qubits", list(qubits.values()) if named else qubits)
        wire_on = dict(zip(places, qubits if named else range(len(places)), strict=True))
        chip.check_alive(places)
        errors = {
            (a, b): chip.gates[min(a, b), max(a, b)]
            for a, b in combinations(places, 2)
            if (min(a, b), max(a, b)) in chip.gates
        }
        _warn_of_reports(chip, places, errors)
        # A rate p of the 16 Paulis gives a gate the infidelity 3p/4.
        gates = {
            (wire_on[a], wire_on[b]): min(4 / 3 * (error or 0.0), 1.0)
            for (a, b), error in errors.items()
        }
        flips = {w: chip.flips.get(q, min(chip.readout[q] or 0.0, 0.5)) for q, w in wire_on.items()}
        return ReportedNoise(gates, None, flips, tuple(wire_on))

    def __hash__(self) -> int:
        fields = self.two_qubit, self.long_range, self.readout, self.crosstalk, self.start
        return hash(tuple(frozenset(f.items()) if isinstance(f, Mapping) else f for f in fields))

    def __reduce__(self) -> tuple[Any, ...]:
        fields: Any = self.two_qubit, self.long_range, self.readout, self.crosstalk, self.start
        *first, crosstalk, start = (dict(f) if isinstance(f, Mapping) else f for f in fields)
        return partial(MeasurementNoise, crosstalk=crosstalk, start=start), tuple(first)

    def _starts(self, wires: Wires) -> FloatArray:
        """Return the chance that each of any ``wires`` starts in 1."""
        return np.array(_of_each("start", self.start, wires))

    def _rates(self, wires: Wires) -> Rates:
        """Return the model on the measured ``wires``."""
        n, index = len(wires), {wire: k for k, wire in enumerate(wires)}
        self._check_labels(wires)
        pairs = _pair_matrix(self.two_qubit, index, np.zeros((n, n)))
        if self.long_range is not None:
            pairs = np.where(ring_neighbours(n), pairs, _pair_matrix(self.long_range, index, pairs))
        flips = [np.broadcast_to(flip, 2) for flip in _of_each("readout", self.readout, wires)]
        return Rates(pairs, np.array(flips), faults=self._crosstalk(index))

    def _crosstalk(self, index: dict[Hashable, int]) -> Faults | None:
        chances = self.crosstalk
        if not isinstance(chances, Mapping):
            chances = dict.fromkeys(pairwise(index), chances)
        found = {
            tuple(sorted((index[a], index[b]))): chance
            for (a, b), chance in chances.items()
            if chance and a in index and b in index
        }
        if not found:
            return None
        return Faults(np.array(list(found)), rate_of(list(found.values())), np.zeros(len(index)))

    @property
    def _wants_twirls(self) -> bool:
        """Whether it was measured on twirled circuits, and so describes those best."""
        return False

    def _known_rates(self, wires: Wires) -> Rates:
        """Return the model with NaN for each gate that it neither measured nor gives a rate."""
        rates = self._rates(wires)
        if self._uncertainties():
            return rates
        return replace(rates, pairs=np.where(rates.pairs > 0, rates.pairs, np.nan))

    def _deviations(self, wires: Wires) -> list[Rates]:
        """Return the model moved by one standard error along each of its independent directions."""
        return []

    def _uncertainties(self) -> Mapping[bytes, slice]:
        """Name the runs of :meth:`_deviations`. Models that share a name err together there."""
        return {}

    def _qubits(self) -> Mapping[Hashable, int]:
        """Return the physical qubit that each wire's rates belong to, where that is known."""
        return {}

    def _check_placements(self, wires: Wires, placements: Iterable[Sequence[int]]) -> None:
        """Warn if the wires were measured on other qubits than the rates belong to."""
        known = self._qubits()
        for used in placements:
            own = [known.get(wire, qubit) for wire, qubit in zip(wires, used, strict=True)]
            if own != list(used):
                warn(
                    f"the rates in mitigate= are those of the qubits {brief(own)}, but the wires "
                    f"were measured on {brief(list(used))}, so the estimate is biased. Calibrate "
                    "on the device that measures, or give both the same qubits=.",
                    UserWarning,
                )

    def _check_labels(self, wires: Wires) -> None:
        named = set(self.readout) if isinstance(self.readout, Mapping) else set()
        for rates in (self.two_qubit, self.long_range, self.crosstalk):
            if isinstance(rates, Mapping):
                named.update(wire for pair in rates for wire in pair)
        if named and named.isdisjoint(wires):
            raise ValueError(
                f"the noise model names the wires {brief(sorted(named, key=str))}, none of "
                f"which is among the measured wires {brief(list(wires))}. Key its rates by the "
                "device's wire labels."
            )


@dataclass(frozen=True, eq=False)
class ReportedNoise(MeasurementNoise):
    """The rates of some of a chip's qubits. Any other wire is unknown, not free of noise."""

    _places: tuple[int, ...] = field(default=(), repr=False)
    """The qubit of each wire in ``readout``."""

    def __reduce__(self) -> tuple[Any, ...]:
        return ReportedNoise, (*super().__reduce__()[1], self._places)

    def _qubits(self) -> Mapping[Hashable, int]:
        wires: Any = self.readout
        return dict(zip(wires, self._places, strict=True))

    def _check_labels(self, wires: Wires) -> None:
        known: Any = self.readout
        if missing := [wire for wire in wires if wire not in known]:
            raise ValueError(
                f"the reported rates are for the wires {brief(list(known))}, and lack "
                f"{brief(missing)}. Give from_backend a dict from each measured wire to its qubit."
            )


def _warn_of_reports(chip: Chip, qubits: list[int], gates: Mapping[Pair, float | None]) -> None:
    """Warn where a chip's reports on some qubits, and on the gates between them, cannot serve."""
    missing = [f"the readout of qubit {qubit}" for qubit in qubits if chip.readout[qubit] is None]
    missing += [f"the pair {pair}" for pair, error in gates.items() if error is None]
    if missing:
        warn(
            f"the back end reports no error for {clipped(', '.join(missing), 160)}, so the rate "
            "is 0 and nothing is undone there. Use espovm.calibrate to measure it.",
            UserWarning,
        )
    broken = [f"qubit {qubit}" for qubit in qubits if not chip.works(qubit)]
    broken += [f"the pair {p}" for p in sorted(chip.couplings(qubits)) if not chip.couples(*p)]
    if broken:
        warn(
            f"the back end reports {clipped(', '.join(broken), 160)} as broken, and no rate can "
            f"undo that. {REMEDY}",
            UserWarning,
        )


def _pair_matrix(rates: PairRates, index: dict[Hashable, int], rest: FloatArray) -> FloatArray:
    if not isinstance(rates, Mapping):
        return np.full_like(rest, rates)
    matrix = rest.copy()
    for (a, b), rate in rates.items():
        if a in index and b in index:
            matrix[index[a], index[b]] = matrix[index[b], index[a]] = rate
    return matrix


class Controlled(MeasurementNoise):
    """What ``mitigate=True`` asks for: the noise that a job's own controls will show.

    Until they are back, the rates of a typical chip stand in, to choose settings and check limits.
    """

    def __init__(self) -> None:
        super().__init__(0.005, readout=0.01)

    def __reduce__(self) -> Any:
        return "CONTROLLED"

    @property
    def _wants_twirls(self) -> bool:
        return True


CONTROLLED = Controlled()
Mitigate = MeasurementNoise | bool | None


def check_noise(name: str, value: Any) -> None:
    """Refuse an option that is neither ``None`` nor a noise model."""
    if value is not None and not isinstance(value, MeasurementNoise):
        raise TypeError(
            f"{name} is {brief(value)}. Pass {'True, ' * (name == 'mitigate')}an "
            "espovm.MeasurementNoise, or what espovm.calibrate gave."
        )


def read_mitigate(value: Any) -> MeasurementNoise | None:
    """Return the noise that the option ``mitigate`` asks to undo."""
    if isinstance(value, bool | np.bool_):
        return CONTROLLED if value else None
    check_noise("mitigate", value)
    return cast(MeasurementNoise | None, value)
