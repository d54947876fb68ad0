"""Files of counts, in JSON or CSV."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import jsonc

from pl_espovm._core.errors import brief, check_size, clipped
from pl_espovm._io.counts.tables import from_csv

_MOST_FILE_BYTES = 1 << 30
_VISIBLE = re.compile(r"\S")


def read_file(file: str | os.PathLike[str], circuits: int) -> Any:
    """Return what a JSON file holds, or the counts of each circuit from a CSV file."""
    path, name = Path(file), clipped(repr(os.fspath(file)), 200)
    if isinstance(file, str) and ("\n" in file or len(file) > 4096 or file.startswith("[{")):
        raise ValueError(f"the counts are the text {brief(file)}. Pass the path of their file.")
    size, remedy = path.stat().st_size, "Pass the counts themselves."
    check_size(f"the file {name}", size, _MOST_FILE_BYTES, "bytes", remedy)
    text = _text(path.read_bytes(), name)
    if not text.strip():
        raise ValueError(f"{name} is empty. Write the counts of the run to it.")
    suffix = path.suffix.lower()
    bracketed = text.lstrip().startswith(("[", "{"))
    if suffix in (".json", ".jsonl") or (bracketed and suffix not in (".csv", ".tsv")):
        return _read_json(text, name)
    return from_csv(text, name, circuits)


def _text(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. A byte of any other code page stays in the text as an escape.

    Digits are the same in every code page, so none is guessed. Only the no-break space, 0xA0,
    matters too: spreadsheets put it between thousands.
    """
    refusal = ValueError(f"{name} is not text. Save a workbook as CSV, and other counts as JSON.")
    try:
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise refusal from error
    if "\0" in text:
        raise refusal
    return text.replace("\udca0", " ").replace("\ufeff", "").removesuffix("\x1a")


def _read_json(text: str, name: str) -> Any:
    """Read one JSON value, or one on each line. Comments and trailing commas are passed over."""
    try:
        return jsonc.loads(text, cls=_JsonLines, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        # Its line number does not count the comments, so the text shows the place.
        fault = f"{error.msg}, after {brief(error.doc[: error.pos][-40:])}"
    except (ValueError, RecursionError) as error:
        fault = str(error)
    raise ValueError(
        f"{name} is not a JSON file of counts ({fault}). Write it with json.dump(counts, file)."
    )


class _JsonLines(json.JSONDecoder):
    """Reads several values that follow each other as one list."""

    def decode(self, s: str, *_: Any) -> Any:
        values, end = [], 0
        while start := _VISIBLE.search(s, end):
            value, end = self.raw_decode(s, start.start())
            values.append(value)
        return values[0] if len(values) == 1 else values


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {brief(key)} stands twice in one object")
    return found
