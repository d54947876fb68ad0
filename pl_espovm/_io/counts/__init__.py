"""Reading counts in the forms that devices, SDKs and spreadsheets give them.

Whatever could mean two things is settled by the counts of all circuits together, or refused.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_choice, check_size, is_real
from pl_espovm._io.counts.entries import read_entries, unwrapped
from pl_espovm._io.counts.files import read_file
from pl_espovm._io.counts.outcomes import OutcomeReader
from pl_espovm._io.counts.tables import (
    are_numbered,
    from_csv,
    from_records,
    from_series,
    in_order,
    warn_of_other_numbers,
)
from pl_espovm._io.counts.tallies import read_tallies
from pl_espovm._io.counts.vendors import unpack_results
from pl_espovm._kernels.bits import ByteArray

__all__ = ["read_counts"]

_LIST_REMEDY = "Pass a list with the counts of each circuit, in the order of the experiment."


def read_counts(counts: Any, circuits: int, width: int, first_wire: str) -> list[ByteArray]:
    """Return each circuit's bits, shape ``(shots, width)``, with the first wire on the left."""
    check_choice("first_wire", first_wire, ("left", "right"))
    entries = _one_for_each_circuit(counts, circuits, first_wire)
    data = read_entries(entries, width)
    tallies = read_tallies({k: part for k, part in enumerate(data) if isinstance(part, Mapping)})
    shots = sum(sum(tallies[k].values()) if k in tallies else len(p) for k, p in enumerate(data))
    if not shots:
        raise ValueError("the counts of every circuit are empty. Pass the results of the run.")
    remedy = "Check that they are numbers of shots."
    check_size("the set of counts", shots * max(width, 8), MAX_SNAPSHOT_BYTES, "bytes", remedy)
    reader = OutcomeReader(tallies, width)
    bits = [part if isinstance(part, np.ndarray) else reader.bits(k) for k, part in enumerate(data)]
    return bits if first_wire == "left" else [rows[:, ::-1] for rows in bits]


def _one_for_each_circuit(counts: Any, circuits: int, first_wire: str) -> list[Any]:
    if isinstance(counts, str | os.PathLike):
        counts = read_file(counts, circuits)
    elif hasattr(counts, "columns") and hasattr(counts, "to_csv"):
        counts = from_csv(counts.to_csv(), "the table", circuits)
    elif hasattr(counts, "index") and hasattr(counts, "to_csv"):
        counts = from_series(counts, circuits)
    counts = unwrapped(counts)
    if isinstance(counts, Mapping):
        if all(is_real(value) or isinstance(value, str) for value in counts.values()):
            counts = [counts]
        else:
            counts = in_order(counts.items(), circuits)
    elif isinstance(counts, list) and are_numbered(counts):
        counts = from_records(counts, circuits)
    elif isinstance(counts, list) and counts and all(unwrapped(c) is not c for c in counts):
        for key in counts[0]:
            warn_of_other_numbers(f"the key {brief(key)}", [each.get(key) for each in counts])
    entries = unpack_results(counts, first_wire)
    if not isinstance(entries, Iterable):
        raise TypeError(
            f"the counts are {brief(counts)}. {_LIST_REMEDY} For a job, pass its result()."
        )
    entries = list(entries)
    if len(entries) != circuits:
        first = min(len(entries), circuits)
        fault = "has no counts" if len(entries) < circuits else "is not in the experiment"
        raise ValueError(
            f"there are counts for {len(entries)} circuits, but the experiment has {circuits}: "
            f"circuit {first} {fault}. {_LIST_REMEDY} Give {{}} for one that did not run."
        )
    return entries
