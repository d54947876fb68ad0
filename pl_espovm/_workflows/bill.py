"""What a run will be charged for, counted as it will be sent."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pl_espovm._core.errors import brief, is_integer, is_real, warn
from pl_espovm._core.saved import require

_TASK_FEE = 0.30
"""The US dollars that Braket adds for each task on a chip. No device declares them."""


class Bill(NamedTuple):
    """Jobs, which Braket calls tasks, with all their circuits and shots."""

    jobs: int
    circuits: int
    shots: int
    seconds: float | None = None
    """The time that IBM would bill."""
    dollars: float | None = None
    """What Braket would charge."""

    @classmethod
    def one_by_one(cls, shots: Sequence[int]) -> "Bill":
        """Return the bill where nothing is known of the service: a job for each circuit."""
        return cls(len(shots), len(shots), sum(shots))

    @classmethod
    def read(cls, stored: Any) -> "Bill | None":
        """Return the bill that a file's header holds, if it holds one."""
        if stored is None:
            return None
        counts_fit = all(is_integer(count) and count >= 0 for count in stored[:3])
        charges_fit = all(charge is None or _is_amount(charge) for charge in stored[3:])
        require(counts_fit and charges_fit, "its bill is invalid")
        return cls(*stored)

    def priced_by(self, machine: Any) -> "Bill":
        """Add the price that a device of Braket's SDK declares, unless that is for its time."""
        cost = machine and machine.properties.service.deviceCost
        if not cost or cost.unit not in ("shot", "task"):
            return self
        per_shot, per_task = (cost.price, _TASK_FEE) if cost.unit == "shot" else (0, cost.price)
        return self._replace(dollars=per_shot * self.shots + per_task * self.jobs)

    def qpu_seconds(self) -> float:
        """Return the time that IBM would bill, if it is known."""
        if self.seconds is None:
            raise ValueError(
                "the experiment's time on a chip is not known. Plan a QNode on qiskit.remote, "
                "with a back end that reports the durations of its gates."
            )
        return self.seconds

    def cost(self, **prices: float | None) -> float:
        """Return the cost at the prices of :meth:`Experiment.cost`, or else at the device's."""
        given = {name: price for name, price in prices.items() if price is not None}
        for name, price in given.items():
            if not _is_amount(price):
                raise ValueError(f"{name} is {brief(price)}. Pass a price of 0 or more.")
        if given:
            amounts: dict[str, float] = {
                "per_circuit": self.circuits,
                "per_shot": self.shots,
                "per_task": self.jobs,
            }
            if "per_second" in given:
                amounts["per_second"] = self.qpu_seconds()
            return sum((price * amounts[name] for name, price in given.items()), 0.0)
        if self.dollars is None:
            warn(
                "the device declares no price for a shot or a task, so the cost counts as 0. Pass "
                "per_shot= and per_task=, or on IBM per_second=.",
                UserWarning,
            )
        return self.dollars or 0.0

    def __str__(self) -> str:
        sent = f"{self.circuits:,} circuit{'s' * (self.circuits > 1)} and {self.shots:,} shots"
        if not self.jobs:
            return f"{sent}, sampled from the simulator's state"
        sent += f" in {self.jobs:,} job{'s' * (self.jobs > 1)}" * (self.jobs < self.circuits)
        if self.seconds is not None:
            sent += f", about {self.seconds:,.1f} s of the chip's time"
        return sent if self.dollars is None else f"{sent}, about ${self.dollars:,.2f}"


def _is_amount(value: Any) -> bool:
    return is_real(value) and 0 <= value < math.inf


class Sending(NamedTuple):
    """How an experiment would go out on the device that it was planned for."""

    value: Bill | None = None
    gradient: Bill | None = None
    qubits: Sequence[int] | None = None
    """The physical qubit of each of the experiment's wires that the device has."""
    machine: Any = None
    """The device of Braket's SDK, whose gates an export keeps to. It is not saved."""
    call: Bill | None = None
    """What a call sends for a Pauli sum, whose export may have other settings."""
