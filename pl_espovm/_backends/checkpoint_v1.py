"""Checkpoints of release 0.1.0, which are taken up where they are provably the same run.

Such a run's folder is named by a digest, which is rebuilt here from plain values. Their order and
nesting are that release's, and cannot change.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.digest import digest, holds_function, is_users_own, operator_parts
from pl_espovm._backends.sampler import Order
from pl_espovm._backends.tapes import counts_tape, operations
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import warn
from pl_espovm._core.saved import require, same
from pl_espovm._io import storage
from pl_espovm._io.documents import read_outcomes, read_plan
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.plan import Plan
from pl_espovm._schemes.sums import CommutingScheme

_CHOSEN_SETTINGS = range(75, 201)
"""How many settings that release drew if it chose their shots itself, and gave each several."""


class OldRun(NamedTuple):
    """Settings, and the packed bits of each circuit that was finished, keyed by its index."""

    plan: Plan
    bits: dict[int, IntArray]


class _Shape(NamedTuple):
    """What a run's name says of its settings."""

    ensemble: tuple[str, int, int, float]
    random_shots: int
    shots_each: int
    basis_shots: int


def _read_shape(document: storage.Document) -> tuple[_Shape, Plan]:
    header, offsets = document.header, document.arrays["offsets"].tolist()
    kind, size, probability = (header[key] for key in ("ensemble", "block_size", "z_probability"))
    ensemble, each = (kind, len(header["wires"]), size, probability), [*offsets, 1][1]
    return _Shape(ensemble, offsets[-1], each, header["basis_shots"]), read_plan(document)


class OldRuns:
    """The runs that release 0.1.0 left in a folder. They are only read."""

    def __init__(self, folder: Path | None, seed_name: str) -> None:
        self._folder, self._seed_name, self._taken = folder, seed_name, Counter[str]()

    @cached_property
    def _stored(self) -> dict[str, tuple[Path, _Shape, Plan]]:
        paths = sorted(self._folder.glob("*/settings.espovm")) if self._folder else []
        return {path.parent.name: (path.parent, *storage.read(path, _read_shape)) for path in paths}

    def take(self, backend: Backend, order: Order, wires: Wires, each: int | None) -> OldRun | None:
        """Return the order's next run. It reads ``wires``, with ``each`` shots a setting."""
        grouped = isinstance(order.scheme, CommutingScheme)
        shapes = {
            shape: None
            for _, shape, plan in self._stored.values()
            if (grouped and same(plan.scheme.layout, order.scheme.layout))
            or (same(plan.scheme, order.scheme) and _fits(shape, order, each))
        }
        for shape in shapes:
            name, doubt = self._name(backend, order, wires, shape, each or shape.shots_each)
            if found := self._stored.get(f"{name}-{self._taken[name] + 1}"):
                self._taken[name] += 1
                if not doubt and not grouped:
                    return _read_run(found[0], found[2], len(order.preparations))
                remedy = f"drew random settings, as ensemble={shape.ensemble[0]!r} still does"
                warn(
                    f"the run {found[0].name} of the checkpoint is from release 0.1.0, which "
                    f"{f'did not record {doubt}' if doubt else remedy}. So it is left as it is, "
                    "and a new run begins.",
                    UserWarning,
                )
        return None

    def _name(
        self, backend: Backend, order: Order, wires: Wires, shape: _Shape, each: int
    ) -> tuple[str, str | None]:
        """Return the digest of a run, and what it leaves out that could make it another run."""
        layout, (options, doubt) = order.scheme.layout, backend.configuration_v1()
        network = layout.phases(shape.ensemble[2])
        every_gate = network.gates(np.ones(len(network.slots), np.uint8))
        probe = [op for gate in every_gate for op in operations(gate, wires)]
        tapes = [counts_tape([*tape.operations, *probe], wires, 1) for tape in order.preparations]
        for function, args, kwargs in backend.noise_transforms():
            tapes = [new for tape in tapes for new in function(tape, *args, **kwargs)[0]]
        own = []

        def spell(op: Any) -> Any:
            if holds_function(op):
                return op.decomposition()
            own.extend([f"what {op.name} does"] * is_users_own(op))
            return operator_parts(op)

        device = [
            backend.device.name,
            backend.device.wires,
            [t.operations for t in tapes],
            *options,
        ]
        register = [[layout.wires, shape.ensemble, layout.kind], wires]
        allocation = [shape.random_shots, each, shape.basis_shots]
        name = digest([self._seed_name, [device, register, allocation]], spell)
        return name, doubt or next(iter(own), None)


def _fits(shape: _Shape, order: Order, each: int | None) -> bool:
    """Say whether a run of this shape is what the order's options gave in that release."""
    shots = [size.num_shots for size in order.sizes]
    if sum(shots) != shape.random_shots + shape.basis_shots:
        return False
    if order.scheme.fixed_shares and shots[0] != shape.random_shots:
        return False
    settings = -(-shape.random_shots // shape.shots_each)
    chosen = settings in _CHOSEN_SETTINGS or settings == shape.random_shots < _CHOSEN_SETTINGS.stop
    return chosen if each is None else shape.shots_each == (min(each, shape.random_shots) or 1)


def _read_run(folder: Path, plan: Plan, preparations: int) -> OldRun:
    count = preparations * len(plan.circuits())

    def read(document: storage.Document) -> Sequence[tuple[int, IntArray]]:
        indices, shots = zip(*document.header["shots"], strict=True)
        bits = read_outcomes(document, "bits", plan.width)
        fits = sum(shots) == len(bits) and 0 <= min(indices) <= max(indices) < count
        require(fits and document.header["draws"] == [plan.name], "it is another run's")
        return list(zip(indices, np.split(bits, np.cumsum(shots)[:-1]), strict=True))

    paths = sorted(folder.glob(f"batch-{plan.name[:8]}-*.espovm"))
    # That release also kept circuits that came back empty.
    return OldRun(plan, {k: b for path in paths for k, b in storage.read(path, read) if len(b)})
