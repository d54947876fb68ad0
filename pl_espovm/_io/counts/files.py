"""Files of counts, in JSON or CSV."""

import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from pl_espovm._core.errors import brief, check_size, clipped
from pl_espovm._io.counts.tables import from_csv

_MOST_FILE_BYTES = 1 << 30
_VISIBLE = re.compile(r"\S")
_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_COMMENT = re.compile(rf"({_STRING})|//[^\r\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*[\]}}])")


def read_file(file: str | os.PathLike[str], circuits: int) -> Any:
    """Return what a JSON file holds, or the counts of each circuit from a CSV file."""
    path, name = Path(file), clipped(repr(os.fspath(file)), 200)
    if isinstance(file, str) and ("\n" in file or len(file) > 4096 or file.startswith("[{")):
        raise ValueError(f"the counts are the text {brief(file)}. Pass the path of their file.")
    size, remedy = path.stat().st_size, "Pass the counts themselves."
    check_size(f"the file {name}", size, _MOST_FILE_BYTES, "bytes", remedy)
    text = _decode(path.read_bytes(), name)
    if not text.strip():
        raise ValueError(f"{name} is empty. Write the counts of the run to it.")
    suffix = path.suffix.lower()
    bracketed = text.lstrip().startswith(("[", "{"))
    if suffix in (".json", ".jsonl") or (bracketed and suffix not in (".csv", ".tsv")):
        return _read_json(text, name)
    return from_csv(text, name, circuits)


def _decode(data: bytes, name: str) -> str:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        # Digits are the same in every code page of Windows, and no other letter matters.
        text = data.decode("latin-1")
    if "\0" in text:
        raise ValueError(f"{name} is not text. Save a workbook as CSV, and other counts as JSON.")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _read_json(text: str, name: str) -> Any:
    """Read one JSON value, or one on each line. Comments and trailing commas are passed over."""
    try:
        try:
            values = _json_values(text)
        except json.JSONDecodeError:
            values = _json_values(_LAST_COMMA.sub(_blank, _COMMENT.sub(_blank, text)))
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is not a JSON file of counts ({error}). Write it with json.dump(counts, file)."
        ) from error
    return values[0] if len(values) == 1 else values


def _blank(match: re.Match[str]) -> str:
    """Keep a string, and turn all else into spaces, so that errors still name the right line."""
    return match[1] or re.sub(r"\S", " ", match[0])


def _json_values(text: str) -> list[Any]:
    decoder, values, end = json.JSONDecoder(object_pairs_hook=_unique), [], 0
    while start := _VISIBLE.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        values.append(value)
    return values


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).most_common(1):
        if times > 1:
            raise ValueError(f"the key {brief(key)} stands twice in one object")
    return dict(pairs)
