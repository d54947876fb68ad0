"""Tables with a row for each circuit and outcome, and counts that name their circuits."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

from pl_espovm._core.errors import brief, is_integer, listed, warn
from pl_espovm._io.counts.outcomes import check_last_digits
from pl_espovm._io.counts.tallies import read_number

_HEADINGS = (
    re.compile("circuit(s|index|idx|id|number|no)?"),
    re.compile("outcomes?|bitstrings?|bits|state|result"),
    re.compile("counts?|shots|frequency|occurrences"),
)
"""The names of the columns circuit, outcome and count. Each takes its first word before others."""
_CIRCUIT = re.compile(r"'?(circuit[\s_-]*)?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?total\b|sum\b", re.IGNORECASE)
_NOTE = re.compile(r"(?!circuit)([^\W\d_]|[\udc80-\udcff#`])")
"""The start of a line of prose: a letter, a byte that is not UTF-8, or a mark of Markdown."""
_CIRCUIT_WORD = re.compile(r"circuit[\s_#-]*", re.IGNORECASE)
_DIGIT = re.compile("[0-9]")
_DATE = re.compile(r"[0-9]+([-/.:])[0-9]+\1[0-9]+")
_COUNT = re.compile(r"[0-9][0-9.,'’\s]*")
_DELIMITERS = ",;\t| "
_ROWS_BEFORE_HEADER = 100
_TELLING_ZEROS = 16
_REMEDY = "Give it the columns circuit, outcome and count, under those headings."


class _Columns(NamedTuple):
    circuit: int
    outcome: int
    shots: int


class _Row(NamedTuple):
    place: str
    circuit: Any
    outcome: Any
    shots: Any


def from_csv(text: str, name: str, circuits: int) -> list[dict[Any, Any]]:
    """Return each circuit's counts, still as text, from the rows of a CSV file."""
    try:
        table = _find_table(text, name)
        rows = list(_csv_rows(text, name, table))
    except csv.Error as error:
        raise ValueError(f"{name} is not a CSV file of counts ({error}). {_REMEDY}") from error
    # A format such as 0000 restores a number's leading zeros, but not its last digits.
    check_last_digits({row.outcome for row in rows if row.outcome.isdecimal()}, _TELLING_ZEROS)
    return _checked_for_totals(_gather(rows, circuits), table.header)


def are_numbered(records: Sequence[Any]) -> bool:
    """Say whether these are dicts that each name their circuit."""
    return bool(records) and all(
        isinstance(record, Mapping) and _column(list(islice(record, 100)), 0) is not None
        for record in records
    )


def from_records(records: Sequence[Mapping[Any, Any]], circuits: int) -> list[Any]:
    """Return each circuit's counts from dicts that are rows of a table, or one for each circuit."""
    rows, whole = [], []
    for index, record in enumerate(records):
        keys, values = list(record), list(record.values())
        if (columns := _columns(keys)) and not isinstance(values[columns.shots], Mapping):
            rows.append(_Row(f"record {index}", *(values[k] for k in columns)))
        else:
            whole.append((values[_column(keys, 0) or 0], record))
    if rows and whole:
        raise ValueError(f"the record {brief(whole[0][1])} lacks an outcome or a count. Add it.")
    if not rows:
        return in_order(whole, circuits)
    outcomes = [row.outcome for row in rows]
    if all(is_integer(o) and not str(o).strip("01") for o in outcomes) and max(outcomes) > 1:
        # A table's reader makes such integers of bit strings, so they are as doubtful as text.
        rows = [row._replace(outcome=str(row.outcome)) for row in rows]
    return _checked_for_totals(_gather(rows, circuits), list(records[0]))


def _checked_for_totals(
    tables: list[dict[Any, Any]], headings: Sequence[Any]
) -> list[dict[Any, Any]]:
    """Refuse a column of shots that may hold each circuit's total, beside one that is not known."""
    place = _column(headings, 2)
    if place is None or _word(headings[place]) != "shots" or sum(map(bool, headings)) <= 3:
        return tables
    values = [set(map(str, table.values())) for table in tables if len(table) > 1]
    if all(len(each) == 1 for each in values) and set().union(*values) - {"0", "1"}:
        raise ValueError(
            f"in the column {brief(headings[place])}, all outcomes of a circuit have one number, "
            "which may be its total. Give the column with each outcome's number the heading count."
        )
    return tables


