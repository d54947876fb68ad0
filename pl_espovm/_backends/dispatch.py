"""Sending jobs, checking and keeping what comes back, and sending again what failed."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._backends import readings
from pl_espovm._backends.backend import Backend, Receipt
from pl_espovm._backends.jobs import Job, Part, schedule
from pl_espovm._backends.journal import Entry, Journal, widened
from pl_espovm._backends.readings import Failure
from pl_espovm._core.errors import clipped
from pl_espovm._core.packing import unpack
from pl_espovm._core.progress import watched
from pl_espovm._inputs.recording import waiting
from pl_espovm._kernels.bits import ByteArray, IntArray
from pl_espovm._schemes.plan import Circuit

_TRIES = 3


class Dispatch:
    """Runs the circuits that a journal lacks. Each step is in the journal before the next."""

    def __init__(
        self,
        backend: Backend,
        circuits: Sequence[Circuit],
        rng: np.random.Generator,
        journal: Journal,
    ) -> None:
        self._backend, self._circuits, self._journal = backend, circuits, journal
        self._seed = int(rng.integers(1 << 63))
        self._width = max(len(circuit.wires) for circuit in circuits)
        self._entries = journal.entries(len(circuits), self._width)
        if qubits := next((entry.qubits for entry in self._entries.values() if entry.qubits), None):
            backend.keep_to(qubits)

    @cached_property
    def _programs(self) -> Sequence[Any]:
        return self._backend.compile(self._circuits)

    def run(self, progress: bool | None) -> Callable[[int], ByteArray]:
        """Run what is missing, and return a function from a circuit's index to its bits."""
        failures: list[Failure] = []
        for _ in range(_TRIES):
            awaited = [number for number, entry in self._entries.items() if entry.bits is None]
            jobs, failures = self._missing_jobs(), []
            arrivals = self._arrivals(awaited, jobs)
            for failed in watched(arrivals, len(awaited) + len(jobs), "jobs", progress):
                failures += failed
                if final := [failure for failure in failed if not failure.retry]:
                    raise RuntimeError(self._message(final, ", and are not sent again"))
            if not failures:
                return self._reader()
        raise RuntimeError(self._message(failures, f" in {_TRIES} tries"))

    def _message(self, failures: Sequence[Failure], tries: str) -> str:
        return (
            f"{len(failures):,} of {len(self._circuits):,} circuits failed on "
            f"{self._backend.device.name}{tries}: {clipped(failures[0].reason, 400)}"
        )

    def _missing_jobs(self) -> list[Job]:
        missing = Counter({k: circuit.shots for k, circuit in enumerate(self._circuits)})
        for entry in self._entries.values():
            for part in entry.job.parts:
                missing[part.circuit] -= part.shots
        if not +missing:
            return []
        return schedule(+missing, self._backend.job_limits(self._programs, self._journal.on_disk))

    def _arrivals(self, awaited: Sequence[int], jobs: Sequence[Job]) -> Iterator[list[Failure]]:
        """Yield the failures of each job as it ends, with as many under way as the device takes."""
        for number in awaited:
            yield self._fetched(number)
        under_way: deque[tuple[int, Job, Receipt]] = deque()
        at_once = self._backend.limits.jobs_at_once
        for number, job in enumerate(jobs, max(self._entries, default=-1) + 1):
            # Seeds go by the job's number, so a resumed run does not reuse those that were spent.
            rng = np.random.default_rng([self._seed, number])
            receipt = self._backend.submit(self._programs_of(job), job.shots, rng)
            if receipt.job_id is not None:
                self._journal.write(number, Entry(job, receipt.job_id, self._backend.qubits))
            if receipt.tracked:
                # The user's callback may raise, so the job's id is kept first.
                self._backend.plugin.track(**receipt.tracked)
            under_way.append((number, job, receipt))
            if len(under_way) >= at_once:
                yield self._received(*under_way.popleft())
        while under_way:
            yield self._received(*under_way.popleft())

    def _programs_of(self, job: Job) -> list[Any]:
        return [self._programs[part.circuit] for part in job.parts]

    def _fetched(self, number: int) -> list[Failure]:
        job, job_id = self._entries[number].job, str(self._entries[number].job_id)
        try:
            return self._received(number, job, self._backend.fetch(job_id, self._programs_of(job)))
        except Exception as error:
            if number in self._entries:
                error.add_note(f"If the job {job_id} is lost, {self._journal.how_to_drop(number)}")
            raise

    def _received(self, number: int, job: Job, receipt: Receipt) -> list[Failure]:
        """Wait for a job, keep the circuits that gave shots, and return the others' failures."""
        try:
            with waiting():
                results = receipt.wait()
            readings.check_number(results, len(job.parts))
            read = [result for result in results if not isinstance(result, Failure)]
            if len(read) == len(results) > 1:
                readings.check_some_shots(sum(map(len, read)), len(read))
        except readings.BadResultError as error:
            self._journal.drop(number)
            if receipt.job_id is not None:
                error.add_note(f"The job was {receipt.job_id}.")
            raise
        parts, bits, failures = [], [], []
        rng = np.random.default_rng([self._seed, number, 1])
        for part, result in zip(job.parts, results, strict=True):
            if isinstance(result, Failure) or not len(result):
                empty = Failure("it returned no shots")
                failures.append(result if isinstance(result, Failure) else empty)
                continue
            parts.append(part)
            bits.append(self._packed(result, part, job.shots, rng))
        if parts:
            done = Job(job.shots, tuple(parts))
            self._journal.write(number, Entry(done, receipt.job_id, self._backend.qubits, bits))
        else:
            self._journal.drop(number)
        return failures

    def _packed(self, bits: ByteArray, part: Part, sent: int, rng: np.random.Generator) -> IntArray:
        if part.shots < min(sent, len(bits)):
            # The shots may have come sorted, so the padding is dropped at random.
            bits = bits[rng.permutation(len(bits))[: part.shots]]
        return widened(bits, self._width)

    def _reader(self) -> Callable[[int], ByteArray]:
        read: list[list[IntArray]] = [[] for _ in self._circuits]
        for _, entry in sorted(self._entries.items()):
            for part, bits in zip(entry.job.parts, entry.bits or (), strict=True):
                read[part.circuit].append(bits)
        asked = [circuit.shots for circuit in self._circuits]
        readings.warn_of_shots(asked, [sum(map(len, parts)) for parts in read])

        def bits_of(index: int) -> ByteArray:
            width = len(self._circuits[index].wires)
            return unpack(np.concatenate(read[index]), self._width)[:, :width]

        return bits_of
