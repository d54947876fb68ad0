"""What is kept of a run beside its snapshots: its provenance, and an export's questions."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, cast

from pl_espovm._backends.backend import Backend
from pl_espovm._backends.journal import Journal
from pl_espovm._core.provenance import Provenance, Stamp
from pl_espovm._inputs.asked import Asked
from pl_espovm._inputs.kept_gates import KeptGates
from pl_espovm._results.notes import Notes
from pl_espovm._runs.group import Group
from pl_espovm._runs.run import qubits_of
from pl_espovm._schemes.options import Options

_OPTIONS = [field.name for field in fields(Options) if field.name not in ("runner", "qubits")]


def chip_of(backend: Backend) -> str | None:
    """Return the vendor's name for the machine behind a device, if it has one."""
    machine = backend.machine or getattr(backend.plugin.root, "backend", None)
    name = getattr(machine, "name", machine)
    return name if isinstance(name, str) else None


def described(
    group: Group, tapes: Sequence[Any], backend: Backend | None, journal: Journal | None = None
) -> tuple[Provenance, ...]:
    """Return the provenance of a group's run. Several tapes have no one preparation.

    With no ``backend`` someone else runs the circuits, and with no ``journal`` no job was sent.
    """
    operations = tapes[0].operations
    wires = tuple(dict.fromkeys([*group.wires, *(w for op in operations for w in op.wires.labels)]))
    options = {name: getattr(group.options, name) for name in _OPTIONS}
    options["model"] = bool(options["model"])  # A function would keep an estimate from pickling.
    facts: dict[str, Any] = {
        "wires": [wire if isinstance(wire, int | str) else str(wire) for wire in wires],
        "options": options | {"controls": group.has_controls},
    }
    gates = KeptGates.of(operations, wires) if len(tapes) == 1 else None
    if backend is None:
        return (Provenance(facts | {"release": Stamp.now().release}, gates),)
    facts |= {"device": backend.plugin.root.name, "chip": chip_of(backend)}
    if journal is None:
        return (Provenance(facts | Stamp.now()._asdict(), gates),)
    facts["qubits"] = qubits_of(backend, wires)
    return tuple(
        Provenance(facts | stamp._asdict() | {"job_ids": ids}, gates)
        for stamp, ids in journal.job_ids().items()
    )


def notes_of(group: Group) -> Notes:
    """Return the notes for the one shadow that an export of the whole group gives."""
    requests = list(group.requests.values())
    asked = [
        request.tailor_to or Asked((cast(Any, request.target or request.observable),), single=True)
        for request in requests
        if request.tailor_to or request.name != "shadow"
    ]
    if len(asked) > 1:
        asked = [Asked(tuple(item for each in asked for item in each.items))]
    return Notes.of(asked[0] if asked else None, [each.noise for each in requests], group.wires)
