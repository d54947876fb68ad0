"""The model of noise in the measurement circuit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._circuits.chip import REMEDY, Chip, Pair
from pl_espovm._core.errors import brief, clipped, is_real, warn
from pl_espovm._core.labels import plain_label
from pl_espovm._kernels.bits import FloatArray

Wires = tuple[Hashable, ...]
PairRates = float | Mapping[tuple[Hashable, Hashable], float]
_Flip = float | tuple[float, float]
ReadoutRates = float | Sequence[_Flip] | Mapping[Hashable, _Flip]


def ring_neighbours(num_qubits: int) -> NDArray[np.bool_]:
    """Return the matrix that says which wires are at most one step apart on the ring."""
    steps = (np.arange(num_qubits)[:, None] - np.arange(num_qubits)) % num_qubits
    return (steps <= 1) | (steps == num_qubits - 1)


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


def _rate(name: str, value: Any, most: float) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not is_real(value) or not 0 <= value <= most:
        raise ValueError(
            f"{name} is {brief(value)}, but it must be a probability from 0 to {most}."
        )
    return float(value)


def _pair_rates(name: str, rates: Any) -> Any:
    if not isinstance(rates, Mapping):
        return _rate(name, rates, 1)
    checked: dict[tuple[Hashable, ...], float] = {}
    for key, value in rates.items():
        pair = plain_label(key)
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ValueError(
                f"{name} has the key {brief(pair)}. Use a pair of wires, such as (0, 1)."
            )
        checked[pair] = _rate(f"{name}[{brief(pair)}]", value, 1)
        if checked.get(pair[::-1], checked[pair]) != checked[pair]:
            raise ValueError(f"{name} has two rates for the wires {brief(pair)}. Give one.")
    return MappingProxyType(checked)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _flip(name: str, value: Any) -> _Flip:
    if _is_list(value) and len(value) == 2:
        return _rate(name, value[0], 0.5), _rate(name, value[1], 0.5)
    return _rate(name, value, 0.5)


def _readout_rates(rates: Any) -> Any:
    if isinstance(rates, Mapping):
        plain = {plain_label(wire): value for wire, value in rates.items()}
        return MappingProxyType({w: _flip(f"readout[{brief(w)}]", v) for w, v in plain.items()})
    if _is_list(rates):
        return tuple(_flip(f"readout[{k}]", value) for k, value in enumerate(rates))
    return _rate("readout", rates, 0.5)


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

    >>> espovm.MeasurementNoise(0.01, readout={"a": 0.02, "b": (0.01, 0.05)}).readout["b"]
    (0.01, 0.05)
    """

    two_qubit: PairRates = 0.0
    long_range: PairRates | None = None
    readout: ReadoutRates = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "two_qubit", _pair_rates("two_qubit", self.two_qubit))
        if self.long_range is not None:
            object.__setattr__(self, "long_range", _pair_rates("long_range", self.long_range))
        object.__setattr__(self, "readout", _readout_rates(self.readout))

    @staticmethod
    def from_backend(backend: Any, qubits: Any) -> "MeasurementNoise":
        """Return the rates that a Qiskit back end reports for some of its qubits.

        It costs no shot, but the rates may be hours old and come with no uncertainty, and a
        reading's error is taken to be the same both ways. :func:`calibrate` measures them instead.
        Only coupled pairs get a rate, so use it with a layout that needs no routing.
        A rate that is missing or broken warns, and a qubit that is not operational is refused.

        Args:
            backend: a Qiskit back end.
            qubits: the physical qubits of the wires 0, 1, 2 and so on. For a device with other
                labels, or another order of them, pass ``dict(zip(device.wires, initial_layout))``.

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
        flips = {wire: min(chip.readout[qubit] or 0.0, 0.5) for qubit, wire in wire_on.items()}
        return ReportedNoise(gates, None, flips, tuple(wire_on))

    def __hash__(self) -> int:
        fields = self.two_qubit, self.long_range, self.readout
        return hash(tuple(frozenset(f.items()) if isinstance(f, Mapping) else f for f in fields))

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.two_qubit, self.long_range, self.readout
        return MeasurementNoise, tuple(dict(f) if isinstance(f, Mapping) else f for f in fields)

    def _rates(self, wires: Wires) -> Rates:
        """Return the model on the measured ``wires``."""
        n, index = len(wires), {wire: k for k, wire in enumerate(wires)}
        self._check_labels(wires)
        pairs = _pair_matrix(self.two_qubit, index, np.zeros((n, n)))
        if self.long_range is not None:
            pairs = np.where(ring_neighbours(n), pairs, _pair_matrix(self.long_range, index, pairs))
        flips: Any = self.readout
        if isinstance(flips, Mapping):
            flips = [flips.get(wire, 0.0) for wire in wires]
        elif not isinstance(flips, tuple):
            flips = [flips] * n
        elif len(flips) != n:
            raise ValueError(
                f"readout lists {len(flips)} rates, but {n} wires are measured. "
                "Give one for each, or a dict from wire to rate."
            )
        return Rates(pairs, np.array([np.broadcast_to(flip, 2) for flip in flips]))

    def _known_rates(self, wires: Wires) -> Rates:
        """Return the model with NaN for each gate that it neither measured nor gives a rate."""
        rates = self._rates(wires)
        if self._fit_name() is not None:
            return rates
        return replace(rates, pairs=np.where(rates.pairs > 0, rates.pairs, np.nan))

    def _deviations(self, wires: Wires) -> list[Rates]:
        """Return the model moved by one standard error along each of its independent directions."""
        return []

    def _fit_name(self) -> bytes | None:
        """Return what tells this model's fit from any other, if its rates were fitted to data."""
        return None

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
                    "on the device that measures, or give both one initial_layout.",
                    UserWarning,
                )

    def _check_labels(self, wires: Wires) -> None:
        named = set(self.readout) if isinstance(self.readout, Mapping) else set()
        for rates in (self.two_qubit, self.long_range):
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


def check_noise(name: str, value: Any) -> None:
    """Refuse an option that is neither ``None`` nor a noise model."""
    if value is not None and not isinstance(value, MeasurementNoise):
        raise TypeError(
            f"{name} is {brief(value)}. Pass an espovm.MeasurementNoise, or what "
            "espovm.calibrate gave."
        )
