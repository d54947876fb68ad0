"""Deciding which wires each measurement means, and which measurements share snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

from pl_espovm._backends.jobs import Limits
from pl_espovm._circuits.noise import MeasurementNoise, Wires
from pl_espovm._core.errors import brief, check_wire_count, default_order
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.dynamic import check_dynamic
from pl_espovm._inputs.observables import Observable, as_observable
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._inputs.wires import used_wires
from pl_espovm._pennylane.measurements import Request, ShadowMeasurement
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.equal_shots import share_equally
from pl_espovm._schemes.options import Occasion, Options
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size, cut, share_out

_PRICE_OF_SHARING = 2.0
"""Settings of its own cost a measurement as many shots again, so it may lose this much variance."""


@dataclass(frozen=True, eq=False)
class Group:
    """Requests that share snapshots, keyed by their place among the tape's measurements."""

    options: Options
    wires: Wires
    requests: Mapping[int, Request]
    quantities: Mapping[int, Quantity]
    """One for each request but those for a shadow."""
    occasion: Occasion = field(default_factory=Occasion)
    given: Scheme | None = None
    """The scheme, where earlier calls have settled it."""

    @classmethod
    def of(cls, options: Options, wires: Wires, requests: Mapping[int, Request]) -> "Group":
        check_wire_count("the measured register", len(wires))
        quantities = {
            place: as_target(request.target, len(wires))
            if request.observable is None
            else as_observable(request.observable, wires)
            for place, request in requests.items()
            if request.name != "shadow"
        }
        return cls(options, wires, requests, quantities)

    @property
    def has_shadow(self) -> bool:
        return len(self.quantities) < len(self.requests)

    @property
    def mitigate(self) -> MeasurementNoise | None:
        """The noise that the first mitigated request undoes."""
        return next((r.noise for r in self.requests.values() if r.noise is not None), None)

    def room(self, shots: int, limits: Limits | None) -> int:
        """Return how many fixed settings so many shots suffice for."""
        least = 1 if limits is None else limits.least_shots
        return max(1, shots // max(2, least, self.options.shots_per_setting or 1))

    def for_run(
        self, shots: int, fast_path: bool, limits: Limits | None, only_estimates: bool
    ) -> "Group":
        """Return the group as it is on one run, which matters to the groups of a Pauli sum."""
        asked = chain(self.quantities.values(), *self.tailored_to.values())
        if not any(quantity.is_sum for quantity in asked):
            return self
        exact = fast_path and self.options.simulate_noise is None
        unbiased = exact or all(request.noise for request in self.requests.values())
        hidden = only_estimates and not self.has_shadow
        return replace(self, occasion=Occasion(self.room(shots, limits), unbiased, hidden))

    @cached_property
    def tailored_to(self) -> dict[int, list[Quantity]]:
        """What each tailored shadow will be asked."""
        asked = {place: request.tailor_to for place, request in self.requests.items()}
        return {place: each.on(self.wires) for place, each in asked.items() if each}

    @cached_property
    def scheme(self) -> Scheme:
        later = [quantity for each in self.tailored_to.values() for quantity in each]
        return self.given or self.options.scheme(
            self.wires,
            [*self.quantities.values(), *later],
            open_ended=len(self.quantities) + len(self.tailored_to) < len(self.requests),
            tailor_to=bool(later),
            mitigate=self.mitigate,
            occasion=self.occasion,
        )

    @cached_property
    def estimators(self) -> dict[int, Estimator]:
        runner = self.options.runner
        return {
            place: Estimator(
                quantity, self.scheme, runner, request.noise, 1, request.control_variate
            )
            for place, request in self.requests.items()
            if (quantity := self.quantities.get(place))
        }

    @cached_property
    def _allocations(self) -> dict[tuple[int, bool, Limits | None], tuple[Size, ...]]:
        return {}

    def purpose(self, shots: int) -> tuple[Any, ...]:
        """Return what tells one draw for the group from another, whatever has been learnt."""
        asked = [quantity.fingerprint for quantity in self.quantities.values()]
        options = self.options.ensemble, self.options.shots_per_setting
        return self.scheme.layout, options, self.occasion.gates_are_safe, asked, shots

    def sizes(
        self, scheme: Scheme, shots: int, fast_path: bool, limits: Limits | None
    ) -> tuple[Size, ...]:
        """Share out ``shots`` by a scheme's shares. With ``limits``, circuits get equal shots."""
        scores = (score for estimator in self.estimators.values() for score in estimator.scores)
        each = self.options.shots_per_setting
        if each is None and fast_path and not any(score.slow for score in scores):
            each = 1
        if limits is None:
            return share_out(scheme, shots, each)
        return share_equally(scheme, shots, each, limits.least_shots, limits.most_shots)

    def allocate(
        self, shots: int, fast_path: bool, limits: Limits | None = None
    ) -> tuple[Size, ...]:
        """Share out ``shots``, and raise or warn now if they cannot answer the requests."""
        estimators, noise = self.estimators.values(), self.options.simulate_noise
        if (run := (shots, fast_path, limits)) not in self._allocations:
            self._allocations[run] = self.sizes(self.scheme, *run)
        sizes = self._allocations[run]
        if limits is not None:
            circuits = [count for size in sizes for count in cut(*size)]
            limits.check(circuits, "Use more shots, and no shots_per_setting below that.")
        if noise is not None:
            rates = noise._rates(self.wires)
            for stratum in self.scheme.strata:
                stratum.channel(self.scheme.layout, rates)
        for estimator in estimators:
            estimator.check(sizes)
            estimator.check_damping()
        return sizes

    def joined(self, other: "Group") -> "Group":
        """Return the group that also answers the requests of ``other``, on this group's wires."""
        if other.wires != self.wires:
            other = Group.of(self.options, self.wires, other.requests)
        requests, quantities = {**self.requests, **other.requests}, dict(self.quantities)
        return Group(self.options, self.wires, requests, quantities | dict(other.quantities))

    def serves(self, part: "Group") -> bool:
        """Say whether the questions of ``part`` fare about as well here as they do in ``part``."""
        return all(
            self.scheme.variance(self.quantities[place])
            <= _PRICE_OF_SHARING * part.scheme.variance(quantity)
            for place, quantity in part.quantities.items()
        )


def group_measurements(tape: Any, device_wires: Any, options: Options) -> list[Group]:
    """Sort a tape's requests into groups, each of which gets the tape's shots."""
    check_preparation(tape, device_wires)
    known = _known_wires(tape, device_wires)
    groups: dict[Wires, Group] = {}
    observables: list[Group] = []
    for place, measurement in enumerate(tape.measurements):
        if isinstance(measurement, ShadowMeasurement):
            request = measurement.request
            wires = _measured_wires(request, known, fixed=device_wires is not None)
            group = Group.of(options, wires, {place: request})
            if request.observable is not None:
                observables.append(group)
            else:
                groups[wires] = groups[wires].joined(group) if wires in groups else group

    pauli_sums = [group for group in observables if not _join(groups, group)]
    if len(pauli_sums) > 1:
        used = {wire for group in pauli_sums for wire in group.wires}
        requests = {place: r for group in pauli_sums for place, r in group.requests.items()}
        pauli_sums = [Group.of(options, tuple(w for w in known if w in used), requests)]
    return [*groups.values(), *pauli_sums]


def _join(groups: dict[Wires, Group], observable: Group) -> bool:
    """Put an observable among the one-block ``groups``, unless it is better off in small blocks."""
    one_block = not any(quantity.is_sum for quantity in observable.quantities.values())
    for wires, group in groups.items():
        if set(observable.wires) <= set(wires):
            joint = group.joined(observable)
            alike = one_block and len(wires) == len(observable.wires)
            if alike or (joint.serves(observable) and joint.serves(group)):
                groups[wires] = joint
                return True
    if one_block:
        groups[observable.wires] = observable
    return one_block


@unrecorded()
def with_named_wires(tape: Any, device_wires: Any) -> Any:
    """Return the tape with ``wires=None`` spelt out in its shadow measurements."""
    known = _known_wires(tape, device_wires)

    def named(measurement: Any) -> Any:
        if not isinstance(measurement, ShadowMeasurement) or measurement.request.wires is not None:
            return measurement
        wires = _measured_wires(measurement.request, known, fixed=device_wires is not None)
        return ShadowMeasurement(replace(measurement.request, wires=wires))

    measurements = list(map(named, tape.measurements))
    return tape.copy(measurements=measurements, trainable_params=tape.trainable_params)


def _known_wires(tape: Any, device_wires: Any) -> Wires:
    return tuple(default_order(tape.wires) if device_wires is None else device_wires)


def _measured_wires(request: Request, known: Wires, fixed: bool) -> Wires:
    if request.observable is not None:
        used = set(request.observable.wires)
        return tuple(wire for wire in known if wire in used) or known[:1] or (0,)
    if request.wires is not None:
        return request.wires
    items = request.tailor_to.items if request.tailor_to and not fixed else ()
    target = request.target or next((item for item in items if isinstance(item, Target)), None)
    if not fixed and target and set(known) <= set(range(target.num_qubits)):
        return tuple(range(target.num_qubits))
    if named := [wire for item in items if isinstance(item, Observable) for wire in item.wires]:
        known = tuple(default_order([*known, *named]))
    if not known:
        raise ValueError("neither the device nor the circuit has wires. Pass wires= to shadow().")
    return known


def check_preparation(tape: Any, device_wires: Any) -> None:
    """Refuse wires that the device lacks, and measurements that cannot be made mid-circuit."""
    if device_wires is not None and (missing := used_wires(tape) - set(device_wires)):
        raise ValueError(
            f"the wires {brief(sorted(missing, key=str))} are not among the device's wires "
            f"{brief(list(device_wires))}. Add them to the device, or use the labels that it has."
        )
    check_dynamic(tape.operations)
