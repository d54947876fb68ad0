"""Checkpoints of release 0.1.0, which are taken up where they are provably the same run.

Such a run's folder is named by a digest, which is rebuilt here from plain values. Their order and
nesting are that release's, and cannot change.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.digest import (
    digest,
    holds_function,
    is_users_own,
    operator_parts,
    plain_options,
)
from pl_espovm._backends.jobs import Job, Part
from pl_espovm._backends.journal import Entry, Journal, widened
from pl_espovm._backends.tapes import counts_tape, operations
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import warn
from pl_espovm._core.packing import unpack
from pl_espovm._core.provenance import Stamp
from pl_espovm._core.saved import require, same
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._io import storage
from pl_espovm._io.documents import plan_document, read_outcomes, read_plan
from pl_espovm._kernels.bits import IntArray
from pl_espovm._runs.design import Draw
from pl_espovm._runs.run import fit_to
from pl_espovm._schemes.plan import Plan
from pl_espovm._schemes.sums import CommutingScheme

_CHOSEN_SETTINGS = range(75, 201)
"""How many settings that release drew if it chose their shots itself, and gave each several."""


class OldRun(NamedTuple):
    """Settings, and the packed bits of each circuit that was finished, keyed by its index."""

    plan: Plan
    bits: dict[int, IntArray]


class _RunShape(NamedTuple):
    """What a run's name says of its settings."""

    ensemble: tuple[str, int, int, float]
    random_shots: int
    shots_each: int
    basis_shots: int


def _read_shape(document: storage.Document) -> tuple[_RunShape, Plan]:
    header, offsets = document.header, document.arrays["offsets"].tolist()
    kind, size, probability = (header[key] for key in ("ensemble", "block_size", "z_probability"))
    ensemble, each = (kind, len(header["wires"]), size, probability), [*offsets, 1][1]
    return _RunShape(ensemble, offsets[-1], each, header["basis_shots"]), read_plan(document)


class OldRuns:
    """The runs that release 0.1.0 left in a folder. They are only read."""

    def __init__(self, folder: Path | None, seed_name: str) -> None:
        self._folder, self._seed_name, self._taken = folder, seed_name, Counter[str]()

    @cached_property
    def _stored(self) -> dict[str, tuple[Path, _RunShape, Plan]]:
        paths = sorted(self._folder.glob("*/settings.espovm")) if self._folder else []
        return {path.parent.name: (path.parent, *storage.read(path, _read_shape)) for path in paths}

    def take_over(
        self, draws: Sequence[Draw], plans: Sequence[Plan], backend: Backend, journal: Journal
    ) -> None:
        """Begin a new journal with each draw's old run if it has one, and else with its plan."""
        if not journal.is_new or not self._stored:
            return
        registers = [fit_to(backend, draw.scheme, draw.tapes)[1] for draw in draws]
        runs = [self._take(backend, *pair) for pair in zip(draws, registers, strict=True)]
        plans = [run.plan if run else plan for run, plan in zip(runs, plans, strict=True)]
        plans = journal.keep(plans, partial(plan_document, "checkpoint"), read_plan)
        start, width = 0, max(map(len, registers))
        for number, (draw, run, plan) in enumerate(zip(draws, runs, plans, strict=True)):
            shots = plan.shots * len(draw.tapes)
            if run and run.bits and run.plan.name == plan.name:
                parts = tuple(Part(start + k, shots[k]) for k in run.bits)
                bits = [widened(unpack(rows, plan.width), width) for rows in run.bits.values()]
                job = Job(max(part.shots for part in parts), parts)
                journal.write(number, Entry(job, None, None, bits), Stamp())
            start += len(shots)

    def _take(self, backend: Backend, draw: Draw, wires: Wires) -> OldRun | None:
        """Return the next old run of a draw whose circuits read ``wires``."""
        if is_dynamic(draw.tapes[0].operations):
            return None
        each = draw.group.options.shots_per_setting
        grouped = isinstance(draw.scheme, CommutingScheme)
        shapes = {
            shape: None
            for _, shape, plan in self._stored.values()
            if (grouped and same(plan.scheme.layout, draw.scheme.layout))
            or (same(plan.scheme, draw.scheme) and _fits(shape, draw, each))
        }
        for shape in shapes:
            name, doubt = self._name(backend, draw, wires, shape, each or shape.shots_each)
            if found := self._stored.get(f"{name}-{self._taken[name] + 1}"):
                self._taken[name] += 1
                if not doubt and not grouped:
                    return _read_run(found[0], found[2], len(draw.tapes))
                remedy = f"drew random settings, as ensemble={shape.ensemble[0]!r} still does"
                warn(
                    f"the run {found[0].name} of the checkpoint is from release 0.1.0, which "
                    f"{f'did not record {doubt}' if doubt else remedy}. So it is left as it is, "
                    "and a new run begins.",
                    UserWarning,
                )
        return None

    def _name(
        self, backend: Backend, draw: Draw, wires: Wires, shape: _RunShape, each: int
    ) -> tuple[str, str | None]:
        """Return the digest of a run, and what it leaves out that could make it another run."""
        layout, (options, doubt) = draw.scheme.layout, _configuration(backend)
        network = layout.phases(shape.ensemble[2])
        every_gate = network.gates(np.ones(len(network.slots), np.uint8))
        probe = [op for gate in every_gate for op in operations(gate, wires)]
        tapes = [counts_tape([*tape.operations, *probe], wires, 1) for tape in draw.tapes]
        for function, args, kwargs in backend.plugin.noise_transforms():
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


