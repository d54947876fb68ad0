"""Snapshots from real measurement circuits, on any device that takes shots."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pl_espovm._backends.base import Backend
from pl_espovm._backends.checkpoint import Checkpoint, Journal
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.tapes import Register, bits_of_counts
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.progress import watched
from pl_espovm._core.runner import Runner
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.base import Scheme
from pl_espovm._schemes.plan import Circuit, Plan, Record

_CHECKPOINT_BATCH = 25


@dataclass(frozen=True)
class CircuitSampler:
    """Sends one circuit for each setting, in as few batches as the device allows."""

    backend: Backend
    runner: Runner
    checkpoint: Checkpoint | None = None

    is_fast_path = False

    def check(self, scheme: Scheme, preparation: Any) -> None:
        Register.of(scheme, preparation.op_wires, self.backend.device.wires)

    def collect(self, orders: Sequence[Order]) -> list[Iterator[Record]]:
        return list(map(self._records, orders))

    def _records(self, order: Order) -> Iterator[Record]:
        scheme, sizes, preparations, rng = order
        register = Register.of(scheme, preparations[0].op_wires, self.backend.device.wires)
        plan, journal = Plan.draw(scheme, sizes, rng), None
        if self.checkpoint:
            # Two-qubit gates show what a noise transform does to the measurement.
            fixed = Plan.draw(scheme, sizes, np.random.default_rng(0)).circuits()
            gates = Circuit(list(dict.fromkeys(g for c in fixed for g in c.gates)), 1)
            probes = [register.tape(tape.operations, gates) for tape in preparations]
            journal = self.checkpoint.open([self.backend.describe(probes), scheme, sizes])
            plan = journal.keep(plan)
        circuits, separator = plan.circuits(), self.backend.separator(scheme.wires)

        def tape(index: int) -> Any:
            which, circuit = divmod(index, len(circuits))
            return register.tape(preparations[which].operations + separator, circuits[circuit])

        shots = [circuit.shots for circuit in circuits] * len(preparations)
        bits = self.run(tape, shots, len(register.wires), rng, journal)
        for _ in preparations:
            yield plan.read(islice(bits, len(circuits)))

    def run(
        self,
        tape: Callable[[int], Any],
        shots: Sequence[int],
        width: int,
        rng: np.random.Generator,
        journal: Journal | None = None,
    ) -> Iterator[ByteArray]:
        """Run ``tape(k)`` with ``shots[k]`` unless the journal has it, and yield the bits read."""
        done = journal.finished(len(shots), width) if journal else {}
        # Plugins take a batch as one job only if its circuits have equal shots.
        waiting = defaultdict(list)
        for index, count in enumerate(shots):
            if index not in done:
                waiting[count].append(index)
        size = min(self.backend.batch_size, _CHECKPOINT_BATCH if journal else len(shots))
        batches = [
            alike[k : k + size] for alike in waiting.values() for k in range(0, len(alike), size)
        ]
        # Seeds go by the circuit, so a resumed run does not reuse those of the finished batches.
        seed = int(rng.integers(1 << 63))
        sent = (
            self.backend.run([tape(k) for k in batch], np.random.default_rng([seed, batch[0]]))
            for batch in batches
        )
        arrivals = watched(sent, len(batches), "batches", self.runner.progress)
        for results, batch in zip(arrivals, batches, strict=True):
            read = {k: pack(bits_of_counts(r, width)) for k, r in zip(batch, results, strict=True)}
            if journal:
                journal.add(read)
            done |= read
        return (unpack(done[index], width) for index in range(len(shots)))
