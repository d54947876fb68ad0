"""Setups, draws and records as the parts of a file."""

from typing import Any

import numpy as np

from pl_espovm._circuits import LAYOUTS
from pl_espovm._core.ensemble import KINDS, Ensemble
from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, MAX_WIRES, is_integer
from pl_espovm._core.packing import all_ones
from pl_espovm._core.snapshots import Settings, Snapshots, setting_words
from pl_espovm._io.storage import Document, decode_label, encode_label, require
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.record import Draw, Record, Setup


def _document(kind: str, setup: Setup, settings: Settings, **header: Any) -> Document:
    header = {
        "wires": [encode_label(wire) for wire in setup.wires],
        "ensemble": setup.ensemble.kind,
        "block_size": setup.ensemble.block_size,
        "z_probability": setup.ensemble.z_probability,
        "layout": setup.layout_name,
        **header,
    }
    return Document(kind, header, {"settings": settings.words, "offsets": settings.offsets})


def _read_settings(document: Document) -> tuple[Setup, Settings]:
    # Kernels check no bounds, so nothing may reach them that a draw could not have given.
    header = document.header
    wires = tuple(decode_label(wire) for wire in header["wires"])
    n, size = len(wires), header["block_size"]
    require(len(set(wires)) == n <= MAX_WIRES, f"it declares {n:,} wires, or one of them twice")
    require(header["ensemble"] in KINDS and header["layout"] in LAYOUTS, "its scheme is unknown")
    require(is_integer(size) and 1 <= size <= n, f"its block size is {size!r}")
    probability = header["z_probability"]
    mixed = size < n and header["ensemble"] != "clifford"
    require(0 <= probability <= mixed, f"its z_probability is {probability!r}")
    ensemble = Ensemble(header["ensemble"], n, size, probability)
    words, offsets = document.arrays["settings"], document.arrays["offsets"]
    require(words.dtype == offsets.dtype == np.int64, "its settings are not integers")
    require(words.shape == (len(offsets) - 1, setting_words(n)), "its settings have a wrong shape")
    ordered = offsets.ndim == 1 and offsets[0] == 0 and (offsets[1:] > offsets[:-1]).all()
    require(ordered and offsets[-1] <= MAX_SNAPSHOT_BYTES // 8, "its numbers of shots are invalid")
    settings = Settings(n, words, offsets)
    require(ensemble.could_draw(settings), "its settings are not of its ensemble")
    return Setup(wires, ensemble, header["layout"]), settings


def read_outcomes(document: Document, name: str, num_qubits: int) -> IntArray:
    """Return an array of packed outcomes from a file."""
    outcomes, mask = document.arrays[name], all_ones(num_qubits)
    require(
        outcomes.dtype == np.int64 and outcomes.shape[1:] == mask.shape, f"{name} are malformed"
    )
    require(not (np.bitwise_or.reduce(outcomes) & ~mask).any(), f"{name} have too many bits")
    return outcomes


def draw_document(kind: str, draw: Draw, **header: Any) -> Document:
    """Describe settings that are yet to be measured."""
    header |= {"basis_shots": draw.basis_shots, "draws": [draw.name]}
    return _document(kind, draw.setup, draw.settings, **header)


def read_draw(document: Document) -> Draw:
    """Undo :func:`draw_document`."""
    shots, (name,) = document.header["basis_shots"], document.header["draws"]
    require(is_integer(shots) and 0 <= shots <= MAX_SNAPSHOT_BYTES // 8, f"it has {shots!r} shots")
    return Draw(*_read_settings(document), shots, str(name))


def record_document(record: Record, **header: Any) -> Document:
    """Describe a shadow."""
    header["draws"] = list(record.draws)
    document = _document("shadow", record.setup, record.random.settings, **header)
    document.arrays.update(outcomes=record.random.outcomes, basis_outcomes=record.basis)
    return document


def read_record(document: Document) -> Record:
    """Undo :func:`record_document`."""
    setup, settings = _read_settings(document)
    outcomes = read_outcomes(document, "outcomes", settings.num_qubits)
    basis = read_outcomes(document, "basis_outcomes", settings.num_qubits)
    require(len(outcomes) == settings.num_shots, "its outcomes do not match its settings")
    require(setup.ensemble.stratified or not len(basis), "its ensemble has no basis outcomes")
    draws = tuple(map(str, document.header["draws"]))
    return Record(setup, Snapshots(settings, outcomes), basis, draws)
