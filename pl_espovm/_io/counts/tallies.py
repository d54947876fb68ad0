"""Reading the values of counts as whole numbers of shots, from numbers or from text."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from pl_espovm._core.errors import brief, is_integer, is_real
from pl_espovm._io.counts.totals import odd_circuits, usual_multiple

_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]*)?(e[+-]?[0-9]{1,3})?", re.IGNORECASE)
_THOUSANDS = re.compile(r"([1-9][0-9]{0,2}([.,'’\s])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]0+)?")
_DOUBTFUL = re.compile(r"\s*'?([1-9][0-9]{0,2})[.,]([0-9]{3})\s*")
"""A number such as 249.875, whose mark may be for thousands or for decimals."""

_Tallies = Mapping[int, Mapping[Any, Any]]


def read_number(text: str) -> Decimal | None:
    """Return a number with a decimal point or comma, with just the digits that were written."""
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def read_tallies(tables: _Tallies, planned: Sequence[int]) -> dict[int, dict[Any, int]]:
    """Return the tables of these circuits with whole numbers of shots as their values."""
    numbers = {
        index: {key: _count(value, index, key) for key, value in table.items()}
        for index, table in tables.items()
    }
    numbers |= _settle_marks(tables, numbers, planned)
    floats = {k: table for k, table in numbers.items() if not all(map(is_integer, table.values()))}
    certain = all(sum(table.values()) == 1 for table in floats.values())
    for index, table in floats.items():
        if certain or any(value != int(value) for value in table.values()):
            raise ValueError(
                f"circuit {index} has {brief(dict(tables[index]))}, which are probabilities or "
                "corrected counts. Pass the raw counts: error bars need the number of shots."
            )
    return {k: {key: int(value) for key, value in table.items()} for k, table in numbers.items()}


def _settle_marks(
    tables: _Tallies, numbers: _Tallies, planned: Sequence[int]
) -> dict[int, dict[Any, int]]:
    """Check by each circuit's total that a mark as in 1.250 is one for thousands.

    ``numbers`` has them read that way. Returns the tables in which they are decimals instead, as
    in 250.000, and refuses those that the totals do not settle.
    """
    texts = {k: {o: v for o, v in t.items() if isinstance(v, str)} for k, t in tables.items()}
    doubtful = {k: [o for o, v in t.items() if _DOUBTFUL.fullmatch(v)] for k, t in texts.items()}
    doubtful = {k: keys for k, keys in doubtful.items() if keys}
    if not doubtful:
        return {}
    decimals = {
        k: {**numbers[k], **{key: numbers[k][key] / 1000 for key in keys}}
        for k, keys in doubtful.items()
    }
    large = {k: sum(table.values()) for k, table in numbers.items()}
    small = large | {k: sum(table.values()) for k, table in decimals.items()}
    if odd_circuits(small, planned) and not odd_circuits(large, planned):
        return {}
    # Where no count is in plain digits, all may have been written with three decimals.
    grouped = any(text.strip().isdecimal() for table in texts.values() for text in table.values())
    multiple = usual_multiple({k: large[k] for k in large.keys() - doubtful.keys()}, planned)
    settled = {}
    for k, table in decimals.items():
        large_is_nearer = large[k] * small[k] < (multiple * planned[k]) ** 2
        if small[k] == planned[k] and all(value == int(value) for value in table.values()):
            settled[k] = {key: int(value) for key, value in table.items()}
        elif large[k] != planned[k] and not (grouped and large_is_nearer):
            key = doubtful[k][0]
            raise ValueError(
                f"circuit {k} has the count {brief(tables[k][key])} for {brief(key)}. Its mark "
                f"may be for thousands or decimals, which gives {large[k]:,.0f} or {small[k]:g} "
                f"shots, and the plan had {planned[k]:,}. Write raw counts, in digits alone."
            )
    return settled


def _count(value: Any, index: int, key: Any) -> Any:
    if type(value) is int and value >= 0:
        return value

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"circuit {index} has the count {brief(value)} for {brief(key)}. {reason}"
        )

    number = value
    if isinstance(value, str):
        text = value.strip().removeprefix("'")
        if match := _THOUSANDS.fullmatch(text):
            number = int(match[1].replace(match[2], ""))
        elif (written := read_number(text)) is not None:
            if is_rounded(written):
                raise refusal("It has been rounded. Write all of its digits.")
            number = int(written) if text.isdecimal() else float(written)
    if not is_real(number) or not 0 <= number < math.inf:
        raise refusal("Give a number of shots in plain digits. It cannot be negative.")
    return number


def is_rounded(number: Decimal) -> bool:
    """Say whether digits before the point were left out, as in 1.01E+11."""
    return int(number.as_tuple().exponent) > 0
