import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from braket.circuits import Circuit
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from braket.program_sets import ProgramSet
from braket.task_result import ProgramSetExecutableFailure
from hypothesis import given
from hypothesis import strategies as st
from qiskit import qasm2
from qiskit.primitives import PrimitiveResult
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import pl_espovm as espovm
from pl_espovm._inputs.saved_results import decode_result
from pl_espovm._io import counts as reader
from tests.qnodes import asymmetric, ghz, make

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
    [list(map(str, row)) for row in ROWS],
    {"110": 2, "1101": 1},
    {"0110": "2", "1101": " 1"},
    {"(0, 1, 1, 0)": 2, "[1 1 0 1]": 1},
    [6, 13, 6],
    [["0110", 2], ["1101", 1]],
]
OTHER = {"0001": 4}
TABLE = "circuit,outcome,count\n0,0001,4\n1,0110,2\n1,1101,1\n"
RECORDS = [
    {"circuit": index, "outcome": key, "count": count}
    for index, table in enumerate([OTHER, COUNTS])
    for key, count in table.items()
]


pytestmark = pytest.mark.filterwarnings("ignore:.*may be cut short")


def read_counts(counts, circuits, width, first_wire, shots=3):
    planned = [shots] * circuits
    return reader.read_counts(counts, planned, width, first_wire, decode_result, write=pytest.fail)


def random_counts(width, seed):
    bits = np.random.default_rng(seed).integers(2, size=(12, width))
    return Counter("".join(map(str, row)) for row in bits)


def rows(counts, first_wire="left", shots=3):
    return sorted(read_counts(counts, 2, 4, first_wire, shots)[1].tolist())


