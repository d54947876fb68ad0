"""What a run will be charged for, counted as it will be sent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pl_espovm._core.errors import is_integer
from pl_espovm._core.saved import require


class Bill(NamedTuple):
    """Jobs, which Braket calls tasks, with all their circuits and shots."""

    jobs: int
    circuits: int
    shots: int

    @classmethod
    def one_by_one(cls, shots: Sequence[int]) -> "Bill":
        """Return the bill where nothing is known of the service: a job for each circuit."""
        return cls(len(shots), len(shots), sum(shots))

    @classmethod
    def read(cls, stored: Any) -> "Bill | None":
        """Return the bill that a file's header holds, if it holds one."""
        if stored is None:
            return None
        require(all(is_integer(count) and count >= 0 for count in stored), "its bill is invalid")
        return cls(*stored)

    def __str__(self) -> str:
        sent = f"{self.circuits:,} circuit{'s' * (self.circuits > 1)} and {self.shots:,} shots"
        if not self.jobs:
            return f"{sent}, sampled from the simulator's state"
        return sent + f" in {self.jobs:,} job{'s' * (self.jobs > 1)}" * (self.jobs < self.circuits)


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
