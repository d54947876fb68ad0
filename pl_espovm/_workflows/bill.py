"""What a run will be charged for, counted as it will be sent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pl_espovm._backends.backend import Backend, Execution
from pl_espovm._backends.jobs import schedule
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
    def of(cls, backend: Backend, executions: Sequence[Execution]) -> "Bill":
        """Compile and pack circuits as a run would. What it would refuse or warn of, this does."""
        shots = [execution.shots for execution in executions]
        if not backend.limits.jobs_are_dear:
            return cls.one_by_one(shots)
        jobs = schedule(
            dict(enumerate(shots)), backend.job_limits(backend.compile(executions), False)
        )
        sizes = [len(job.parts) for job in jobs]
        return cls(len(jobs), sum(sizes), sum(job.shots * len(job.parts) for job in jobs))

    @classmethod
    def read(cls, stored: Any) -> "Bill | None":
        """Return the bill that a file's header holds, if it holds one."""
        if stored is None:
            return None
        require(all(is_integer(count) and count >= 0 for count in stored), "its bill is invalid")
        return cls(*stored)

    def __str__(self) -> str:
        jobs = f" in {self.jobs:,} job{'s' * (self.jobs > 1)}" * (self.jobs < self.circuits)
        return f"{self.circuits:,} circuits and {self.shots:,} shots{jobs}"


class Sending(NamedTuple):
    """How an experiment would go out on the device that it was planned for."""

    value: Bill | None = None
    gradient: Bill | None = None
    qubits: Sequence[int] | None = None
    """The physical qubit of each of the experiment's wires that the device has."""
    machine: Any = None
    """The device of Braket's SDK, whose gates an export keeps to. It is not saved."""
