"""One circuit's data, as counts by outcome or as rows of bits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import brief, is_integer, is_real
from pl_espovm._io.counts.outcomes import wrong_width
from pl_espovm._kernels.bits import ByteArray

_WRAPPERS = ("counts", "measurement_counts", "measurements", "data", "results")
_WHOLE_WITHIN = 0.01
"""How far from whole shots a probability may be, for having been saved with few digits."""


class Probabilities(dict[Any, Any]):
    """The share of each outcome among ``shots``, as Qiskit's ``QuasiDistribution`` holds it."""

    def __init__(self, shares: Mapping[Any, Any], shots: Any) -> None:
        super().__init__(shares)
        self.shots = shots


def unwrapped(data: Any) -> Any:
    """Return the counts from a record that holds them beside other facts of the run.

    A record of Braket's stays whole, as its other facts say how to read it.
    """
    while isinstance(data, Mapping) and "braketSchemaHeader" not in data:
        if keys := [key for key in _WRAPPERS if data.get(key) is not None]:
            data = data[keys[0]]
        elif isinstance(shares := data.get("probabilities"), Mapping):
            return Probabilities(shares, data.get("shots"))
        elif isinstance(shares, list) and all(isinstance(each, Mapping) for each in shares):
            return [Probabilities(each, data.get("shots")) for each in shares]
        else:
            break
    return data


def whole_counts(shares: Mapping[Any, Any], shots: int) -> dict[Any, int] | None:
    """Return the counts that these probabilities stand for, if they are whole and add up."""
    if not all(is_real(share) and 0 <= share <= 1 for share in shares.values()):
        return None
    counts = {key: round(share * shots) for key, share in shares.items()}
    whole = all(abs(shares[key] * shots - n) <= _WHOLE_WITHIN for key, n in counts.items())
    return counts if whole and sum(counts.values()) == shots else None


def read_entries(entries: Sequence[Any], width: int) -> list[Mapping[Any, Any] | ByteArray]:
    """Return a mapping from outcome to count, or bits of shape ``(shots, width)``, for each."""
    plain = [_plain(unwrapped(entry)) for entry in entries]
    if width > 1:
        _check_integer_shots(
            {k: entry for k, entry in enumerate(plain) if _are_integers(entry)}, width
        )
    return [_read_entry(entry, index, width) for index, entry in enumerate(plain)]


def _plain(entry: Any) -> Any:
    """Turn a flat array into a list, and a pandas Series with bit strings as labels into a dict."""
    if getattr(entry, "ndim", None) != 1:
        return entry
    if not hasattr(entry, "keys"):
        return entry.tolist()
    labels = list(entry.keys())
    labelled = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return dict(entry.items()) if labelled else entry


def _are_integers(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) > 0 and all(map(is_integer, entry))


def _check_integer_shots(lists: Mapping[int, Sequence[int]], width: int) -> None:
    """Refuse lists of integers that may as well be something other than one outcome a shot."""
    if not lists:
        return
    if all(len(values) == 1 << width for values in lists.values()):
        other = "a count for each outcome"
    elif all(set(values) <= {0, 1} for values in lists.values()):
        other = "single bits"
    else:
        return
    index, values = next(iter(lists.items()))
    raise ValueError(
        f"circuit {index} has {brief(values)}, which may be one integer for each shot, or {other}. "
        "Pass a dict from outcome to count, or an array of 0 and 1 with one row for each shot."
    )


def _read_entry(entry: Any, index: int, width: int) -> Mapping[Any, Any] | ByteArray:
    if isinstance(entry, Mapping):
        return _from_probabilities(entry, index) if hasattr(entry, "shots") else entry
    if isinstance(entry, list | tuple):
        if all(isinstance(shot, str) or is_integer(shot) for shot in entry):
            return Counter(entry)
        if all(map(_is_item, entry)) and len(dict(entry)) == len(entry):
            return dict(entry)
    try:
        rows = np.asarray(entry)
    except ValueError:
        rows = np.zeros(0)
    if rows.dtype.kind == "U" and np.isin(rows, ("0", "1")).all():  # As Braket's simulator saves.
        rows = np.asarray(rows == "1")
    rows = rows[:, None] if rows.ndim == width == 1 and rows.dtype.kind != "f" else rows
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not np.isin(rows, (0, 1)).all():
        raise ValueError(
            f"circuit {index} has {brief(entry)}. Pass a dict from outcome to count, an array of "
            "0 and 1 with one row for each shot, or {} if it did not run."
        )
    if rows.shape[1] != width:
        raise wrong_width(index, "a shot", rows.shape[1], width)
    return rows.astype(np.uint8)


def _from_probabilities(entry: Any, index: int) -> Mapping[Any, Any]:
    """Return the counts from a mapping that knows its shots, and may hold probabilities."""
    shots = entry.shots
    known = is_real(shots) and shots >= 1 and float(shots).is_integer()
    if known and (counts := whole_counts(entry, int(shots))):
        return counts
    # Qiskit's Counts has a method of that name, and a distribution may be filled with counts.
    whole = all(is_real(n) and float(n).is_integer() for n in entry.values())
    if callable(shots) or (whole and sum(entry.values()) != 1):
        return entry
    cause = f"are no whole counts of {shots:,} shots" if known else f"have {brief(shots)} for shots"
    raise ValueError(
        f"circuit {index} has the probabilities {brief(dict(entry))}, which {cause}. Pass the raw "
        "counts, with nothing corrected, rounded or left out: error bars need each shot."
    )


def _is_item(item: Any) -> bool:
    """Say whether this is a bit string with its count, as ``dict.items`` gives them."""
    pair = isinstance(item, list | tuple) and len(item) == 2
    return pair and isinstance(item[0], str) and is_integer(item[1])