def from_series(series: Any, circuits: int) -> list[Any]:
    """Return the entries of a pandas Series, by its index if that is named for the circuits."""
    if _column([series.index.name], 0) is not None:
        return in_order(series.items(), circuits)
    warn_of_other_numbers("the index", list(series.index))
    return list(series)


def warn_of_other_numbers(what: str, labels: Sequence[Any]) -> None:
    """Warn if entries that are read in their order have labels that number them in another."""
    numbers = [_circuit_number(label) for label in labels if isinstance(label, str | Integral)]
    runs = [list(range(first, first + len(labels))) for first in (0, 1)]
    if numbers not in runs and any(set(numbers) == set(run) for run in runs):
        warn(
            f"the counts are read in the order in which they come, but {what} numbers them as "
            f"{listed(numbers)}. If those are their circuits, name it circuit.",
            UserWarning,
        )


def in_order(labelled: Iterable[tuple[Any, Any]], circuits: int) -> list[Any]:
    """Sort data by the numbers of their circuits, which count from 0 or from 1."""
    found = {}
    for label, data in labelled:
        number = _number(label, "a key of the counts")
        if number in found:
            raise ValueError(f"there are two counts for circuit {number}. Add them up into one.")
        found[number] = data
    first = 1 if circuits in found and 0 not in found else 0
    expected = range(first, first + circuits)
    if extra := sorted(found.keys() - expected):
        raise ValueError(
            f"circuit {extra[0]} is not in the experiment, which has {circuits}. Number them from "
            "0 or from 1, in the order of the experiment."
        )
    if missing := [number for number in expected if number not in found]:
        raise ValueError(
            f"counting from {first}, these of the {circuits} circuits have no counts: "
            f"{listed(missing)}. If one did not run, give it an outcome with the count 0."
        )
    return [found[number] for number in expected]


def _circuit_number(label: Any) -> int | None:
    number = read_number(_CIRCUIT.sub("", str(label).strip(), count=1))
    return None if number is None or number != int(number) else int(number)


def _number(label: Any, place: str) -> int:
    if (number := _circuit_number(label)) is None:
        raise ValueError(
            f"{place} has {brief(label)} for its circuit. Give the circuit's number, from 0 or "
            "from 1 in the order of the experiment."
        )
    return number


def _gather(rows: Iterable[_Row], circuits: int) -> list[dict[Any, Any]]:
    tables: dict[int, dict[Any, Any]] = {}
    for row in rows:
        table = tables.setdefault(_number(row.circuit, row.place), {})
        outcome = str(row.outcome) if isinstance(row.outcome, list | dict) else row.outcome
        # Outcomes that were rounded alike get a better message later.
        if outcome in table and "e+" not in str(outcome).lower():
            raise ValueError(
                f"{row.place} repeats the outcome {brief(outcome)} of circuit {row.circuit}. "
                "Remove the row if it is a copy, or else add up the counts."
            )
        table[outcome] = row.shots
    return in_order(tables.items(), circuits)


def _word(heading: Any) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", str(heading)).lower()


def _column(headings: Sequence[Any], role: int) -> int | None:
    """Return the place of the one heading for a column, if there is just one."""
    words = list(map(_word, headings))
    own = ("circuit", "outcome", "count")[role]
    places = [k for k, word in enumerate(words) if word in (own, f"{own}s")]
    places = places or [k for k, word in enumerate(words) if _HEADINGS[role].fullmatch(word)]
    return places[0] if len(places) == 1 else None


def _columns(headings: Sequence[Any]) -> _Columns | None:
    places = [k for role in range(3) if (k := _column(headings, role)) is not None]
    return _Columns(*places) if len(places) == 3 else None


