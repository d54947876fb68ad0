"""Reading counts in the forms that devices and SDKs give them."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, check_choice, check_size, is_integer, is_real
from pl_espovm._kernels.bits import ByteArray

_MOST_FILE_BYTES = 1 << 30
_VISIBLE = re.compile(r"\S")
_LIST_REMEDY = "Pass a list with the counts of each circuit, in the order of the experiment."


def read_counts(counts: Any, circuits: int, width: int, first_wire: str) -> list[ByteArray]:
    """Return each circuit's bits, shape ``(shots, width)``, with the first wire on the left."""
    check_choice("first_wire", first_wire, ("left", "right"))
    if isinstance(counts, str | os.PathLike):
        counts = _read_json(Path(counts))
    if isinstance(counts, Mapping) and all(map(is_real, counts.values())):
        counts = [counts]
    if isinstance(counts, Mapping) or not isinstance(counts, Iterable):
        raise TypeError(f"the counts are {counts!r:.80}. {_LIST_REMEDY}")
    entries = list(counts)
    if len(entries) != circuits:
        first = min(len(entries), circuits)
        fault = "has no counts" if len(entries) < circuits else "is not in the experiment"
        raise ValueError(
            f"there are counts for {len(entries)} circuits, but the experiment has {circuits}: "
            f"circuit {first} {fault}. {_LIST_REMEDY} Give {{}} for one that did not run."
        )
    tables = [_table(entry, index, width) for index, entry in enumerate(entries)]
    shots = sum(len(t) if isinstance(t, np.ndarray) else sum(t.values()) for t in tables)
    if not shots:
        raise ValueError("the counts of every circuit are empty. Pass the results of the run.")
    remedy = "Check that they are numbers of shots."
    check_size("the set of counts", shots * max(width, 8), MAX_SNAPSHOT_BYTES, "bytes", remedy)
    decimal = _are_decimal([key for t in tables if isinstance(t, dict) for key in t], width)
    bits = [
        table if isinstance(table, np.ndarray) else _expand(table, index, width, decimal)
        for index, table in enumerate(tables)
    ]
    return bits if first_wire == "left" else [rows[:, ::-1] for rows in bits]


def _read_json(path: Path) -> Any:
    """Read one JSON value, or one on each line, in any Unicode encoding."""
    name, remedy = repr(str(path)), "Pass the counts themselves."
    check_size(f"the file {name}", path.stat().st_size, _MOST_FILE_BYTES, "bytes", remedy)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, times in Counter(key for key, _ in pairs).most_common(1):
            if times > 1:
                raise ValueError(f"the key {key!r} stands twice in one object")
        return dict(pairs)

    data, decoder = path.read_bytes(), json.JSONDecoder(object_pairs_hook=unique)
    try:
        text, end = data.decode(json.detect_encoding(data)), 0
        values = []
        while start := _VISIBLE.search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is not a JSON file of counts ({error}). Write it with json.dump(counts, file)."
        ) from error
    return values[0] if len(values) == 1 else values


def _table(entry: Any, index: int, width: int) -> dict[Any, int] | ByteArray:
    """Return one circuit's data as counts by key, or as rows of bits."""
    entry = entry.get_counts() if hasattr(entry, "get_counts") else entry
    if isinstance(entry, Mapping):
        return _checked_counts(entry, index)
    if isinstance(entry, list | tuple | np.ndarray) and all(isinstance(s, str) for s in entry):
        return dict(Counter(entry))
    try:
        rows = np.asarray(entry)
    except ValueError:
        rows = np.zeros(0)
    rows = rows[:, None] if rows.ndim == width == 1 and rows.dtype.kind != "f" else rows
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not np.isin(rows, (0, 1)).all():
        raise ValueError(
            f"circuit {index} has {entry!r:.60}. Pass a dict from outcome to count, or an array "
            "of 0 and 1 with one row for each shot."
        )
    if rows.shape[1] != width:
        raise _wrong_width(index, "a shot", rows.shape[1], width)
    return rows.astype(np.uint8)


def _checked_counts(counts: Mapping[Any, Any], index: int) -> dict[Any, int]:
    for key, value in counts.items():
        if not is_real(value) or not 0 <= value < np.inf:
            raise ValueError(
                f"circuit {index} has the count {value!r:.40} for {key!r}. "
                "A count is a number of shots, and cannot be negative."
            )
    values = list(counts.values())
    certain = sum(values) == 1 and not all(map(is_integer, values))
    if certain or any(value != int(value) for value in values):
        raise ValueError(
            f"circuit {index} has {dict(counts)!r:.60}, which are probabilities. Pass the raw "
            "counts: error bars need the number of shots."
        )
    return {key: int(value) for key, value in counts.items()}


def _are_decimal(keys: Sequence[Any], width: int) -> bool:
    """Say whether the keys are integers that JSON has turned into text, and cannot be bits."""
    texts = [key for key in keys if isinstance(key, str)]
    integers = all(len(text) < width and re.fullmatch("0|[1-9][0-9]*", text) for text in texts)
    return integers and any(text.strip("01") for text in texts)


def _expand(table: dict[Any, int], index: int, width: int, decimal: bool) -> ByteArray:
    text = "".join(_bit_string(key, index, width, decimal) for key in table)
    rows = np.frombuffer(text.encode(), np.uint8).reshape(len(table), width) & 1
    return np.repeat(rows, np.array(list(table.values()), np.int64), axis=0)


def _bit_string(key: Any, index: int, width: int, decimal: bool) -> str:
    text = "".join(map(str, key)) if isinstance(key, tuple) else "".join(str(key).split())
    if is_integer(key) or (decimal and isinstance(key, str)):
        number = int(text)
    elif re.fullmatch("0x[0-9a-f]+|0b[01]+", text, re.IGNORECASE):
        number = int(text, 0)
    elif not isinstance(key, str | tuple) or not re.fullmatch("[01]+", text):
        raise ValueError(
            f"circuit {index} has the key {key!r:.60}. Use bit strings, hex strings or integers."
        )
    elif len(text) != width:
        raise _wrong_width(index, f"the key {key!r:.60}", len(text), width)
    else:
        return text
    if not 0 <= number < 1 << width:
        raise ValueError(
            f"circuit {index} has the key {key!r:.60}, which does not fit in the {width} bits that "
            "were measured. Pass the counts of the exported circuits."
        )
    return format(number, f"0{width}b")


def _wrong_width(index: int, what: str, found: int, width: int) -> ValueError:
    return ValueError(
        f"in circuit {index}, {what} has {found} bits, but {width} were measured. "
        "Pass the counts of the exported circuits, with no measurement added."
    )
