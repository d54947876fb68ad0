"""Reading the values of counts as whole numbers of shots, from numbers or from text."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from pl_espovm._core.errors import brief, is_integer, is_real

_NUMBER = re.compile(r"[+-]?[0-9]+([.,][0-9]*)?(e[+-]?[0-9]{1,3})?", re.IGNORECASE)
_THOUSANDS = re.compile(r"([1-9][0-9]{0,2}([.,'’\s])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]0+)?")


def read_number(text: str) -> Decimal | None:
    """Return a number with a decimal point or comma, with just the digits that were written."""
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def read_tallies(tables: Mapping[int, Mapping[Any, Any]]) -> dict[int, dict[Any, int]]:
    """Return the tables of these circuits with whole numbers of shots as their values."""
    texts = [v.strip() for table in tables.values() for v in table.values() if isinstance(v, str)]
    # Where some counts have no decimals, "1,000" cannot be 1 with three of them.
    grouped = any(text.isdecimal() for text in texts)
    numbers = {
        index: {key: _count(value, grouped, index, key) for key, value in table.items()}
        for index, table in tables.items()
    }
    floats = {k: table for k, table in numbers.items() if not all(map(is_integer, table.values()))}
    certain = all(sum(table.values()) == 1 for table in floats.values())
    for index, table in floats.items():
        if certain or any(value != int(value) for value in table.values()):
            raise ValueError(
                f"circuit {index} has {brief(dict(tables[index]))}, which are probabilities or "
                "corrected counts. Pass the raw counts: error bars need the number of shots."
            )
    return {k: {key: int(value) for key, value in table.items()} for k, table in numbers.items()}


def _count(value: Any, grouped: bool, index: int, key: Any) -> Any:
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
            if not grouped and match[2] in ".," and len(text) <= len("999,999"):
                raise refusal("Its mark may be for thousands or decimals. Write the digits alone.")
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