def _lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, each with the number of its line."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


class _Table(NamedTuple):
    """How a CSV file is laid out."""

    delimiter: str
    header_line: int
    header: list[str]
    columns: _Columns


def _find_table(text: str, name: str) -> _Table:
    """Find the header, or else three columns without one."""
    for delimiter in _DELIMITERS:
        for line, cells in islice(_lines(text, delimiter), _ROWS_BEFORE_HEADER):
            if columns := _columns(cells):
                return _Table(delimiter, line, cells, columns)
    for delimiter in _DELIMITERS:
        for _, cells in islice(_lines(text, delimiter), 1):
            if len(cells) >= 3 and not any(cells[3:]) and _circuit_number(cells[0]) is not None:
                return _Table(delimiter, 0, ["circuit", "outcome", "count"], _Columns(0, 1, 2))
    start = brief(text[:1000].strip().partition("\n")[0].strip())
    raise ValueError(f"{name} begins with {start}, and has no table of counts. {_REMEDY}")


def _csv_rows(text: str, name: str, table: _Table) -> Iterator[_Row]:
    for line, cells in _lines(text, table.delimiter):
        place = f"line {line} of {name}"
        _check_quotes(cells, table.columns, place)
        if line < table.header_line:
            _warn_of_row_in_title(cells, table.columns, place)
        if line <= table.header_line or cells == table.header or _is_remark(cells, table.columns):
            continue
        if len(cells) <= max(table.columns) or any(cells[len(table.header) :]):
            raise ValueError(
                f"{place} is {brief(cells)}, but the table has {len(table.header)} columns. "
                f"Complete the row, put {table.delimiter!r} between its cells, and quote any cell "
                "that holds that separator."
            )
        row = _Row(place, *(cells[k] for k in table.columns))
        if not all(row):
            raise ValueError(f"{place} is {brief(cells)}. Fill in its circuit, outcome and count.")
        yield row


def _is_remark(cells: Sequence[str], columns: _Columns) -> bool:
    """Say whether a row is a comment, a total, a rule or a note, and so holds no data."""
    if len(cells) > max(columns) and _circuit_number(cells[columns.circuit]) is not None:
        return bool(_TOTAL.match(cells[columns.outcome]))
    first, *rest = filter(None, cells)
    # A spreadsheet's errors, such as #N/A, begin as comments do, but stand in a row of data.
    comment = first.split()[0] == "#"
    if not comment and not rest and _looks_like_data(first, columns):
        return False
    note = not rest and bool(_NOTE.match(first))
    return comment or note or bool(_TOTAL.match(first)) or not "".join(cells).strip("-=: ")


def _looks_like_data(line: str, columns: _Columns) -> bool:
    """Say whether some separator splits this text into a circuit, an outcome and a count."""
    line = _CIRCUIT_WORD.sub("", line)
    for cells in (re.split(r"[,;\t|]", line), re.split(r"[,;|\s]+", line)):
        if len(cells) > max(columns):
            circuit, outcome, count = (cells[k].strip("\"' ") for k in columns)
            numbered = _DIGIT.search(circuit) and _DIGIT.search(outcome)
            if numbered and _COUNT.fullmatch(count) and not _DATE.fullmatch(outcome):
                return True
    return False


def _check_quotes(cells: Sequence[str], columns: _Columns, place: str) -> None:
    """Refuse a cell that has taken in the rows below it, for want of a closing quote."""
    for cell in cells:
        if "\n" in cell and any(_looks_like_data(x, columns) for x in cell.split("\n")[1:]):
            raise ValueError(
                f"{place} ends the cell {brief(cell)}, which holds rows of counts. Close or "
                "remove the quote that opens it."
            )


def _warn_of_row_in_title(cells: Sequence[str], columns: _Columns, place: str) -> None:
    line = "\t".join(cells)
    if not line.startswith("#") and _looks_like_data(line, columns):
        warn(
            f"{place} is {brief(cells)}, and is passed over as it stands above the header. If it "
            "is a row of counts, move it below.",
            UserWarning,
        )
