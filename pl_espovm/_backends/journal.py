"""The record of one run: its settings, the jobs that are under way, and what has come back."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pl_espovm._backends.jobs import Job, Part
from pl_espovm._core.errors import is_integer
from pl_espovm._core.packing import pack
from pl_espovm._core.provenance import Stamp
from pl_espovm._core.saved import require
from pl_espovm._io import storage
from pl_espovm._io.documents import read_outcomes
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray


class Named(Protocol):
    """Drawn settings, which have a random name."""

    @property
    def name(self) -> str: ...


_Plan = TypeVar("_Plan", bound=Named)


class Entry(NamedTuple):
    """A job that is under way, or has ended and given the packed ``bits`` of each of its parts."""

    job: Job
    job_id: str | None
    qubits: list[int] | None
    bits: Sequence[IntArray] | None = None


class Variances(NamedTuple):
    """What a gradient shares out its shots by. A journal keeps them as it would settings."""

    values: FloatArray
    name: str = "variances"

    def document(self) -> storage.Document:
        return storage.Document(self.name, {}, {"values": self.values}, version=2)

    @classmethod
    def read(cls, document: storage.Document) -> "Variances":
        values = document.arrays["values"]
        fits = values.ndim == 1 and values.dtype == np.float64 and not (values < 0).any()
        require(fits, "its variances are invalid")
        return cls(values)


def widened(bits: ByteArray, width: int) -> IntArray:
    """Pack bits as an entry holds them: filled up with zeros to the run's widest circuit."""
    missing = width - bits.shape[1]
    return pack(np.pad(bits, ((0, 0), (0, missing))) if missing else bits)


class Journal:
    """What a run has paid for. It is held in memory, and in ``folder`` if there is one."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._plans: list[Any] = []
        self._describe: Callable[[Any], storage.Document] | None = None
        self._entries: dict[int, Entry] = {}
        self._stamps: dict[int, Stamp] = {}
        self._unwritten: set[int] = set()
        """The entries that the disk refused, and that are in memory alone."""

    @property
    def on_disk(self) -> bool:
        return self._folder is not None

    @property
    def is_behind(self) -> bool:
        """Whether the folder lacks something that has been paid for."""
        return bool(self._unwritten)

    @property
    def is_new(self) -> bool:
        """Whether this process has yet to :meth:`keep` its settings."""
        return not self._plans

    @property
    def is_unplaced(self) -> bool:
        """Whether jobs were sent, and none of them on physical qubits of our choice."""
        return bool(self._entries) and not any(entry.qubits for entry in self._entries.values())

    def __len__(self) -> int:
        """The number of jobs that are under way or have ended."""
        return len(self._entries)

    def keep(
        self,
        plans: Sequence[_Plan],
        describe: Callable[[_Plan], storage.Document],
        read: Callable[[storage.Document], _Plan],
    ) -> list[_Plan]:
        """Return the settings that the run began with. A new run begins with ``plans``."""
        if not self._plans:
            kept = list(plans)
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
                for k, plan in enumerate(plans):
                    if (path := _settings_path(self._folder, k)).exists():
                        kept[k] = storage.read(path, read)
                    else:
                        storage.write(path, describe(plan))
            self._plans, self._describe = kept, describe
        return self._plans

    def entries(self, circuits: int, width: int) -> dict[int, Entry]:
        """Return the entries of a run with so many circuits of so many bits, as a live view."""
        if self._folder is not None:
            for number in sorted(self._unwritten):
                self.write(number, self._entries[number])
            self._entries.clear()
            self._stamps.clear()
            read = partial(self._read_entry, circuits=circuits, width=width)
            for path in self._folder.glob("job-*.espovm"):
                number, entry, stamp = storage.read(path, read)
                self._entries[number], self._stamps[number] = entry, stamp
        return self._entries

    def job_ids(self) -> dict[Stamp, list[str]]:
        """Return the vendor's ids of the jobs, where it gave any, by when they were sent."""
        found: dict[Stamp, list[str]] = {}
        for number, entry in sorted(self._entries.items()):
            found.setdefault(self._stamps[number], []).extend(filter(None, [entry.job_id]))
        return found

    def write(self, number: int, entry: Entry, stamp: Stamp | None = None) -> None:
        """Record a job, in place of what was known of it. By default a new one was sent now."""
        self._stamps.setdefault(number, stamp or Stamp.now())
        self._entries[number] = entry
        if self._folder is not None:
            self._unwritten.add(number)
            storage.write(_job_path(self._folder, number), self._document(number))
            self._unwritten.remove(number)

    def drop(self, number: int) -> None:
        """Forget a job that gave nothing."""
        self._entries.pop(number, None)
        self._stamps.pop(number, None)
        self._unwritten.discard(number)
        if self._folder is not None:
            _job_path(self._folder, number).unlink(missing_ok=True)

    def how_to_drop(self, number: int) -> str:
        """Tell the user how to give up a job."""
        if self._folder is None:
            return "make the QNode anew."
        return f"delete {str(_job_path(self._folder, number))!r} to send its circuits again."

    def copy_to(self, folder: Path) -> None:
        """Write all that is held into a new folder."""
        folder.mkdir()
        if self._describe is not None:
            for k, plan in enumerate(self._plans):
                storage.write(_settings_path(folder, k), self._describe(plan))
        for number in self._entries:
            storage.write(_job_path(folder, number), self._document(number))

    def _document(self, number: int) -> storage.Document:
        job, job_id, qubits, bits = self._entries[number]
        header = {
            "draws": [plan.name for plan in self._plans],
            "number": number,
            "id": job_id,
            "qubits": qubits,
            "shots": job.shots,
            **self._stamps[number]._asdict(),
        }
        arrays = {"parts": np.array(job.parts, np.int64)}
        if bits is not None:
            arrays |= {"returned": np.array([*map(len, bits)]), "bits": np.concatenate(bits)}
        return storage.Document("job", header, arrays, version=2)

    def _read_entry(
        self, document: storage.Document, circuits: int, width: int
    ) -> tuple[int, Entry, Stamp]:
        header, arrays = document.header, document.arrays
        parts = tuple(Part(*row) for row in arrays["parts"].tolist())
        numbers = [
            header["number"],
            header["shots"],
            *(header["qubits"] or ()),
            *arrays["parts"].flat,
        ]
        require(all(is_integer(k) and k >= 0 for k in numbers), "its numbers are invalid")
        ours = header["draws"] == [plan.name for plan in self._plans]
        require(ours and max(parts).circuit < circuits, "it is another run's")
        bits = None
        if "bits" in arrays:
            rows, returned = read_outcomes(document, "bits", width), arrays["returned"]
            fits = len(returned) == len(parts) and returned.min() > 0
            require(fits and returned.sum() == len(rows), "its bits do not fit its circuits")
            bits = np.split(rows, np.cumsum(returned)[:-1])
        entry = Entry(Job(header["shots"], parts), header["id"], header["qubits"], bits)
        stamp = Stamp(*map(header.get, Stamp._fields))
        require(all(isinstance(each, str | None) for each in stamp), "its date is invalid")
        return header["number"], entry, stamp


def _settings_path(folder: Path, index: int) -> Path:
    return folder / f"settings-{index}.espovm"


def _job_path(folder: Path, number: int) -> Path:
    return folder / f"job-{number}.espovm"
