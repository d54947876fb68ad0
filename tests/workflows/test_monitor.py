import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._estimation.bounds import betting_bound
from tests import reference
from tests.qnodes import ghz, load_state, make

GHZ = espovm.targets.ghz(4)


def collector(**options):
    """The fidelity to GHZ is cos²(angle/2)."""
    return make(lambda angle: (ghz(4), qml.RZ(angle, 0)), espovm.shadow, wires=4, **options)


def angle_for(fidelity):
    return 2 * np.arccos(np.sqrt(fidelity))


def test_it_looks_every_few_steps_and_leaves_the_graph_alone():
    monitor = espovm.Monitor(collector(), {"ghz": GHZ, "w": espovm.targets.w(4)}, every=3)
    angle = torch.tensor(0.1, requires_grad=True)
    looks = [monitor.step(angle) for _ in range(7)]
    assert [look is not None for look in looks] == [True, False, False] * 2 + [True]
    assert not looks[0]["ghz"].value.requires_grad
    frame = pd.DataFrame(monitor.history)
    assert frame.query("name == 'w'")[["step", "shots"]].to_numpy().tolist() == [
        [0, 4000],
        [3, 8000],
        [6, 12_000],
    ]
    assert str(monitor) == f"ghz {looks[6]['ghz']}, w {looks[6]['w']}, 12,000 shots"


def test_names_stay_text_in_the_csv_and_the_plot(tmp_path):
    names = ["=SUM(A1)", '_a,"b"', r"$\oops$"]
    monitor = espovm.Monitor(collector(), dict.fromkeys(names, GHZ))
    monitor.step(0.0)
    monitor.to_csv(tmp_path / "history.csv")
    frame = pd.read_csv(tmp_path / "history.csv")
    assert frame["name"].tolist() == ["'=SUM(A1)", *names[1:]]
    assert frame["value"][0] == pytest.approx(monitor.history[0]["value"])
    ax = monitor.plot()
    ax.figure.savefig(tmp_path / "plot.png")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    assert len(ax.collections) == 3


@pytest.mark.slow
@pytest.mark.parametrize("shots_per_setting", [1, 10])
def test_just_under_the_threshold_it_is_rarely_wrong_however_often_it_looks(shots_per_setting):
    collect, wrong, naive = collector(shots=400, shots_per_setting=shots_per_setting), 0, 0
    for _ in range(40):
        monitor, said, seemed = espovm.Monitor(collect, {"ghz": GHZ}), False, False
        for _ in range(50):
            seemed |= monitor.step(angle_for(0.799))["ghz"].interval(0.9)[0] > 0.8
            said |= monitor.reached("ghz", 0.8)
        wrong, naive = wrong + said, naive + seemed
    assert wrong <= 2
    assert naive > 20


def test_well_above_the_threshold_it_fires_at_once_and_follows_the_state():
    monitor = espovm.Monitor(collector(), {"ghz": GHZ})
    assert not monitor.reached("ghz", 0.9)
    monitor.step(angle_for(0.99))
    assert monitor.reached("ghz", 0.9)
    monitor.step(angle_for(0.5))
    assert 0.4 < monitor.lower_bound("ghz") < 0.5


def test_the_betting_bound_holds_for_very_skewed_values():
    rng = np.random.default_rng(0)
    bounds = np.array(
        [betting_bound([(50.0 * (rng.random(300) < 0.02), 0)], 0.1) for _ in range(400)]
    )
    assert np.mean(bounds > 1) <= 0.1
    assert np.median(bounds) > 0.2


def test_one_bet_on_several_strata_holds_for_rare_losses_too():
    rng = np.random.default_rng(0)

    def strata():
        rare = 1 - 20.0 * (rng.random(400) < 0.005)
        return [(rare, -19), (rng.uniform(-1, 1, 2000), -1), (1.0 * (rng.random(30) < 0.5), 0)]

    bounds = np.array([betting_bound(strata(), 0.1) for _ in range(400)])
    assert np.mean(bounds > 1.4) <= 0.1
    assert np.median(bounds) > 0.7


def test_a_tailored_monitor_is_sharp_near_a_peaked_target():
    """As a molecule's ground state is: one large amplitude, and many small ones."""
    target, other = (reference.random_state(8, seed, real=True) for seed in (0, 1))
    target = 0.15 * target + np.eye(256)[3]
    target /= np.linalg.norm(target)
    other -= target * (target @ other)
    state = 0.9988**0.5 * target + 0.0012**0.5 * other / np.linalg.norm(other)
    collect = make(
        load_state(state), lambda: espovm.shadow(tailor_to=target), wires=8, shots=20_000
    )
    monitors = [espovm.Monitor(collect, {"ground": target}) for _ in range(10)]
    assert all(monitor.step() and monitor.reached("ground", 0.98) for monitor in monitors)


@pytest.mark.parametrize(
    ("measure", "target", "message"),
    [(espovm.shadow, [1, 0], "1 qubits but 4"), (lambda: espovm.fidelity(GHZ), GHZ, "shadow")],
)
def test_a_wrong_qnode_or_target_costs_no_shot(measure, target, message):
    circuit = make(lambda: None, measure, wires=4)
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises((TypeError, ValueError), match=message),
    ):
        espovm.Monitor(circuit, {"goal": target}).step()
    assert not tracker.totals


@pytest.mark.parametrize(
    ("name", "threshold", "message"), [("w", 0.9, "'ghz'"), ("ghz", 90, "is 90")]
)
def test_a_wrong_question_is_named(name, threshold, message):
    with pytest.raises(ValueError, match=message):
        espovm.Monitor(collector(), {"ghz": GHZ}).reached(name, threshold)


def test_an_error_while_writing_the_csv_keeps_the_old_file(tmp_path):
    monitor = espovm.Monitor(collector(), {"\ud800": GHZ})
    monitor.step(0.0)
    (tmp_path / "history.csv").write_text("old")
    with pytest.raises(UnicodeEncodeError):
        monitor.to_csv(tmp_path / "history.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
