"""Reading the keys of counts as bits.

The key ``"101"`` may be three bits, a longer string that lost its leading zeros, or a decimal
number. The keys of all circuits together settle which, or else the counts are refused.
"""

import re
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._core.errors import brief, is_integer
from pl_espovm._core.packing import parse_bits
from pl_espovm._io.counts.tallies import is_rounded, read_number
from pl_espovm._kernels.bits import ByteArray

_SPREADSHEET_DIGITS = 15
_TEXT_REMEDY = (
    "A spreadsheet has taken the bits for a number. Go back to the raw counts, and import their "
    "outcomes as text, or write 0b before each."
)
_DIGITS = re.compile("[0-9]+")
_PREFIXED = re.compile("0x[0-9a-f]+|0b[01]+", re.IGNORECASE)
_QUOTED = re.compile(r"""=?"(.*)"|'(.*?)'?|\|(.*)[>⟩]""")
_SEPARATE_BITS = re.compile(r"[(\[][01]([\s,]+[01])*,?[)\]]|[01]+([\s_]+[01]+)+")
_THOUSANDS = re.compile("1[01]{0,2}(,[01]{3})+")


class _Form(Enum):
    """How a key was written."""

    BITS = auto()
    """Bits, all of which are written."""
    VALUE = auto()
    """The decimal digits of a key that named its base."""
    INTEGER = auto()
    """An integer, unless it is a bit string that was read as one."""
    TEXT = auto()
    """Bits, with or without their leading zeros, or an integer that JSON turned into text."""


class _Key(NamedTuple):
    form: _Form
    digits: str


class OutcomeReader:
    """Reads the keys of all circuits' counts in the one way that fits them all."""

    def __init__(self, tables: Mapping[int, Mapping[Any, int]], width: int) -> None:
        self._tables, self._width = tables, width
        self._keys = {k: [_parse(key, k) for key in table] for k, table in tables.items()}
        texts, integers = (self._digits(form) for form in (_Form.TEXT, _Form.INTEGER))
        self._padded = any(text.startswith("0") for text in texts - {"0"})
        self._bases = {_Form.VALUE: 10, _Form.INTEGER: 2 if self._are_stripped(integers) else 10}
        if not self._padded and self._are_stripped(texts):
            self._bases[_Form.TEXT] = 2
        elif not self._padded and self._are_decimal(texts):
            self._bases[_Form.TEXT] = 10

    def _digits(self, form: _Form) -> set[str]:
        return {key.digits for keys in self._keys.values() for key in keys if key.form is form}

    def _are_stripped(self, keys: set[str]) -> bool:
        """Say whether these are bit strings without leading zeros.

        One of full length rules out both decimal integers and the counts of fewer qubits.
        """
        if max(map(len, keys), default=0) != self._width or any(key.strip("01") for key in keys):
            return False
        if min(map(len, keys)) < self._width:
            check_last_digits(keys, 1)
        return True

    def _are_decimal(self, keys: set[str]) -> bool:
        return all(len(key) < self._width for key in keys) and any(key.strip("01") for key in keys)

    def bits(self, index: int) -> ByteArray:
        """Return one row of bits for each shot of a circuit."""
        table = self._tables[index]
        keys = zip(self._keys[index], table, strict=True)
        rows = parse_bits([self._bit_string(key, given, index) for key, given in keys], self._width)
        return np.repeat(rows, np.array(list(table.values()), np.int64), axis=0)

    def _bit_string(self, key: _Key, given: Any, index: int) -> str:
        width = self._width
        if key.form in self._bases:
            number = int(key.digits, self._bases[key.form])
            if 0 <= number < 1 << width:
                return format(number, f"0{width}b")
            raise ValueError(
                f"circuit {index} has the key {brief(given)}, which does not fit in the {width} "
                "bits that were measured. Pass the counts of the exported circuits."
            )
        if key.digits.strip("01"):
            raise _unreadable(given, index)
        if len(key.digits) == width:
            return key.digits
        if key.form is _Form.TEXT and not self._padded and self._widest < width:
            raise ValueError(
                f"in circuit {index}, the key {brief(given)} has {len(key.digits)} bits, and none "
                f"has the {width} that were measured. The keys may lack leading zeros, be decimal, "
                f"or be another run's. Pad bit strings with zfill({width}), or pass integers."
            )
        raise wrong_width(index, f"the key {brief(given)}", len(key.digits), width)

    @property
    def _widest(self) -> int:
        return max(map(len, self._digits(_Form.TEXT)))


def check_last_digits(keys: Iterable[str], least: int) -> None:
    """Refuse bit strings whose digits past the 15 that a spreadsheet keeps are all zeros.

    It takes ``least`` such zeros, over all the keys, to tell.
    """
    tails = {key: key.lstrip("0")[_SPREADSHEET_DIGITS:] for key in keys}
    zeros = "".join(tails.values())
    if len(zeros) >= least and not zeros.strip("0"):
        raise ValueError(
            f"every outcome has only zeros after its first {_SPREADSHEET_DIGITS} digits, as "
            f"{brief(max(tails, key=lambda key: (len(tails[key]), key)))} has. {_TEXT_REMEDY}"
        )


def _parse(key: Any, index: int) -> _Key:
    if is_integer(key):
        return _Key(_Form.INTEGER, str(key))
    if isinstance(key, tuple):
        return _Key(_Form.BITS, "".join(map(str, key)))
    if not isinstance(key, str):
        raise _unreadable(key, index)
    text = key.strip()
    if quoted := _QUOTED.fullmatch(text):
        text = "".join(quoted.groups(""))
    if _DIGITS.fullmatch(text):
        return _Key(_Form.TEXT, text)
    if _PREFIXED.fullmatch(text):
        return _Key(_Form.VALUE, str(int(text, 0)))
    if _THOUSANDS.fullmatch(text):
        return _Key(_Form.TEXT, text.replace(",", ""))
    if _SEPARATE_BITS.fullmatch(text):
        return _Key(_Form.BITS, re.sub("[^01]", "", text))
    number = read_number(text)
    if number is not None and is_rounded(number):
        raise ValueError(
            f"circuit {index} has the key {brief(key)}, which lost bits. {_TEXT_REMEDY}"
        )
    # "1.000" may have a mark for thousands.
    if number is None or number < 0 or number != int(number) or re.search(r"\.\d{3}$", text):
        raise _unreadable(key, index)
    return _Key(_Form.TEXT, str(int(number)))


def _unreadable(key: Any, index: int) -> ValueError:
    return ValueError(
        f"circuit {index} has the key {brief(key)}. Use bit strings, hex strings or integers."
    )


def wrong_width(index: int, what: str, found: int, width: int) -> ValueError:
    """Return the error for an outcome of too many or too few bits."""
    return ValueError(
        f"in circuit {index}, {what} has {found} bits, but {width} were measured. "
        "Pass the counts of the exported circuits, with no measurement added."
    )
