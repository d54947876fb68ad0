"""Converting plans and records to the header and arrays of a file, and back with checks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_circuit_count, is_integer
from pl_espovm._core.frames import is_frame
from pl_espovm._core.packing import all_ones
from pl_espovm._core.provenance import UNKNOWN, Provenance, listed_facts
from pl_espovm._core.saved import Saved, require, same
from pl_espovm._core.snapshots import Settings, Snapshots, setting_words
from pl_espovm._io.storage import Document, encode_label
from pl_espovm._io.version_1 import upgraded
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.controls import ControlRun, Controls
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.scheme import Scheme

_Arrays = dict[str, NDArray[Any]]


def encoded(value: Any, arrays: _Arrays) -> Any:
    """Return a saved value as JSON holds it, and put its arrays among ``arrays``."""
    if isinstance(value, Saved):
        return {"kind": value.kind} | {name: encoded(item, arrays) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        name = next(
            (name for name, array in arrays.items() if array is value), f"scheme_{len(arrays)}"
        )
        arrays[name] = value
        return {"array": name}
    if isinstance(value, tuple):
        return [encoded(item, arrays) for item in value]
    return encode_label(value)


def decoded(value: Any, arrays: _Arrays) -> Any:
    """Undo :func:`encoded`."""
    if isinstance(value, list):
        return tuple(decoded(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "kind" not in value:
        return arrays[value["array"]]
    fields = {name: decoded(item, arrays) for name, item in value.items() if name != "kind"}
    require(value["kind"] in Saved.kinds, f"its {brief(value['kind'])} is unknown to this release")
    return Saved.kinds[value["kind"]](**fields)


def _document(
    kind: str, scheme: Scheme, settings: tuple[Settings, ...], controls: Any, **header: Any
) -> Document:
    arrays: _Arrays = {}
    header = {"scheme": encoded(scheme, arrays), **header}
    if controls:
        header["controls"] = encoded(controls, arrays)
    for k, own in enumerate(settings):
        named = {
            "settings": own.words,
            "offsets": own.offsets,
            "frames": own.frames,
            "marks": own.marks,
        }
        arrays |= {f"{name}_{k}": array for name, array in named.items() if array is not None}
    # A release that knows neither twirls nor post-selected exports would misread them.
    version = 3 if scheme.layout.twirled or header.get("required") else 2
    return Document(kind, header, arrays, version)


def _read_settings(document: Document) -> tuple[Scheme, tuple[Settings, ...]]:
    # Kernels check no bounds, so nothing may reach them that a draw could not have given.
    scheme = decoded(document.header["scheme"], document.arrays)
    require(isinstance(scheme, Scheme), "its scheme is unknown")
    n, found = len(scheme.wires), []
    for k, stratum in enumerate(scheme.strata):
        words, offsets = (document.arrays[f"{name}_{k}"] for name in ("settings", "offsets"))
        frames, marks = (document.arrays.get(f"{name}_{k}") for name in ("frames", "marks"))
        require(words.dtype == offsets.dtype == np.int64, "its settings are not integers")
        require(
            words.shape == (len(offsets) - 1, setting_words(n)), "its settings have a wrong shape"
        )
        ordered = offsets.ndim == 1 and offsets[0] == 0 and (offsets[1:] > offsets[:-1]).all()
        require(
            ordered and offsets[-1] <= MAX_SNAPSHOT_BYTES // 8, "its numbers of shots are invalid"
        )
        if frames is not None:
            fits = frames.ndim == 4 and len(frames) in (1, len(words)) and is_frame(frames, n)
            require(fits, "its frames are not unitary")
        if marks is not None:
            require(len(read_outcomes(document, f"marks_{k}", n)) == len(words), "it lacks marks")
        found.append(Settings(n, words, offsets, frames, marks))
        require(stratum.could_draw(found[-1]), "its settings are not of its ensemble")
    return scheme, tuple(found)


def read_outcomes(document: Document, name: str, num_qubits: int) -> IntArray:
    """Return an array of packed bit strings from a file."""
    outcomes, mask = document.arrays[name], all_ones(num_qubits)
    fits = outcomes.dtype == np.int64 and outcomes.shape[1:] == mask.shape
    require(fits, f"{name} are malformed")
    require(not (np.bitwise_or.reduce(outcomes) & ~mask).any(), f"{name} have too many bits")
    return outcomes


def plan_document(kind: str, plan: Plan, **header: Any) -> Document:
    """Return the contents of a file for settings that are yet to be measured."""
    header |= {"plans": [plan.name], "repeat_shots": plan.repeat_shots}
    return _document(kind, plan.scheme, plan.settings, plan.controls, **header)


def read_plan(document: Document) -> Plan:
    """Undo :func:`plan_document`."""
    document = upgraded(document)
    (name,) = document.header["plans"]
    scheme, settings = _read_settings(document)
    each = document.header.get("repeat_shots")
    fits = each is None or (is_integer(each) and each > 0)
    require(fits, "its circuits have an invalid number of shots")
    check_circuit_count(
        sum(
            len(own) if stratum.varies or each is None else -(-own.num_shots // each)
            for stratum, own in zip(scheme.strata, settings, strict=True)
        )
    )
    controls = decoded(document.header.get("controls"), document.arrays)
    require(controls is None or _are_for(controls, scheme), "its controls are not its own")
    return Plan(scheme, settings, str(name), each, controls)


def _are_for(controls: Any, scheme: Scheme) -> bool:
    twirled = isinstance(controls, Controls) and controls.layout.twirled and scheme.layout.twirled
    return twirled and same(controls.layout, scheme.layout)


def record_document(record: Record, **header: Any) -> Document:
    """Return the contents of a shadow's file."""
    header |= {"plans": record.plans, "placements": record.placements, "rejected": record.rejected}
    header["provenance"] = listed_facts(record.provenance)
    document = _document("shadow", record.scheme, record.settings, record.controls, **header)
    document.arrays.update({f"outcomes_{k}": s.outcomes for k, s in enumerate(record.snapshots)})
    return document


def read_record(document: Document) -> Record:
    """Undo :func:`record_document`."""
    document, snapshots = upgraded(document), []
    scheme, settings = _read_settings(document)
    for k, own in enumerate(settings):
        snapshots.append(Snapshots(own, read_outcomes(document, f"outcomes_{k}", own.num_qubits)))
        require(
            len(snapshots[-1].outcomes) == own.num_shots, "its outcomes do not match its settings"
        )
    plans, placed = tuple(map(str, document.header["plans"])), document.header.get("placements", ())
    placements = tuple(read_qubits(each, len(scheme.wires)) for each in placed)
    runs = decoded(document.header.get("controls", []), document.arrays)
    fits = all(isinstance(run, ControlRun) and _are_for(run.controls, scheme) for run in runs)
    require(fits, "its controls are not its own")
    rejected = document.header.get("rejected", 0)
    require(is_integer(rejected) and rejected >= 0, "its rejected shots are invalid")
    provenance = read_provenance(document)
    return Record(scheme, tuple(snapshots), plans, placements, runs, rejected, provenance)


def read_provenance(document: Document) -> tuple[Provenance, ...]:
    """Return what a file says of the runs behind it. One of release 0.2.0 says nothing."""
    return tuple(map(Provenance.read, document.header.get("provenance", ()))) or UNKNOWN


def read_qubits(stored: Any, num_wires: int) -> tuple[int, ...]:
    """Return the physical qubits that a header lists."""
    require(len(stored) == num_wires and all(map(is_integer, stored)), "its qubits are invalid")
    return tuple(stored)
