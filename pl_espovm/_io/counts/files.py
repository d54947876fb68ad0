"""Files of counts, in JSON or CSV."""

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jsonc

from pl_espovm._core.errors import brief, check_size, clipped, listed, warn
from pl_espovm._io.counts.tables import from_csv

_MOST_FILE_BYTES = 1 << 30
_VISIBLE = re.compile(r"\S")

FilePath = str | os.PathLike[str]


def read_file(file: FilePath, circuits: int) -> Any:
    """Return what a JSON file holds, or the counts of each circuit from a CSV file."""
    text, name = _read_text(file), _name(file)
    if not _is_json(file, text):
        return from_csv(text, name, circuits)
    return _with_linked_files(_read_json(text, name), Path(file))


def are_paths(items: Sequence[Any]) -> bool:
    """Say whether these are the paths of files, and not bit strings."""
    return bool(items) and all(
        isinstance(item, os.PathLike) or (isinstance(item, str) and item.strip("01 "))
        for item in items
    )


def read_files(files: Sequence[FilePath]) -> list[Any]:
    """Return the entries and results that JSON files hold, one or several each, in their order."""
    [(file, times)] = Counter(map(os.path.realpath, files)).most_common(1)
    if times > 1:
        raise ValueError(f"{_name(file)} is listed {times} times. Pass each result once.")
    _warn_of_order(files)
    entries: list[Any] = []
    for each in files:
        text, name = _read_text(each), _name(each)
        if not _is_json(each, text):
            raise ValueError(
                f"{name} is not a JSON file, as those in a list must be. Join CSV files into one, "
                "and pass its path alone."
            )
        data = _with_linked_files(_read_json(text, name), Path(each))
        several = isinstance(data, list) and data and all(isinstance(x, dict) for x in data)
        entries += data if several else [data]
    return entries


def _warn_of_order(files: Sequence[FilePath]) -> None:
    """Warn of files that are numbered in another order, as when task10 is sorted before task2."""
    for digits in zip(*(re.findall("[0-9]+", os.fspath(file)) for file in files), strict=False):
        numbers = list(map(int, digits))
        run = list(range(min(numbers), min(numbers) + len(files)))
        if numbers != run == sorted(numbers):
            warn(
                f"the files are read in the order of the list, but their names number them as "
                f"{listed(numbers)}. List them in the order of the experiment.",
                UserWarning,
            )


def _with_linked_files(document: Any, file: Path) -> Any:
    """Put into the result of a Braket program set the files that it names, which lie beside it.

    The task's file names its metadata and its programs, and each program its source and its
    executables. A simulator's file holds them all itself.
    """
    if not isinstance(document, dict) or not isinstance(document.get("programResults"), list):
        return document
    programs = []
    for link in document["programResults"]:
        program, home = _linked(link, file)
        if isinstance(program, dict) and isinstance(runs := program.get("executableResults"), list):
            program["executableResults"] = [_linked(run, home)[0] for run in runs]
            program["source"] = _linked(program.get("source"), home)[0]
        programs.append(program)
    metadata = _linked(document.get("taskMetadata"), file)[0]
    return document | {"programResults": programs, "taskMetadata": metadata}


def _linked(part: Any, file: Path) -> tuple[Any, Path]:
    """Return a part that ``file`` holds or names, and the file in which it stands."""
    if not isinstance(part, str):
        return part, file
    path = file.parent / part
    if Path(part).anchor or ".." in Path(part).parts or not path.is_file():
        raise ValueError(
            f"{_name(file)} names the file {brief(part)}, which is not in its folder. "
            "Download the task's whole folder, and keep its layout."
        )
    return _read_json(_read_text(path), _name(path)), path


def _name(file: FilePath) -> str:
    return clipped(repr(os.fspath(file)), 200)


def _read_text(file: FilePath) -> str:
    path, name = Path(file), _name(file)
    if isinstance(file, str) and ("\n" in file or len(file) > 4096 or file.startswith("[{")):
        raise ValueError(f"the counts are the text {brief(file)}. Pass the path of their file.")
    size, remedy = path.stat().st_size, "Pass the counts themselves."
    check_size(f"the file {name}", size, _MOST_FILE_BYTES, "bytes", remedy)
    text = _text(path.read_bytes(), name)
    if not text.strip():
        raise ValueError(f"{name} is empty. Write the counts of the run to it.")
    return text


def _is_json(file: FilePath, text: str) -> bool:
    suffix = Path(file).suffix.lower()
    bracketed = text.lstrip().startswith(("[", "{"))
    return suffix in (".json", ".jsonl") or (bracketed and suffix not in (".csv", ".tsv"))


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