@pytest.mark.parametrize(
    "form",
    [
        *FORMS,
        np.array(ROWS, bool),
        {(0, 1, 1, 0): np.int64(2), (1, 1, 0, 1): 1},
        {np.int64(6): 2, np.str_("1101"): 1},
        np.array([6, 6, 13], np.uint8),
        pd.Series(COUNTS),
        {("01", "10"): 2, ("11", "01"): 1},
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
        ({"0110": "two"}, "count 'two'"),
        ({"0110": "1,000"}, "thousands or decimals"),
        ({"0110": 1, "110": 1}, "3 bits"),
        ({"111": 1, "101": 1}, "leading zeros, be decimal, or be another run's"),
        ([0, 1, 1, 0], "or single bits"),
        ([2] * 16, "or a count for each outcome"),
        (pd.Series({6: 2, 13: 1}), "Pass a dict"),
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


@pytest.mark.parametrize("width", [2, 4, 12, 40])
def test_keys_without_leading_zeros(width):
    clean = [random_counts(width, seed) for seed in range(6)]
    for strip in (lambda key: key.lstrip("0") or "0", int):
        stripped = [{strip(key): count for key, count in table.items()} for table in clean]
        for side in ("left", "right"):
            pairs = zip(*(read_counts(c, 6, width, side) for c in (clean, stripped)), strict=True)
            assert all(np.array_equal(a, b) for a, b in pairs)


@pytest.mark.parametrize("text", ["1,234", "1.234", "1 234", "1'234", "1,234.00", "1.234e+03"])
def test_a_count_with_a_mark_for_thousands(text):
    assert len(rows([{"0110": "7"}, {"0110": text}], shots=1234)) == 1234


def test_single_shots_as_floats_are_no_probabilities_beside_other_floats():
    assert rows([{"0110": 5.0}, {"1101": 1.0}]) == ROWS[2:]


def test_integers_past_64_bits_one_for_each_shot():
    (bits,) = read_counts([[2**63, 1, 2**69]], 1, 70, "right")
    assert np.argwhere(bits).tolist() == [[0, 63], [1, 0], [2, 69]]


@pytest.mark.parametrize(
    "counts",
    [
        {"1": COUNTS, "0": OTHER},
        {2: COUNTS, 1: OTHER},
        {"shots": 3, "counts": [OTHER, COUNTS]},
        {"results": [{"data": {"counts": {"0x1": 4}}}, {"data": {"counts": {"0x6": 2, "0xd": 1}}}]},
        [{"circuit": 1, "counts": COUNTS}, {"circuit": 0, "counts": OTHER}],
        RECORDS,
        pd.DataFrame(RECORDS),
        pd.DataFrame(RECORDS).astype({"outcome": int}).set_index("circuit"),
    ],
)
def test_counts_that_name_their_circuits(counts):
    assert rows(counts) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.partition("\n")[2],
        TABLE.partition("\n")[2].replace("\n", ",\n"),
        TABLE + "1,Total,3\n",
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "  "),
        TABLE.replace("\n1,", "\n2,").replace("\n0,", "\n1,"),
        TABLE.replace("0110", "110").replace("0001", "1"),
        TABLE.replace("0110", '="0110"').replace("0001", "'0001").replace("1101", "|1101>"),
        TABLE.replace("0110", "110.0").replace("0001", "1.0").replace("1101", "1.101E+03"),
        f"sep=,\nRun of André, Monday\n\n{TABLE}# checked, twice\n,,\nTotal,,7\n",
        "note,circuit,outcome,count\n,0,0001,4\nsum of 2 jobs,1,0110,2\n# 3,1,1101,1\n",
        "Counts;Notes;Bit string;Circuit #\n1;;1101;1\n2,0;a, b;0110;1\n4;;0001;0",
    ],
)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\n")]
)
def test_a_spreadsheet(tmp_path, text, encoding, newline):
    (tmp_path / "c.csv").write_text(text, encoding, newline=newline)
    assert rows(tmp_path / "c.csv") == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0110", "1.01E+11", "lost bits.*as text"),
        ("0110", "1,01E+11", "line 3.*3 columns"),
        ("0110", "1101", "line 4.*repeats the outcome '1101'"),
        ("1,0110", "#N/A,0110", "line 3.*'#N/A' for its circuit"),
        ("1,0110", ",0110", "line 3.*Fill in"),
        ("1,1101,1", "1,11", "line 4.*3 columns"),
        ("0,0001,4\n", "", "no counts: 0.*count 0"),
        ("1,1101", "2,1101", "circuit 2 is not in the experiment"),
        (",2\n", ",1.2E+03\n", "rounded"),
        (",2\n", ",0.5\n", "probabilities"),
        ("count", "probability", "no table of counts"),
        (TABLE, "PK\x03\x04\x14\x00", "workbook as CSV"),
        (TABLE, "", "is empty"),
    ],
)
def test_a_fault_in_a_spreadsheet_is_named(tmp_path, old, new, message):
    (tmp_path / "c.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        rows(tmp_path / "c.csv")


@pytest.mark.parametrize("digits", [1, 20])
def test_bits_past_a_spreadsheets_precision_are_missed(tmp_path, digits):
    numbers = [key.lstrip("0") for key in random_counts(20, 0)]
    kept = {int(number[:15].ljust(len(number), "0")) for number in numbers}
    (tmp_path / "c.csv").write_text("".join(f"0,{key:0{digits}},3\n" for key in kept))
    with pytest.raises(ValueError, match="only zeros after its first 15 digits"):
        read_counts(tmp_path / "c.csv", 1, 20, "left")


def test_json_with_comments_and_trailing_commas(tmp_path):
    (tmp_path / "c.json").write_text('// run 3\n[{}, /* one */ {"0110": "2", "1101": 1,},]')
    assert rows(tmp_path / "c.json") == ROWS


def test_a_fault_after_comments_is_shown_by_its_text(tmp_path):
    (tmp_path / "c.json").write_text('// run 3\n[{},\n{"0110": 2 "1101": 1}]')
    with pytest.raises(ValueError, match=r"Expecting ',' delimiter, after .*\"0110\": 2"):
        rows(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("note", "encoding"),
    [
        ("ÄÖÜ", "utf-8"),
        ("ÄÖÜ", "utf-16-be"),
        ("ÄÖÜ", "utf-32"),
        ("Été", "cp1252"),
        ("Измерения", "cp1251"),
        ("量子測定の結果", "shift_jis"),
    ],
)
def test_notes_in_any_encoding_change_no_count(tmp_path, note, encoding):
    table = TABLE.replace("\n", f",{note}\n") + note
    record = json.dumps({"note": note, "counts": [OTHER, COUNTS]}, ensure_ascii=False)
    for name, text in (("c.csv", table), ("c.json", record)):
        (tmp_path / name).write_text(text, encoding)
        assert rows(tmp_path / name) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_no_break_space_between_thousands(tmp_path, encoding):
    (tmp_path / "c.csv").write_text(TABLE.replace(",2\n", ",1\xa0234\n"), encoding)
    assert len(rows(tmp_path / "c.csv")) == 1235


def test_a_stray_byte_in_a_count_is_not_dropped(tmp_path):
    (tmp_path / "c.csv").write_text(TABLE.replace(",2\n", ",1·234\n"), "cp1252")
    with pytest.raises(ValueError, match="circuit 1 has the count"):
        rows(tmp_path / "c.csv")


def test_utf_16_that_is_cut_inside_a_character(tmp_path):
    (tmp_path / "c.csv").write_bytes(TABLE.encode("utf-16")[:-1])
    with pytest.raises(ValueError, match="is not text"):
        rows(tmp_path / "c.csv")


class TestWholeResults:
    """Each gives the shadow of the clean counts that it holds."""

    @pytest.fixture
    def experiment(self):
        return espovm.plan(
            make(asymmetric, espovm.shadow, wires=4, shots=600, shots_per_setting=100)
        )()

    @staticmethod
    def assert_alike(experiment, forms, clean, side):
        expected = experiment.from_counts(clean, side).density_matrix()
        for form in forms:
            assert np.allclose(experiment.from_counts(form, side).density_matrix(), expected)
        with pytest.warns(UserWarning, match=f"first wire on the {side}"):
            experiment.from_counts(forms[0], "left" if side == "right" else "right")

    def test_sampler_v2(self, experiment):
        circuits = [qasm2.loads(source) for source in experiment.to_qasm()]
        result = SamplerV2(seed=1).run(circuits, shots=50).result()
        jobs = [PrimitiveResult(result[:2]), PrimitiveResult(result[2:])]
        shots = [pub.data.c.array[:, 0] for pub in result]
        clean = [dict(pub.data.c.get_counts()) for pub in result]
        arrays = [pub.data.c for pub in result]
        self.assert_alike(experiment, [result, list(result), jobs, arrays, shots], clean, "right")

    def test_a_qiskit_back_end(self, experiment):
        circuits = [qasm2.loads(source) for source in experiment.to_qasm()]
        result = AerSimulator().run(circuits, shots=50, seed_simulator=1).result()
        clean = [dict(counts) for counts in result.get_counts()]
        self.assert_alike(
            experiment, [result, result.get_counts(), result.to_dict()], clean, "right"
        )

    def test_braket_tasks(self, experiment):
        sources = experiment.to_qasm(3, dialect="braket")
        results = [LocalSimulator().run(Program(source=s), 50).result() for s in sources]
        clean = [result.measurement_counts for result in results]
        self.assert_alike(experiment, [results], clean, "left")

    def test_a_program_set_with_a_failed_circuit(self, experiment):
        circuits = [Circuit.from_ir(s) for s in experiment.to_qasm(3, dialect="braket")]
        result = LocalSimulator().run(ProgramSet(circuits), 50 * len(circuits)).result()
        clean = [program[0].counts for program in result]
        self.assert_alike(experiment, [result, list(result)], clean, "left")
        cause = {"failureReason": "lost", "retryable": True, "category": "DEVICE"}
        result[1].entries[0] = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=cause)
        with pytest.warns(UserWarning, match="1 of the circuits failed.*: 1"):
            assert experiment.from_counts(result, "left").num_shots == 50 * (len(circuits) - 1)


