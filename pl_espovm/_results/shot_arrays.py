"""A record as plain arrays, with one row for each shot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.bases import has_edges, letters_at, readings_at, unitaries_at, words_of
from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, check_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._schemes.ensemble import EnsembleScheme
from pl_espovm._schemes.plan import Record


def bits_of(record: Record) -> NDArray[np.int8]:
    """Return what each shot read, with 0 for the eigenvalue +1."""
    places = np.arange(len(record.scheme.wires))
    _check_bytes(record, len(places))
    return np.vstack([readings_at(part, places) for part in record.snapshots]).view(np.int8)


def bases_of(record: Record) -> NDArray[Any]:
    """Return what each shot was read in: letters, unitaries, or a Pauli word for each bit."""
    scheme, parts = record.scheme, [settings for settings in record.settings if len(settings)]
    places = np.arange(n := len(scheme.wires))
    framed = any(settings.frames is not None for settings in parts)
    in_blocks = isinstance(scheme, EnsembleScheme) and scheme.ensemble.block_size > 1
    entangled = in_blocks or any(map(has_edges, parts))
    if framed and entangled:
        raise ValueError(
            f"the bases of a {scheme.name} shadow are neither local nor Pauli words. Take their "
            "circuits from espovm.plan."
        )
    _check_bytes(record, 64 * n if framed else 4 * n * n if entangled else n)

    def rows(settings: Settings) -> NDArray[Any]:
        if framed:
            return unitaries_at(settings, places)
        return words_of(settings) if entangled else letters_at(settings, places).astype(np.int8)

    return np.concatenate([np.repeat(rows(part), part.shots, axis=0) for part in parts])


def _check_bytes(record: Record, each: int) -> None:
    size = each * sum(settings.num_shots for settings in record.settings)
    check_size("the array", size, MAX_SNAPSHOT_BYTES, "bytes", "Take it from a smaller shadow.")
