"""No row of a file is dropped or read as another number in silence."""

import json

import pandas as pd
import pytest

import pl_espovm as espovm
from tests.qnodes import ghz, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEADER = "circuit,outcome,count\n"


def planned(shots):
    """An experiment on two wires, with eight circuits of so many shots each."""
    qnode = make(lambda: ghz(2), espovm.shadow, wires=2, shots=8 * shots, shots_per_setting=shots)
    experiment = espovm.plan(qnode)()
    assert experiment.shots == [shots] * 8
    return experiment


def table(first=250, second=250):
    return HEADER + "".join(f'{k},00,"{first}"\n{k},11,{second}\n' for k in range(8))


@pytest.fixture(scope="module")
def experiment():
    return planned(500)


@pytest.fixture
def shots_in(experiment, tmp_path):
    def read(text, name="counts.csv", experiment=experiment):
        (tmp_path / name).write_text(text)
        return experiment.from_counts(tmp_path / name, first_wire="left").num_shots

    return read


@pytest.mark.parametrize("count", ["249.875", '"249,875"', "1.250"])
@pytest.mark.parametrize("rows", [1, 8])
def test_a_count_with_three_decimals_among_whole_ones(shots_in, count, rows):
    with pytest.raises(ValueError, match=r"circuit 0 .*thousands or decimals.*the plan had 500"):
        shots_in(table().replace(",11,250", f",11,{count}", rows))


@pytest.mark.parametrize("count", ["249.875", 249.875])
def test_a_count_with_three_decimals_in_json(shots_in, count):
    counts = [{"00": "250", "11": count}, *[{"00": "250", "11": "250"}] * 7]
    for text in (json.dumps(counts), "\n".join(map(json.dumps, counts))):
        with pytest.raises(ValueError, match=r"circuit 0 .*249\.875"):
            shots_in(text, "counts.json")


def test_three_decimals_that_are_zeros(shots_in):
    assert shots_in(table("250.000", "250.000")) == shots_in(table("250.000")) == 4000


def test_marks_for_thousands_that_the_plan_bears_out(shots_in):
    large = planned(5000)
    assert shots_in(table("4,750"), experiment=large) == 40_000
    assert shots_in(table("2.500", "2.500"), experiment=large) == 40_000
    assert shots_in(table("2,250"), experiment=large) == 20_000


def test_marks_for_thousands_in_a_run_with_many_more_shots(shots_in):
    rows = (f"{k},00,{99_900 - k:,}\n{k},11,{100 + k}\n" for k in range(8))
    assert shots_in(HEADER + "".join(rows).replace("99,", "99.")) == 800_000


def test_a_footer_with_a_date_is_no_row(shots_in):
    assert shots_in(table() + "ibm_q16 2026-01-05 500\n") == shots_in(table())


@pytest.mark.parametrize(
    "row",
    [
        "Circuit 0;11;250",
        "Circuit 0\t11\t250",
        "Circuit 0 11 250",
        "Circuit 0: 11 250",
        "CIRCUIT_0|0x3|250",
        '"Circuit 0,11,250"',
        "c0;11;250",
        "0;11;250",
    ],
)
def test_a_row_with_another_separator(shots_in, row):
    with pytest.raises(ValueError, match=r"line 3 .*put ',' between its cells"):
        shots_in(table().replace("0,11,250", row))


@pytest.mark.parametrize(
    "note",
    ["Circuit 0", "Page 1 of 1", "October 10 2026", "Saved 2026-10-10 10:11", "# 0;11;250"],
)
def test_notes_with_numbers_are_passed_over(shots_in, note):
    assert shots_in(f"{note}\n{table()}{note}\n") == 4000


def test_a_row_above_the_header(shots_in):
    with pytest.warns(UserWarning, match="line 1 .*above the header"):
        shots_in("0,01,7\n" + table())


def test_a_quote_that_takes_in_the_next_row(shots_in):
    text = table().replace("count", "count,note").replace('"', "")
    assert shots_in(text.replace("1,00,250", '1,00,250,"two\nlines"')) == 4000
    with pytest.raises(ValueError, match="holds rows of counts"):
        shots_in(text.replace("3,00,250", '3,00,250,"drift'))


@pytest.mark.parametrize(("lost", "left"), [(2, 275), (3, 252), (9, 250)])
def test_a_file_cut_inside_its_last_circuit(shots_in, lost, left):
    with pytest.warns(UserWarning, match=f"circuit 7.* {left} shots, and the plan had 500"):
        assert shots_in(table()[:-lost]) == 3500 + left


def test_a_cut_is_seen_in_a_run_with_more_shots(shots_in):
    with pytest.warns(UserWarning, match="circuit 7.* 800 shots"):
        shots_in(table(800, 200).removesuffix("7,11,200\n"))


@pytest.mark.parametrize("lost", [2, 15])
def test_a_row_lost_from_any_table(experiment, shots_in, lost):
    rows = [{"circuit": k, "outcome": o, "count": 250} for k in range(8) for o in ("00", "11")]
    del rows[lost]
    warning = f"circuit {lost // 2}.* 250 shots"
    with pytest.warns(UserWarning, match=warning):
        shots_in("\n".join(map(json.dumps, rows)), "counts.jsonl")
    for form in (rows, pd.DataFrame(rows)):
        with pytest.warns(UserWarning, match=warning):
            experiment.from_counts(form, first_wire="left")


@pytest.mark.parametrize("half", [1, 100, 4000])
def test_more_or_fewer_shots_than_planned_get_no_warning(shots_in, half):
    assert shots_in(table(half, half)) == 16 * half


def test_a_circuit_that_did_not_run_gets_no_warning(shots_in):
    assert shots_in(table().replace('3,00,"250"\n3,11,250', "3,00,0")) == 3500


def test_a_plan_with_unequal_shots_may_be_scaled_or_run_with_equal_ones(shots_in):
    qnode = make(lambda: ghz(2), espovm.shadow, wires=2, shots=1001, shots_per_setting=101)
    experiment = espovm.plan(qnode)()
    assert len(set(experiment.shots)) > 1
    for change in (lambda n: n, lambda n: n // 2, lambda n: 3 * n, lambda n: 64):
        shots = list(map(change, experiment.shots))
        text = "".join(f"{k},11,{n}\n" for k, n in enumerate(shots))
        assert shots_in(text, experiment=experiment) == sum(shots)