@pytest.fixture(scope="module")
def run():
    """An experiment, counts that differ between its circuits, and the bits that they stand for."""
    experiment = espovm.plan(
        make(asymmetric, espovm.shadow, wires=4, shots=48, shots_per_setting=12)
    )()
    counts = [dict(random_counts(4, seed)) for seed in range(len(experiment.shots))]
    return experiment, counts, experiment.from_counts(counts, first_wire="left").bits


def test_a_column_of_totals_is_not_taken_for_the_counts(run):
    experiment, counts, bits = run
    cells = [(k, key, n, 12) for k, table in enumerate(counts) for key, n in table.items()]
    table = pd.DataFrame(cells, columns=["circuit", "outcome", "n", "shots"])
    for form in (table, table.to_dict("records")):
        with pytest.raises(ValueError, match="may be its total"):
            experiment.from_counts(form, first_wire="left")
    for names in ({"n": "count"}, {"n": "shots", "shots": "total"}):
        shadow = experiment.from_counts(table.rename(columns=names), first_wire="left")
        assert (shadow.bits == bits).all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_entries_that_are_numbered_out_of_order(run):
    experiment, counts, bits = run
    backwards = dict(reversed(list(enumerate(counts))))
    for form in (
        pd.Series(backwards).rename_axis("circuit"),
        pd.Series(counts),
        [{"index": k, "counts": table} for k, table in enumerate(counts)],
        [{"circuit": k, "state": "DONE", "counts": table} for k, table in backwards.items()],
    ):
        assert (experiment.from_counts(form, first_wire="left").bits == bits).all()
    for form in (
        pd.Series(backwards),
        [{"index": k, "counts": table} for k, table in backwards.items()],
        [{"name": f"circuit_{k + 1}", "counts": table} for k, table in backwards.items()],
    ):
        with pytest.warns(UserWarning, match="name it circuit"):
            experiment.from_counts(form, first_wire="left")


def test_records_whose_bit_strings_became_integers(run):
    experiment, counts, _ = run
    records = [{"circuit": k, "outcome": 11, "count": 12} for k in range(len(counts))]
    with pytest.raises(ValueError, match="may lack leading zeros"):
        experiment.from_counts(records, first_wire="left")
