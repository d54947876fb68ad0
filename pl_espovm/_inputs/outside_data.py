"""Reading randomised measurements that were taken elsewhere: bits, and their local bases."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pl_espovm._circuits.all_to_all import AllToAll
from pl_espovm._core import errors
from pl_espovm._core.bases import axes_at
from pl_espovm._core.errors import brief
from pl_espovm._core.frames import nearest_isometry
from pl_espovm._core.packing import pack
from pl_espovm._core.snapshots import Settings, Snapshots, setting_words
from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._inputs.wires import Wires, read_wires
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._schemes.outside import Outside, OutsideScheme
from pl_espovm._schemes.plan import Record

_UNITARY_TOLERANCE = 1e-3
"""Wide enough for single precision and for entries typed to four places."""
_FALSE_ALARM = 1e-7
"""The chance that one check warns of bases that are truly random."""
_FALSE_ALARM_OF_AXES = 1e-4
"""The same for a favoured axis, which biases long words even where it is slight."""
_NAMING_SETTINGS = 20
"""Data is identified by this many settings. Two runs on one wire agree with a chance of 3e-10."""
_PROBED_BASES = 1 << 20
_PROBED_FOR_PAIRS = 1 << 27
_FORMS = (
    "Pass recipes of 0, 1 and 2 with the shape (settings, wires), strings such as 'XZY', or "
    "unitaries of the shape (settings, wires, 2, 2)."
)


def read_outside(bits: Any, bases: Any, wires: Any) -> Record:
    """Return outside data as a record, and warn if its bases are plainly not random."""
    bases = _read_bases(bases)
    count, n = bases.shape[:2]
    outcomes, shots = _read_bits(bits, count, n)
    labels = tuple(range(n)) if wires is None else read_wires(wires)
    if len(labels) != n:
        raise ValueError(f"wires has {len(labels)} labels, but the data has {n} wires. Give {n}.")
    firsts = _first_of_runs(bases)
    bases, offsets = bases[firsts], np.append(np.cumsum(shots) - shots, shots.sum())
    settings = _settings(bases, offsets[np.append(firsts, count)])
    # Shadows with one name cannot be merged. Naming the data by its first bases keeps more shots of
    # the same settings, or a longer stretch of the same run, from counting as new settings.
    name = hashlib.sha256(bases[:_NAMING_SETTINGS]).hexdigest()[:32]
    scheme = OutsideScheme(AllToAll(labels), (Outside(n, 1),))
    record = Record(scheme, (Snapshots(settings, outcomes),), (name,))
    if not record.is_complete_set:
        _check_random(settings, bases, labels)
    return record


def _numbers(value: Any, name: str, remedy: str) -> NDArray[Any]:
    try:
        return to_numpy(value)
    except TypeError:
        raise TypeError(f"{name} is {brief(value)}, not an array of numbers. {remedy}") from None


def _first_entry(value: Any) -> Any:
    """Return the first entry of nested lists, an array or a table."""
    value = _rows(value)
    while isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and len(value):
        value = value[0]
    return value


def _rows(strings: Any) -> Any:
    """Return what iterates over the rows. A data frame itself would give its columns' names."""
    return strings.to_numpy() if hasattr(strings, "to_numpy") else strings


def _read_bases(bases: Any) -> ByteArray | ComplexArray:
    """Return letters of shape ``(settings, n)``, or unitaries of shape ``(settings, n, 2, 2)``."""
    as_text = isinstance(_first_entry(bases), str)
    array = _letters(bases) if as_text else _numbers(bases, "bases", _FORMS)
    if not array.size or not (array.ndim == 2 or array.shape[2:] == (2, 2)):
        raise ValueError(f"bases has the shape {array.shape}. {_FORMS}")
    errors.check_wire_count("the data", n := array.shape[1])
    size = len(array) * (8 * setting_words(n) + 64 * n * (array.ndim > 2))
    errors.check_size(
        "the shadow", size, errors.MAX_SNAPSHOT_BYTES, "bytes", "Read fewer settings."
    )
    if array.ndim > 2:
        return _unitaries(array)
    _check_entries("bases", array, 3, "Use 0, 1 and 2 for X, Y and Z, as PennyLane does.")
    return np.ascontiguousarray(array.real, np.uint8)


