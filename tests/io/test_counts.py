import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import BitArray

import pl_espovm as espovm
from pl_espovm._io.counts import read_counts
from tests.qnodes import ghz, make

COUNTS = {"0110": 2, "1101": 1}
ROWS = [[0, 1, 1, 0], [0, 1, 1, 0], [1, 1, 0, 1]]
FORMS = [
    COUNTS,
    {"01 10": 2, "11 01": 1},
    {"0x6": 2, "0xD": 1},
    {"0b110": 2, "0b1101": 1, "0b0": 0},
    {6: 2, 13: 1},
    {"6": 2.0, "13": 1.0},
    ["0110", "1101", "0110"],
    ROWS,
]


def rows(counts, first_wire="left"):
    return sorted(read_counts(counts, 2, 4, first_wire)[1].tolist())


@pytest.mark.parametrize(
    "form",
    [
        *FORMS,
        np.array(ROWS, bool),
        {(0, 1, 1, 0): np.int64(2), (1, 1, 0, 1): 1},
        {np.int64(6): 2, np.str_("1101"): 1},
        BitArray.from_counts(COUNTS, 4),
    ],
)
def test_every_form_gives_the_same_bits(form):
    assert rows([{}, form]) == ROWS
    assert rows([{}, form], "right") == [row[::-1] for row in ROWS]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-8", "\n")]
)
def test_files_as_they_are_really_saved(tmp_path, form, encoding, newline):
    for text in (json.dumps([form, form], indent=1), f"{json.dumps(form)}\n" * 2):
        (tmp_path / "c.json").write_text(text, encoding, newline=newline)
        assert rows(tmp_path / "c.json") == ROWS


@given(st.integers(1, 130), st.data())
def test_integers_and_bit_strings_agree_at_any_width(width, data):
    counts = data.draw(st.dictionaries(st.integers(0, 2**width - 1), st.integers(1, 3), min_size=1))
    strings = {format(key, f"0{width}b"): count for key, count in counts.items()}
    a, b = read_counts([counts, strings], 2, width, "right")
    assert np.array_equal(a, b)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"011": 2}, "3 bits"),
        ({"10": 2, "11": 1}, "2 bits"),
        ({"0110 0110": 2}, "8 bits"),
        ([[0, 1]], "2 bits"),
        ({"0x10": 1}, "does not fit"),
        ({-1: 1}, "does not fit"),
        ({"0120": 1}, "key '0120'"),
        ({"0110": -2}, "negative"),
        ({"0110": float("nan")}, "count nan"),
        ({"0110": "2"}, "count '2'"),
        ({"0110": 0.5, "1101": 0.5}, "probabilities"),
        ({"0110": 1.0}, "probabilities"),
        ([0.25] * 16, "array of 0 and 1"),
        ([[1, -1, 1, 1]], "array of 0 and 1"),
        ([[0, 1, 1, 0], [1]], "array of 0 and 1"),
        (None, "None"),
    ],
)
def test_a_fault_names_its_circuit(entry, message):
    with pytest.raises(ValueError, match=f"circuit 1.*{message}"):
        rows([{}, entry])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([COUNTS], "circuit 1 has no counts"),
        ([COUNTS] * 3, "circuit 2 is not"),
        ([{}, {}], "empty"),
        ([COUNTS, {"0110": 10**15}], "limit"),
    ],
)
def test_a_fault_of_the_whole_is_named(counts, message):
    with pytest.raises(ValueError, match=message):
        rows(counts)


@pytest.mark.parametrize("text", ['[{"0110": 1, "0110": 2}, {}]', '[{"0110": 1}, {"01', "0110,2"])
def test_a_broken_file_is_named(tmp_path, text):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(ValueError, match=r"c\.json.*not a JSON file of counts"):
        rows(tmp_path / "c.json")


def test_fewer_shots_are_accepted_and_the_bit_order_is_required():
    experiment = espovm.plan(make(lambda: ghz(4), espovm.shadow, wires=4, shots_per_setting=900))()
    counts = [COUNTS, {}, COUNTS, COUNTS, COUNTS]
    shadow = experiment.from_counts(counts, first_wire="left")
    assert (shadow.num_shots, shadow.num_settings) == (12, 3)
    with pytest.raises(TypeError, match="first_wire"):
        experiment.from_counts(counts)
