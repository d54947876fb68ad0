"""The file container: an uncompressed ZIP archive with a JSON header and NumPy arrays."""

import datetime
import json
import math
import os
import zipfile
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.errors import MAX_SNAPSHOT_BYTES, brief, check_size, clipped
from pl_espovm._core.labels import plain_label
from pl_espovm._core.saved import require
from pl_espovm._io.atomic import replacing

FORMAT_VERSION = 3

PathLike = str | os.PathLike[str]
_Loaded = TypeVar("_Loaded")

_HEADER = "pl_espovm.json"
_MOST_HEADER_BYTES = 1 << 28
_DTYPES = ("<i8", "<f8", "<c16")


@dataclass(frozen=True, eq=False)
class Document:
    """What one file holds."""

    kind: str
    header: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    version: int


class _NewerFormatError(Exception):
    pass


def write(path: PathLike, document: Document) -> None:
    """Write a file so that ``path`` holds either all of it or what it held before."""
    header = {"version": document.version, "kind": document.kind, **document.header}
    text = json.dumps(header, indent=1).encode()
    _check_header(len(text))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in document.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as out:
                np.lib.format.write_array(out, np.asarray(array, order="C"), (1, 0), False)


def _check_header(size: int) -> None:
    check_size(
        "the file's header", size, _MOST_HEADER_BYTES, "bytes or more", "Save less metadata."
    )


def read(path: PathLike, build: Callable[[Document], _Loaded]) -> _Loaded:
    """Read a file and pass it to ``build``. Whatever that finds wrong is reported as damage."""
    name = clipped(repr(os.fspath(path)), 200)
    with open(path, "rb") as file:
        start, size = file.read(30 + len(_HEADER)), os.fstat(file.fileno()).st_size
        if not start.startswith(b"PK") or not start.endswith(_HEADER.encode()):
            cause = (
                "is empty or cut short" if len(start) < 30 + len(_HEADER) else "is another format"
            )
            raise ValueError(f"{name} is not a pl_espovm file: it {cause}. Load what save() wrote.")
        try:
            return build(_read_archive(file, size))
        except _NewerFormatError as error:
            raise ValueError(
                f"{name} has format version {error}, and this pl_espovm reads up to "
                f"{FORMAT_VERSION}. Upgrade pl_espovm."
            ) from None
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"{name} is truncated or corrupt ({type(error).__name__}: {clipped(error, 200)}). "
                "Copy it again from where it was saved."
            ) from error


def _read_archive(file: IO[bytes], size: int) -> Document:
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        stored = all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)
        declared = sum(entry.file_size for entry in entries)
        require(stored and declared <= size, f"it declares {declared:,} bytes but has {size:,}")
        _check_header(archive.getinfo(_HEADER).file_size)
        header = json.loads(archive.read(_HEADER))
        version = header.pop("version")
        if version > FORMAT_VERSION:
            raise _NewerFormatError(version)
        require(version in range(1, FORMAT_VERSION + 1), f"there is no format version {version}")
        require(declared <= 2 * MAX_SNAPSHOT_BYTES, f"{declared:,} bytes are past the size limit")
        # NumPy parses an array's header before the entry's checksum would be reached.
        require(archive.testzip() is None, "a checksum is wrong")
        arrays = {
            entry.filename.removesuffix(".npy"): _read_array(archive, entry)
            for entry in entries
            if entry.filename != _HEADER
        }
    return Document(header.pop("kind"), header, arrays, version)


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(entry) as stream:
        require(np.lib.format.read_magic(stream) == (1, 0), "an array has an unknown layout")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        require(dtype.str in _DTYPES and not fortran, f"an array has the type {dtype}")
        fits = math.prod(shape) * dtype.itemsize == entry.file_size - stream.tell()
        require(fits, f"an array declares the shape {shape} but has {entry.file_size:,} bytes")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def encode_label(label: Hashable) -> Any:
    """Return a wire label as JSON holds it. A tuple becomes a list."""
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    label = plain_label(label)
    if label is not None and not isinstance(label, str | int | float):
        raise TypeError(
            f"the wire {brief(label)} cannot be saved. Use numbers, strings or their tuples."
        )
    return label


def decode_label(label: Any) -> Hashable:
    """Undo :func:`encode_label`."""
    return tuple(map(decode_label, label)) if isinstance(label, list) else label


def plain_metadata(metadata: Any) -> dict[str, Any]:
    """Return a copy of the user's metadata as JSON holds it."""
    if metadata is not None and not isinstance(metadata, Mapping):
        raise TypeError(f"metadata is {brief(metadata)}. Pass a dict.")
    return dict(_plain(metadata or {}))


def _plain(value: Any) -> Any:
    """Turn arrays into lists, dates into ISO text, and estimates and complex numbers into dicts."""
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"metadata has the key {brief(odd[0])}. Use strings as keys.")
        return {key: _plain(item) for key, item in value.items()}
    shape = getattr(value, "shape", ())
    # Writing it out takes long. A character takes a byte, and an array's entry a line.
    _check_header(len(value) if isinstance(value, str) else 6 * math.prod(shape))
    if hasattr(type(value), "unmitigated"):  # An estimate, which is a layer above.
        return [*map(_plain, value)] if shape else asdict(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "Mm":
        value = value.astype(str)  # As a list, nanoseconds would be bare integers.
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, complex | np.complexfloating):
        return {"real": float(value.real), "imag": float(value.imag)}
    if isinstance(value, np.floating):
        return float(value)
    if value is not None and not isinstance(value, str | int | float):
        raise TypeError(
            f"metadata holds {brief(value)}. Use text, numbers, dates, estimates, lists or dicts."
        )
    return value