def _letters(strings: Any) -> ByteArray:
    if isinstance(strings, str):
        raise TypeError(f"bases is the one string {brief(strings)}. Pass one for each setting.")
    rows = [row if isinstance(row, str) else "".join(map(str, row)) for row in _rows(strings)]
    for k, row in enumerate(rows):
        if len(row) != len(rows[0]) or row.strip("XYZxyz"):
            raise ValueError(
                f"bases[{k}] is {brief(str(row))}. Give each setting {len(rows[0])} letters from "
                "X, Y and Z, with the first wire on the left."
            )
    codes = np.frombuffer("".join(rows).upper().encode(), np.uint8) - np.uint8(ord("X"))
    return codes.reshape(len(rows), len(rows[0]))


def _unitaries(array: NDArray[Any]) -> ComplexArray:
    matrices = np.array(array, np.complex128, order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        grams = np.einsum("...ij,...kj->...ik", matrices, matrices.conj())
    faults = np.abs(grams - np.eye(2)).max(axis=(2, 3))
    for k, wire in np.argwhere(~(faults < _UNITARY_TOLERANCE))[:1].tolist():
        raise ValueError(
            f"bases[{k}, {wire}] is not unitary: U·U† is off by {faults[k, wire]:.2g}. Pass the "
            "gates that came before a reading of Z."
        )
    rounded = faults > 1e-9
    matrices[rounded] = nearest_isometry(matrices[rounded])
    return matrices


def _check_entries(name: str, array: NDArray[Any], choices: int, remedy: str) -> None:
    wrong = array != 0
    for value in range(1, choices):
        wrong &= array != value
    if wrong.any():
        raise ValueError(f"{name} holds {brief(array.flat[wrong.argmax()].item())}. {remedy}")


def _digits(strings: Any, n: int) -> Any:
    """Read bits that come as text: a string or a list of them for each setting."""
    if isinstance(strings, str):
        raise TypeError(f"bits is the one string {brief(strings)}. Pass one for each setting.")
    settings = [[row] if isinstance(row, str) else np.ravel(row).tolist() for row in _rows(strings)]
    if all(len(row) % n == 0 and {len(str(text)) for text in row} == {1} for row in settings):
        settings = [list(map("".join, np.array(row, str).reshape(-1, n))) for row in settings]
    for k, row in enumerate(settings):
        for text in row:
            if not isinstance(text, str) or len(text) != n or text.strip("01"):
                raise ValueError(
                    f"bits[{k}] holds {brief(text)}. Give "
                    f"each shot a string of {n} digits 0 and 1, with the first wire on the left."
                )
    codes = np.frombuffer("".join(map("".join, settings)).encode(), np.uint8) - np.uint8(ord("0"))
    if len(set(map(len, settings))) == 1:
        return codes.reshape(len(settings), -1, n)
    return np.split(codes.reshape(-1, n), np.cumsum(list(map(len, settings)))[:-1])


def _read_bits(bits: Any, count: int, n: int) -> tuple[IntArray, IntArray]:
    """Return the packed outcomes, and the number of shots of each setting."""
    shapes = f"Pass the shape ({count}, {n}), or ({count}, shots, {n}), to fit the bases."
    if isinstance(_first_entry(bits), str):
        bits = _digits(bits, n)
    nested = isinstance(bits, list | tuple) and all(hasattr(row, "__len__") for row in bits)
    if nested and len(set(map(len, bits))) > 1:
        parts = [_numbers(part, "a setting's bits", shapes) for part in bits]
        fits = all(part.shape[1:] == (n,) and len(part) for part in parts)
        shots, shape = np.array([len(part) for part in parts]), "rows of different lengths"
    else:
        parts = [array := _numbers(bits, "bits", shapes)]
        fits, shape = array.ndim in (2, 3) and array.shape[-1] == n, f"the shape {array.shape}"
        shots = np.full(array.shape[:1], array.shape[1] if array.ndim == 3 else 1)
    if not fits or len(shots) != count or not shots.all():
        raise ValueError(f"bits has {shape}. {shapes}")
    rows = np.concatenate([part.reshape(-1, n) for part in parts])
    remedy = "Give each wire a 0 or a 1. For eigenvalues of ±1, pass (1 - values) // 2."
    _check_entries("bits", rows, 2, remedy)
    return pack(rows.real), shots


def _too_many(found: int, expected: float) -> bool:
    """Say whether a count of coincidences is far beyond its mean."""
    return found > 1.1 * expected and special.gammainc(found, expected) < _FALSE_ALARM


def _first_of_runs(bases: NDArray[Any]) -> IntArray:
    """Return the first row of each setting. Equal rows in a run too long for chance are one."""
    rows, chance = bases.reshape(len(bases), -1), 3.0 ** -bases.shape[1]
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    # Neighbouring settings may agree by accident too, which shows if all have equal shots.
    for shots in (1, int(np.gcd.reduce(np.append(starts, len(rows))))):
        count = len(rows) // shots
        if not _too_many(count - len(starts), count * chance):
            return shots * np.arange(count)
    return starts


def _settings(bases: NDArray[Any], offsets: IntArray) -> Settings:
    n, framed = bases.shape[1], bases.ndim > 2
    letters = np.full(bases.shape[:2], 2, np.uint8) if framed else bases
    h, s = pack(letters == 2), pack(letters == 1)
    words = Settings.local(h, s, 0 * h, n, offsets).words
    return Settings(n, words, offsets, bases if framed else None)


def _check_random(settings: Settings, bases: NDArray[Any], wires: Wires) -> None:
    n = len(wires)
    rows = np.arange(0, len(settings), 1 + len(settings) * n // _PROBED_BASES)
    axes = axes_at(settings.take(rows, np.arange(len(rows) + 1)), np.arange(n))
    # For a uniformly random axis n, the second moment n·nᵀ - I/3 has the mean 0.
    moments = (axes[..., :, None] * axes[..., None, :] - np.eye(3) / 3).reshape(len(rows), n, 9)
    weights = settings.shots[rows] / settings.shots[rows].sum()
    fault = _lopsided(moments, weights, wires) or _correlated(moments, wires) or _repeated(bases)
    if fault is None and len(settings) == 1 < settings.num_shots:
        fault = "all shots have the same bases"
    if fault is not None:
        errors.warn(
            f"{fault}. Estimates take every wire's basis to be uniformly random and independent, "
            "and cannot be trusted otherwise."
        )


def _lopsided(moments: FloatArray, weights: FloatArray, wires: Wires) -> str | None:
    """Find axes n that do not have the mean n·nᵀ = I/3, with each setting weighted by its shots.

    For Pauli bases, ``excess`` is Pearson's χ² of a wire's letters. Other axes spread less. A
    slight bias of many wires adds up in a long word, so they are also tested together.
    """
    means, count = np.tensordot(weights, moments, 1), 1 / (weights @ weights)
    excess, n = 3 * count * np.square(means).sum(axis=1), len(wires)
    worst, pooled = int(excess.argmax()), means.mean(axis=0)
    one_wire = n * special.chdtrc(2, excess[worst])
    all_alike = special.chdtrc(2, 3 * count * n * pooled @ pooled)
    if min(one_wire, all_alike, special.chdtrc(2 * n, excess.sum())) > _FALSE_ALARM_OF_AXES:
        return None
    whose, mean = f"the wire {brief(wires[worst])}", means[worst]
    if all_alike < one_wire:
        whose, mean = "the wires", pooled
    x, y, z = mean[::4] + 1 / 3
    return (
        f"the bases of {whose} are not spread evenly: {x:.0%} of the shots are in X, {y:.0%} in Y "
        f"and {z:.0%} in Z"
    )


def _correlated(moments: FloatArray, wires: Wires) -> str | None:
    """Find two wires with correlated axes. Their moments' product has a variance ≤ 2/9."""
    moments = moments[: _PROBED_FOR_PAIRS // len(wires) ** 2]
    flat = moments.transpose(1, 0, 2).reshape(len(wires), -1)
    agreement = np.abs(np.triu(flat @ flat.T, 1)) / len(moments)
    if agreement.max() < -special.ndtri(_FALSE_ALARM / len(wires) ** 2) * np.sqrt(
        0.25 / len(moments)
    ):
        return None
    first, second = (brief(wires[k]) for k in divmod(int(agreement.argmax()), len(wires)))
    return f"the bases of the wires {first} and {second} go together"


def _repeated(bases: NDArray[Any]) -> str | None:
    """Find settings that come back more often than those of random Pauli bases would."""
    rows = bases.reshape(len(bases), -1).view(np.uint8)
    counts = np.unique(rows.view(np.dtype((np.void, rows.shape[1]))), return_counts=True)[1]
    pairs, chance = len(bases) * (len(bases) - 1) / 2, 3.0 ** -bases.shape[1]
    if not _too_many(int(counts @ (counts - 1)) // 6, pairs * chance / 2):
        return None
    return (
        f"only {len(counts):,} of the {len(bases):,} settings are distinct. Put the shots of one "
        "setting together, in bits of the shape (settings, shots, wires)"
    )
