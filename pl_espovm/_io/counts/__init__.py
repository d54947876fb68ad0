"""Reading counts in the forms that devices, SDKs and spreadsheets give them.

Whatever could mean two things is settled by the counts of all circuits together, or refused.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_choice, check_size, is_real
from pl_espovm._io.counts.circuit_order import Writer, check_order
from pl_espovm._io.counts.entries import read_entries, unwrapped
from pl_espovm._io.counts.files import are_paths, read_file, read_files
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
from pl_espovm._io.counts.totals import warn_of_lost_rows
from pl_espovm._io.counts.vendors import Decoder, is_result, unpack_results
from pl_espovm._kernels.bits import ByteArray

__all__ = ["read_counts"]

_LIST_REMEDY = "Pass a list with the counts of each circuit, in the order of the experiment."


def read_counts(
    counts: Any, planned: Sequence[int], width: int, first_wire: str, decode: Decoder, write: Writer
) -> list[ByteArray]:
    """Return each circuit's bits, shape ``(shots, width)``, with the first wire on the left.

    ``planned`` has the shots that each circuit was meant to get.
    """
    check_choice("first_wire", first_wire, ("left", "right"))
    counts, from_rows = _opened(counts, len(planned))
    circuits = unpack_results(_listed(decode(counts), len(planned)), first_wire, decode)
    _check_circuits(len(circuits), len(planned))
    check_order([circuit.program for circuit in circuits], write)
    data = read_entries([circuit.data for circuit in circuits], width)
    tables = {k: part for k, part in enumerate(data) if isinstance(part, Mapping)}
    tallies = read_tallies(tables, planned)
    totals = {k: sum(tallies[k].values()) if k in tallies else len(p) for k, p in enumerate(data)}
    if not (shots := sum(totals.values())):
        raise ValueError("the counts of every circuit are empty. Pass the results of the run.")
    remedy = "Check that they are numbers of shots."
    check_size("the set of counts", shots * max(width, 8), MAX_SNAPSHOT_BYTES, "bytes", remedy)
    reader = OutcomeReader(tallies, width)
    bits = [part if isinstance(part, np.ndarray) else reader.bits(k) for k, part in enumerate(data)]
    if from_rows and not any(circuit.vendor for circuit in circuits):
        warn_of_lost_rows(totals, planned)
    return bits if first_wire == "left" else [rows[:, ::-1] for rows in bits]


def _opened(counts: Any, circuits: int) -> tuple[Any, bool]:
    """Return what files or a table hold, and whether it was one of those, which can lose rows."""
    if isinstance(counts, str | os.PathLike):
        return unwrapped(read_file(counts, circuits)), True
    if isinstance(counts, list | tuple) and are_paths(counts):
        return read_files(counts), True
    if hasattr(counts, "columns") and hasattr(counts, "to_csv"):
        return from_csv(counts.to_csv(), "the table", circuits), True
    if hasattr(counts, "index") and hasattr(counts, "to_csv"):
        return from_series(counts, circuits), False
    counts = unwrapped(counts)
    # Records that outnumber the circuits are the rows of a table.
    return counts, isinstance(counts, list) and len(counts) > circuits


def _listed(counts: Any, circuits: int) -> Iterable[Any]:
    """Return entries and vendors' results in the order of their circuits."""
    if is_result(counts):
        return [counts]
    if isinstance(counts, Mapping):
        if all(is_real(value) or isinstance(value, str) for value in counts.values()):
            return [counts]
        return in_order(counts.items(), circuits)
    if isinstance(counts, list) and are_numbered(counts):
        return from_records(counts, circuits)
    if isinstance(counts, list) and counts and all(unwrapped(c) is not c for c in counts):
        for key in counts[0]:
            warn_of_other_numbers(f"the key {brief(key)}", [each.get(key) for each in counts])
    if not isinstance(counts, Iterable):
        raise TypeError(
            f"the counts are {brief(counts)}. {_LIST_REMEDY} For a job, pass its result()."
        )
    return counts


def _check_circuits(found: int, circuits: int) -> None:
    if found != circuits:
        fault = "has no counts" if found < circuits else "is not in the experiment"
        raise ValueError(
            f"there are counts for {found} circuits, but the experiment has {circuits}: circuit "
            f"{min(found, circuits)} {fault}. {_LIST_REMEDY} Give {{}} for one that did not run."
        )
