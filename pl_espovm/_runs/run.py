"""Running plans as circuits, on any device that takes shots."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.dispatch import Dispatch
from pl_espovm._backends.journal import Journal
from pl_espovm._backends.mid_circuit import Fitted, fitted
from pl_espovm._backends.tapes import counts_tape, register_for
from pl_espovm._circuits.noise import Wires
from pl_espovm._inputs.dynamic import is_dynamic
from pl_espovm._kernels.bits import ByteArray
from pl_espovm._schemes.plan import Circuit, Plan
from pl_espovm._schemes.scheme import Scheme


def run(
    plans: Sequence[Plan],
    preparations: Sequence[Sequence[Any]],
    backend: Backend,
    journal: Journal,
    rng: np.random.Generator,
    progress: bool | None,
) -> list[Iterator[Any]]:
    """Send all that the journal lacks, in as few jobs as the device allows.

    Each plan is run after each of its preparations. For each plan, the result yields what it
    reads from its circuits, for one preparation after another.
    """
    fits = [fit_to(backend, p.scheme, tapes) for p, tapes in zip(plans, preparations, strict=True)]
    lists = [
        plan.circuits([fit.tape for fit in own], wires)
        for plan, (own, wires) in zip(plans, fits, strict=True)
    ]
    circuits = [circuit for own in lists for circuit in own]
    dispatch = Dispatch(backend, circuits, rng, journal)
    if journal.is_unplaced:
        backend.keep_unplaced()
    bits_of = dispatch.run(progress)
    starts = accumulate(map(len, lists), initial=0)
    return [
        _read(plan, own, start, bits_of)
        for plan, (own, _), start in zip(plans, fits, starts, strict=False)
    ]


def _read(
    plan: Plan, fits: Sequence[Fitted], start: int, bits_of: Callable[[int], ByteArray]
) -> Iterator[Any]:
    for places, fit in zip(start + plan.places(len(fits)), fits, strict=True):
        yield plan.read(map(bits_of, places.tolist()), list(fit.required.values()))


def circuits_of(plan: Plan, preparations: Sequence[Any], backend: Backend) -> list[Circuit]:
    """Return the circuits that :func:`run` sends for a plan."""
    fits, wires = fit_to(backend, plan.scheme, preparations)
    return plan.circuits([fit.tape for fit in fits], wires)


def fit_to(backend: Backend, scheme: Scheme, tapes: Sequence[Any]) -> tuple[list[Fitted], Wires]:
    """Return the preparations as the device can run them, and the wires that its circuits read.

    Those are the measured wires, then any ancillas, and then the wires that post-select.
    """
    device_wires = backend.plugin.wires
    native = is_dynamic(tapes[0].operations) and backend.measures_mid_circuit
    mixed = backend.plugin.takes_channels and not backend.defers
    fits = [fitted(tape, scheme.wires, device_wires, native, mixed) for tape in tapes]
    selecting = tuple(fits[0].required)
    busy = [*fits[0].tape.op_wires, *selecting]
    return fits, (*register_for(scheme, busy, device_wires), *selecting)


def check_circuits(backend: Backend, scheme: Scheme, preparation: Any) -> None:
    """Refuse circuits that the device has no wires or no memory for, before any shot is spent."""
    if is_dynamic(preparation.operations) and not backend.measures_mid_circuit:
        backend.check_deferring()
    fit_to(backend, scheme, [preparation])
    backend.plugin.check_width([counts_tape(preparation.operations, scheme.wires, 1)])


def qubits_of(backend: Backend, wires: Wires) -> tuple[int, ...] | None:
    """Return the physical qubits of those ``wires`` that the device has, if it says where."""
    if backend.qubits is None:
        return None
    placed = dict(zip(backend.plugin.wires or (), backend.qubits, strict=True))
    return tuple(int(placed[wire]) for wire in wires if wire in placed)
