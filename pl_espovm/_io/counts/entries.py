"""One circuit's data, as counts by outcome or as rows of bits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pl_espovm._core.errors import brief, is_integer
from pl_espovm._io.counts.outcomes import wrong_width
from pl_espovm._kernels.bits import ByteArray

_WRAPPERS = ("counts", "measurement_counts", "measurements", "data", "results")


def unwrapped(data: Any) -> Any:
    """Return the counts from a record that holds them beside other facts of the run."""
    while isinstance(data, Mapping) and (keys := [key for key in _WRAPPERS if key in data]):
        data = data[keys[0]]
    return data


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
        return entry
    if isinstance(entry, list | tuple):
        if all(isinstance(shot, str) or is_integer(shot) for shot in entry):
            return Counter(entry)
        if all(map(_is_item, entry)) and len(dict(entry)) == len(entry):
            return dict(entry)
    try:
        rows = np.asarray(entry)
    except ValueError:
        rows = np.zeros(0)
    rows = rows[:, None] if rows.ndim == width == 1 and rows.dtype.kind != "f" else rows
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not np.isin(rows, (0, 1)).all():
        raise ValueError(
            f"circuit {index} has {brief(entry)}. Pass a dict from outcome to count, an array of "
            "0 and 1 with one row for each shot, or {} if it did not run."
        )
    if rows.shape[1] != width:
        raise wrong_width(index, "a shot", rows.shape[1], width)
    return rows.astype(np.uint8)


def _is_item(item: Any) -> bool:
    """Say whether this is a bit string with its count, as ``dict.items`` gives them."""
    pair = isinstance(item, list | tuple) and len(item) == 2
    return pair and isinstance(item[0], str) and is_integer(item[1])
