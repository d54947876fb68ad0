import copy

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._estimation.bounds import betting_bound
from pl_espovm._inputs.observables import as_observable
from tests import reference
from tests.hamiltonians import dense_sum, hydrogen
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


NOISE = espovm.MeasurementNoise(two_qubit=0.02, readout=[(0.01, 0.08)] * 4)


def energy_monitor(operator, shots, tailor=True, mitigate=None, **options):
    """Return a monitor of the operator's ground state, and the exact energy."""
    values, vectors = np.linalg.eigh(qml.matrix(operator, range(4)))
    asked = {"ground": vectors[:, 0], "energy": operator}
    named = {True: operator, False: None, "both": asked}[tailor]
    collect = make(
        load_state(vectors[:, 0]),
        lambda: espovm.shadow(tailor_to=named, mitigate=mitigate),
        wires=4,
        shots=shots,
        **options,
    )
    watched = asked if tailor == "both" else {"energy": operator}
    return espovm.Monitor(collect, watched, mitigate=mitigate), values[0]


@pytest.mark.parametrize("noise", [None, NOISE])
@pytest.mark.parametrize(
    ("penalty", "shots", "options"),
    [
        (0, 400, {}),
        (0, 20, {}),
        (0, 400, {"tailor": False}),
        (0, 400, {"tailor": False, "block_size": 1}),
        (3, 400, {"tailor": False}),
        (-3, 400, {"tailor": False}),
    ],
)
@pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")
def test_no_outcome_scores_above_the_limit_that_the_bound_rests_on(penalty, shots, options, noise):
    operator = dense_sum()
    if penalty:
        operator += penalty * qml.Projector(reference.random_state(4, 1), range(4))
    monitor, _ = energy_monitor(operator, shots, mitigate=noise, **options)
    monitor.step()
    record, wires = monitor._latest[0]._record, tuple(range(4))
    scores = record.scheme.scores(as_observable(operator, wires), noise and noise._rates(wires))
    for score, settings in zip(scores, record.settings, strict=True):
        table = score.table(settings)
        found = [table.scores(np.full((settings.num_shots, 1), k)).max() for k in range(16)]
        assert max(found) <= score.largest + 1e-9 < np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tailor": "both"},
        {"tailor": False},
        {"mitigate": NOISE, "simulate_noise": NOISE},
        {"mitigate": True, "simulate_noise": NOISE},
    ],
)
def test_an_energy_is_reached_a_few_error_bars_below_the_threshold(options):
    monitor, exact = energy_monitor(hydrogen(), 20_000, **options)
    assert not monitor.reached("energy", 1e9)
    energy = monitor.step()["energy"]
    assert monitor.reached("energy", float(energy) + 7 * float(energy.stderr))
    assert not monitor.reached("energy", float(energy) + 2 * float(energy.stderr))
    assert not monitor.reached("energy", exact)


@pytest.mark.slow
def test_an_energy_at_the_threshold_is_rarely_reached_however_often_it_looks():
    first, exact = energy_monitor(hydrogen(), 400)
    wrong, naive = 0, 0
    for _ in range(20):
        monitor, said, seemed = copy.copy(first), False, False
        for _ in range(15):
            seemed |= monitor.step()["energy"].interval(0.7)[1] < exact
            said |= monitor.reached("energy", exact)
        wrong, naive = wrong + said, naive + seemed
    assert wrong <= 1
    assert naive > 10


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_an_energy_do_not_matter(unit):
    monitor, exact = energy_monitor(unit * hydrogen(), 4000)
    monitor.step()
    assert monitor.reached("energy", exact + 0.05 * unit)
    assert not monitor.reached("energy", exact)


def test_an_observable_with_no_bound_is_refused():
    collect = make(lambda: ghz(4), lambda: espovm.shadow(tailor_to=GHZ), wires=4)
    monitor = espovm.Monitor(collect, {"parity": qml.prod(*map(qml.X, range(4)))})
    monitor.step()
    with pytest.raises(ValueError, match="tailor_to"):
        monitor.reached("parity", 0)
    with pytest.raises(ValueError, match="threshold is nan"):
        monitor.reached("parity", np.nan)
    with pytest.raises(ValueError, match="is an observable"):
        monitor.lower_bound("parity")
