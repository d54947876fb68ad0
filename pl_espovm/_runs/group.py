"""Requests that share snapshots, and the scheme that measures them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

from pl_espovm._circuits import layout_on
from pl_espovm._circuits.noise import Controlled, MeasurementNoise, Wires
from pl_espovm._core.errors import check_circuit_count, check_wire_count
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._inputs.observables import as_observable
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.requests import Request
from pl_espovm._schemes.choose import scheme_for
from pl_espovm._schemes.equal_shots import share_equally
from pl_espovm._schemes.learner import Learner
from pl_espovm._schemes.options import Options
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.shots import Size, cut, share_out
from pl_espovm._schemes.sums.words import Words
from pl_espovm._schemes.twirled_shots import control_shots, least_controlled_shots, share_in_pairs


@dataclass(frozen=True, eq=False)
class Group:
    """Requests that share snapshots, keyed by their place among the tape's measurements."""

    options: Options
    capabilities: Capabilities
    wires: Wires
    requests: Mapping[int, Request]
    quantities: Mapping[int, Quantity]
    """One for each request but those for a shadow."""
    most_settings: int | None = None
    """How many fixed settings its shots suffice for, if that is known."""
    only_estimates: bool = False
    """Whether no snapshot reaches the user, who could ask it anything."""
    given: Scheme | None = None
    """The scheme, where earlier shots have settled it."""

    @classmethod
    def of(
        cls,
        options: Options,
        capabilities: Capabilities,
        wires: Wires,
        requests: Mapping[int, Request],
    ) -> "Group":
        """Read what is asked as quantities on ``wires``."""
        check_wire_count("the measured register", len(wires))
        quantities = {
            place: as_target(request.target, len(wires))
            if request.observable is None
            else as_observable(request.observable, wires)
            for place, request in requests.items()
            if request.name != "shadow"
        }
        return cls(options, capabilities, wires, requests, quantities)

    def with_shots(self, shots: int, only_estimates: bool = True) -> "Group":
        """Return the group for so many shots, which matter to the settings of a Pauli sum."""
        if not shots or not self.has_sum:
            return self
        hidden = only_estimates and not self.has_shadow
        return replace(self, most_settings=self.room(shots), only_estimates=hidden)

    @property
    def has_shadow(self) -> bool:
        return len(self.quantities) < len(self.requests)

    @property
    def is_modelled(self) -> bool:
        """Whether the slopes of its fidelities come from its snapshots."""
        return any(request.model for request in self.requests.values())

    @property
    def has_sum(self) -> bool:
        """Whether a Pauli sum is asked, now or of a tailored shadow."""
        return any(q.is_sum for q in chain(self.quantities.values(), *self.tailored_to.values()))

    @property
    def mitigate(self) -> MeasurementNoise | None:
        """The noise that the first mitigated request undoes."""
        return next((r.noise for r in self.requests.values() if r.noise is not None), None)

    @cached_property
    def has_controls(self) -> bool:
        """Whether its jobs bring their own controls."""
        return any(isinstance(request.noise, Controlled) for request in self.requests.values())

    @cached_property
    def is_twirled(self) -> bool:
        """Whether its circuits are twirled. A plain shadow never is, so that all can be pooled."""
        noises = [request.noise for request in self.requests.values() if request.noise]
        plain = any(r.name == "shadow" and r.noise is None for r in self.requests.values())
        return self.has_controls or (not plain and any(noise._wants_twirls for noise in noises))

    @property
    def gates_are_safe(self) -> bool:
        """Whether gates cause no bias, as they have no noise or it is undone."""
        if self.has_controls:  # They probe the circuits of random settings, and no fixed ones.
            return False
        noiseless = self.capabilities.fast_path and self.options.simulate_noise is None
        return noiseless or all(request.noise for request in self.requests.values())

    @property
    def shots_of_a_setting(self) -> int:
        """The least that a fixed setting takes: one circuit, with an error bar.

        Twirled, it takes a pair of them, and with controls as much as a third.
        """
        circuit = max(2, self.capabilities.least_shots, self.options.shots_per_setting or 1)
        return circuit * (1 + self.is_twirled + self.has_controls)

    @property
    def least_shots(self) -> int:
        """The shots that its controls call for, if it has any."""
        return self.has_controls * least_controlled_shots(self.capabilities.least_shots)

    def room(self, shots: int) -> int:
        """Return how many fixed settings so many shots suffice for."""
        return max(1, shots // self.shots_of_a_setting)

    @cached_property
    def tailored_to(self) -> dict[int, list[Quantity]]:
        """What each tailored shadow will be asked."""
        asked = {place: request.tailor_to for place, request in self.requests.items()}
        return {place: each.on(self.wires) for place, each in asked.items() if each}

    @cached_property
    def scheme(self) -> Scheme:
        """The best scheme that the options and the device allow."""
        return self.given or scheme_for(self._goal())

    def has_scheme(self, scheme: Scheme) -> bool:
        """Say whether that very scheme has been chosen, without choosing one now."""
        return vars(self).get("scheme") is scheme

    def _goal(self) -> Goal:
        options, later = self.options, list(chain(*self.tailored_to.values()))
        layout, noise = layout_on(self.wires, options.layout), self.mitigate
        return Goal(
            replace(layout, twirled=True) if self.is_twirled else layout,
            [*self.quantities.values(), *later],
            open_ended=len(self.quantities) + len(self.tailored_to) < len(self.requests),
            block_size=None if isinstance(options.block_size, str) else int(options.block_size),
            z_fraction=None if isinstance(options.z_fraction, str) else float(options.z_fraction),
            clifford_only=self.capabilities.clifford_only,
            two_qubit_gates=self.capabilities.two_qubit_gates,
            most_settings=self.most_settings,
            ensemble=options.ensemble,
            tailor_to=bool(later),
            mitigate=options.simulate_noise or noise if self.has_controls else noise,
            simulate_noise=options.simulate_noise,
            gates_are_safe=self.gates_are_safe,
            only_estimates=self.only_estimates,
            tangents=self.is_modelled,
        )

    @cached_property
    def estimators(self) -> dict[int, Estimator]:
        """One for each quantity."""
        runner = self.options.runner
        return {
            place: Estimator(
                quantity, self.scheme, runner, request.noise, 1, request.control_variate
            )
            for place, request in self.requests.items()
            if (quantity := self.quantities.get(place))
        }

    @cached_property
    def question(self) -> Hashable:
        """What stays the same while coefficients change, or ``None`` if shots can teach nothing."""
        sums = [quantity for quantity in self.quantities.values() if isinstance(quantity, PauliSum)]
        if not self.only_estimates or len(sums) < len(self.quantities):
            return None
        return (
            self.wires,
            tuple(map(Words.of, sums)),
            self.mitigate,
            self.gates_are_safe,
            self.is_twirled,
        )

    @cached_property
    def new_learner(self) -> Learner | None:
        """A learner that has seen no shot yet."""
        rates = None if self.mitigate is None else self.mitigate._rates(self.wires)
        return self.scheme.learner(list(self.quantities.values()), rates)

    def definition(self, shots: int | None) -> tuple[Any, ...]:
        """Return what a checkpoint knows the group by, whatever has been learnt about it."""
        asked = [quantity.fingerprint for quantity in self.quantities.values()]
        options = self.options.ensemble, self.options.shots_per_setting
        safe = self.has_sum and self.gates_are_safe  # Only a sum's settings depend on it.
        return self.scheme.layout, options, safe, asked, shots

    def share_out(self, scheme: Scheme, shots: int) -> tuple[Size, ...]:
        """Share out ``shots`` by a scheme's shares, in circuits that the device takes."""
        scores = (score for estimator in self.estimators.values() for score in estimator.scores)
        each, limits = self.options.shots_per_setting, self.capabilities.limits
        if each is None and self.capabilities.fast_path and not any(s.slow for s in scores):
            each = 1
        if shots < self.least_shots:
            raise ValueError(
                f"shots is {shots:,}, too few to pay for the controls of mitigate=True as well. "
                f"Use at least {self.least_shots:,}."
            )
        kept = control_shots(scheme, shots) if self.has_controls else 0
        if self.is_twirled and not self.capabilities.fast_path:
            bounds = (limits.least_shots, limits.most_shots) if limits else None
            return share_in_pairs(scheme, shots, kept, each, bounds)
        if limits is None:
            return share_out(scheme, shots - kept, each)
        return share_equally(scheme, shots, each, limits.least_shots, limits.most_shots)

    @cached_property
    def _sizes(self) -> dict[int, tuple[Size, ...]]:
        return {}

    def sizes(self, shots: int) -> tuple[Size, ...]:
        """Share out ``shots`` by the group's own scheme."""
        if shots not in self._sizes:
            self._sizes[shots] = self.share_out(self.scheme, shots)
        return self._sizes[shots]

    def check(self, shots: int) -> None:
        """Raise or warn now if so many shots cannot answer the requests."""
        sizes, noise = self.sizes(shots), self.options.simulate_noise
        if not self.capabilities.fast_path:
            check_circuit_count(sum(size.num_settings for size in sizes))
        if (limits := self.capabilities.limits) is not None:
            circuits = [count for size in sizes for count in cut(*size)]
            limits.check(circuits, "Use more shots, and no shots_per_setting below that.")
        if noise is not None:
            rates = noise._rates(self.wires)
            for stratum in self.scheme.strata:
                stratum.channel(self.scheme.layout, rates)
        for estimator in self.estimators.values():
            estimator.check(sizes)
            if not (self.has_controls and self.capabilities.fast_path and noise is None):
                estimator.check_damping()

    def joined(self, other: "Group") -> "Group":
        """Return the group that also answers the requests of ``other``, on this group's wires."""
        if other.wires != self.wires:
            other = Group.of(self.options, self.capabilities, self.wires, other.requests)
        requests = {**self.requests, **other.requests}
        return replace(self, requests=requests, quantities={**self.quantities, **other.quantities})
