"""Keeping finished batches on disk, so that a run that is cut off loses no shot."""

import dataclasses
import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse

from pl_espovm._io import storage
from pl_espovm._io.documents import plan_document, read_outcomes, read_plan
from pl_espovm._kernels.bits import IntArray
from pl_espovm._schemes.plan import Plan


class Checkpoint:
    """A folder with one journal for each run.

    A run is named by a digest of all that defines it, and by how many such runs came before it. So
    a program that starts again finds its runs in turn, and a repeated call still takes new shots.
    """

    def __init__(self, folder: storage.PathLike, seed_name: str) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint is {folder!r}. Pass the path of a folder.")
        self.folder, self._seed_name = Path(folder).absolute(), seed_name
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"the checkpoint {str(folder)!r} is a file. Name a folder.")
        self.opened: Counter[str] = Counter()

    def open(self, definition: Any) -> "Journal":
        """Return the journal of the next run with this definition."""
        digest = hashlib.sha256()
        for part in _serialise([self._seed_name, definition]):
            digest.update(len(part).to_bytes(8) + part)
        name = digest.hexdigest()[:32]
        self.opened[name] += 1
        return Journal(self.folder / f"{name}-{self.opened[name]}")


class Journal:
    """The settings of one run, and one file for each of its finished batches."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._draw = folder, ""

    def keep(self, draw: Plan) -> Plan:
        """Return the settings that the run began with. A new run begins with ``draw``."""
        path = self._folder / "settings.espovm"
        if path.exists():
            draw = storage.read(path, read_plan)
        else:
            storage.write(path, plan_document("checkpoint", draw))
        self._draw = draw.name
        return draw

    def add(self, read: Mapping[int, IntArray]) -> None:
        """Save the packed bits that were read from some circuits, keyed by their index."""
        header = {"draws": [self._draw], "shots": [[k, len(bits)] for k, bits in read.items()]}
        document = storage.Document("batch", header, {"bits": np.concatenate([*read.values()])})
        storage.write(self._folder / f"batch-{self._draw[:8]}-{min(read)}.espovm", document)

    def finished(self, count: int, width: int) -> dict[int, IntArray]:
        """Return all that :meth:`add` saved of a run with ``count`` circuits of ``width`` bits."""

        def build(document: storage.Document) -> dict[int, IntArray]:
            indices, shots = zip(*document.header["shots"], strict=True)
            bits = read_outcomes(document, "bits", width)
            fits = sum(shots) == len(bits) and 0 <= min(indices) <= max(indices) < count
            storage.require(
                fits and document.header["draws"] == [self._draw], "it is another run's"
            )
            return dict(zip(indices, np.split(bits, np.cumsum(shots)[:-1]), strict=True))

        paths = self._folder.glob(f"batch-{self._draw[:8]}-*.espovm")
        return {k: bits for path in paths for k, bits in storage.read(path, build).items()}


def _serialise(value: Any) -> Iterator[bytes]:
    """Spell out a value in full: a ``repr`` rounds arrays, and ``hash`` differs by process."""
    if isinstance(value, qml.operation.Operator):
        data, metadata = value._flatten()
        # A template may hold a function, which only its gates can tell from another.
        opaque = " at 0x" in repr(metadata) and value.has_decomposition
        with qml.QueuingManager.stop_recording():
            value = value.decomposition() if opaque else [value.name, data, metadata]
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif scipy.sparse.issparse(value):
        value = [value.shape, *scipy.sparse.find(value)]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | qml.wires.Wires):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _serialise(item)
    elif hasattr(value, "shape") or isinstance(value, float | complex):
        array = np.asarray(qml.math.unwrap([value])[0])
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    else:
        yield repr(value).encode()