def _configuration(backend: Any) -> tuple[list[Any], str | None]:
    """Return the device's options that the release knew a run by, and any that it left in doubt."""
    # A vendor's class cannot be imported unless its plugin is installed.
    readers = {"QiskitSimulator": _aer, "QiskitRemote": _ibm, "Braket": _braket}
    if (read := readers.get(type(backend).__name__)) is None:
        return [], None
    options, doubts = read(backend, backend.device)
    return [plain_options(options)], next((what for what in doubts if doubts[what]), None)


def _aer(_: Any, device: Any) -> tuple[list[Any], dict[str, Any]]:
    noise = device.backend.options.get("noise_model")
    options = [device.backend.name, noise, device.run_args, device.transpile_args]
    return options, {"compile_backend=": device.compile_backend}


def _ibm(backend: Any, device: Any) -> tuple[list[Any], dict[str, Any]]:
    placed = backend.options.transpiler.get("initial_layout") is not None
    doubts = {
        "the qubits that each circuit ran on": backend.compiler.chip.gates and not placed,
        "compile_backend=": device.compile_backend is not device.backend,
    }
    noise = device.backend.options.get("noise_model")
    return [device.backend.name, noise, *backend.options], doubts


def _braket(backend: Any, _: Any) -> tuple[list[Any], dict[str, Any]]:
    machine, (noise, own_noise), _, _, run, _ = backend.options
    run = {k: v for k, v in run.items() if k != "s3_destination_folder"}
    doubts = {
        # With other native gates, the plugin could not have run those circuits verbatim.
        "verbatim=": backend.takes_verbatim and {"rx", "rz"} <= backend.native_gates,
        "the machine's noise model": own_noise,
        "readout noise": noise and noise.get_instructions_by_type().readout_noise,
    }
    return [getattr(machine, "arn", machine.name), noise, run], doubts


def _fits(shape: _RunShape, draw: Draw, each: int | None) -> bool:
    """Say whether a run of this shape is what the draw's options gave in that release."""
    shots = [size.num_shots for size in draw.rounded_sizes]
    if sum(shots) != shape.random_shots + shape.basis_shots:
        return False
    if draw.scheme.fixed_shares and shots[0] != shape.random_shots:
        return False
    settings = -(-shape.random_shots // shape.shots_each)
    chosen = settings in _CHOSEN_SETTINGS or settings == shape.random_shots < _CHOSEN_SETTINGS.stop
    return chosen if each is None else shape.shots_each == (min(each, shape.random_shots) or 1)


def _read_run(folder: Path, plan: Plan, preparations: int) -> OldRun:
    count = preparations * len(plan.shots)

    def read(document: storage.Document) -> Sequence[tuple[int, IntArray]]:
        indices, shots = zip(*document.header["shots"], strict=True)
        bits = read_outcomes(document, "bits", plan.width)
        fits = sum(shots) == len(bits) and 0 <= min(indices) <= max(indices) < count
        require(fits and document.header["draws"] == [plan.name], "it is another run's")
        return list(zip(indices, np.split(bits, np.cumsum(shots)[:-1]), strict=True))

    paths = sorted(folder.glob(f"batch-{plan.name[:8]}-*.espovm"))
    # That release also kept circuits that came back empty.
    return OldRun(plan, {k: b for path in paths for k, b in storage.read(path, read) if len(b)})
