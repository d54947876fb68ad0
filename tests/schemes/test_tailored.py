"""``ensemble="tailored"`` and ``shadow(tailor_to=)``, as a user meets them."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import qasm2
from qiskit_aer import AerSimulator

import pl_espovm as espovm
from pl_espovm._quantities import dense_target
from tests import reference
from tests.qnodes import (
    assert_calibrated,
    assert_close,
    asymmetric,
    coverage,
    ghz,
    load_state,
    make,
    state_of,
)

CHIP = espovm.MeasurementNoise(two_qubit=0.005, readout=0.015)
ROUGH = espovm.MeasurementNoise(two_qubit=0.03, readout=[(0.01, 0.06)] * 4)
TARGET = state_of(asymmetric, 4, 1.6)
FORK = [(0, 1), (1, 2), (1, 3)]
TREES = {4: FORK, 6: [*FORK, (3, 4), (3, 5)]}
"""No path runs through these, so the paper's ensembles cannot win."""
SAMPLES = Path(__file__).parents[1] / "samples"


def tailored(prepare, target, n, mitigate=None, **options):
    options = {"ensemble": "tailored", "layout": TREES.get(n, "line"), **options}
    return make(prepare, lambda: espovm.fidelity(target, mitigate=mitigate), wires=n, **options)


def collect(prepare, asked, n=4, **options):
    options = {"layout": TREES.get(n, "line"), **options}
    return make(prepare, lambda: espovm.shadow(tailor_to=asked), wires=n, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["auto", "circuits"])
@pytest.mark.parametrize("layout", ["all-to-all", "line", "gadget", FORK, nx.Graph(FORK)], ids=str)
def test_a_mitigated_value_and_gradient_in_each_layout(layout, sampler):
    options = {"layout": layout, "sampler": sampler, "simulate_noise": ROUGH, "shots": 8000}
    options["shots_per_setting"] = 100 if sampler == "circuits" else None
    circuit = make(
        asymmetric,
        lambda: espovm.fidelity(TARGET, range(4), mitigate=ROUGH),
        ensemble="tailored",
        **options,
    )
    x = torch.tensor(0.7, requires_grad=True)
    circuit(x).backward()
    assert_close(circuit.estimates, np.cos(0.45) ** 2, most=0.04)
    assert abs(x.grad - np.sin(0.9) / 2) < 5 * circuit.estimates.stderr


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "default.clifford"])
@pytest.mark.parametrize(
    "target", [espovm.targets.ghz(4), espovm.targets.w(4), TARGET], ids=["ghz", "w", "any"]
)
def test_each_fast_path_with_a_noisy_preparation(device, target):
    def prepare():
        ghz(5)
        qml.Hadamard(1)
        qml.S(2)
        if device != "default.qubit":
            qml.BitFlip(0.2, 0)

    def measure():
        return espovm.fidelity(target, range(4), mitigate=ROUGH)

    exact = make(prepare, measure, device.replace("clifford", "mixed"), 5, shots=None)()
    circuit = make(
        prepare, measure, device, 5, 40_000, ensemble="tailored", layout=FORK, simulate_noise=ROUGH
    )
    circuit()
    assert_close(circuit.estimates, exact, most=0.015)


@pytest.mark.slow
def test_fifty_noisy_qubits_take_few_shots_and_no_two_qubit_gate():
    target = espovm.targets.ghz(50)
    circuit = tailored(lambda: ghz(50), target, 50, CHIP, device="default.clifford", shots=20_000)
    experiment = espovm.plan(circuit)()
    assert set(experiment.two_qubit_gates) == {49}
    assert "Pauli settings" in str(experiment).splitlines()[0]
    assert "variance with the given noise: " in str(experiment)
    circuit = espovm.with_shadows(
        circuit, ensemble="tailored", layout="line", simulate_noise=CHIP, seed=1
    )
    circuit()
    assert_close(circuit.estimates, 1, most=0.021)
    assert float(circuit.estimates.stderr) == pytest.approx(
        experiment.predicted_errors["fidelity"][0], rel=0.1
    )


def test_the_papers_ensemble_wins_where_gates_are_free():
    target, quiet = reference.random_state(6, 0), espovm.MeasurementNoise(1e-6)
    for noise, chosen in [(quiet, "complex ensemble"), (espovm.MeasurementNoise(0.03), "stars")]:
        summary = str(espovm.plan(tailored(load_state(target), target, 6, noise, layout="line"))())
        assert chosen in summary.splitlines()[0]


def test_a_model_of_readout_alone_does_not_make_gates_free():
    target, readout = reference.random_state(10, 0), espovm.MeasurementNoise(readout=0.001)
    summary = str(espovm.plan(tailored(lambda: None, target, 10, readout))())
    assert "stars" in summary.splitlines()[0]
    assert "typical chip" in summary


def test_a_plan_of_the_papers_ensemble_knows_the_noise_and_names_the_remedy():
    options = {"device": "default.clifford", "shots": 20_000, "ensemble": "auto"}
    target = espovm.targets.ghz(30)
    with pytest.warns(espovm.UnderSampledWarning, match="damps.*'tailored' would need"):
        experiment = espovm.plan(tailored(lambda: ghz(30), target, 30, CHIP, **options))()
    assert "'tailored' would need" in str(experiment)
    noisy = tailored(
        lambda: ghz(30), target, 30, CHIP, simulate_noise=CHIP, shots_per_setting=100, **options
    )
    with pytest.warns(espovm.UnderSampledWarning, match="damps"):
        noisy()
    low, high = experiment.predicted_errors["fidelity"]
    assert 0.8 * low < noisy.estimates.stderr < high


def test_the_frame_is_found_once_for_a_loop(monkeypatch):
    searches, search = [], dense_target.flat_frames
    monkeypatch.setattr(
        dense_target, "flat_frames", lambda *args: searches.append(1) or search(*args)
    )
    circuit = tailored(asymmetric, list(reference.random_state(4, 123)), 4)
    for angle in (0.1, 0.2, 0.3):
        circuit(angle)
    assert len(searches) == 1


@pytest.mark.slow
@pytest.mark.parametrize("shots_per_setting", [1, 50])
@pytest.mark.parametrize("name", ["ghz", "w"])
def test_error_bars_match_the_spread(name, shots_per_setting):
    target = getattr(espovm.targets, name)(6)
    state = 0.9 * target.vector() + 0.4 * reference.random_state(6, 0)
    state /= np.linalg.norm(state)
    options = {"shots": 3000, "shots_per_setting": shots_per_setting, "simulate_noise": CHIP}
    circuit = tailored(load_state(state), target, 6, CHIP, **options)
    estimates = [(circuit(), circuit.estimates)[1] for _ in range(200)]
    exact = abs(np.vdot(target.vector(), state)) ** 2
    assert_calibrated(estimates, exact, slack=1.2)
    assert coverage(estimates, exact) > 0.95 - 5 * np.sqrt(0.05 * 0.95 / 200)


def test_a_tailored_shadow_answers_another_target_or_names_the_remedy():
    stars, paulis = (
        collect(asymmetric, t, shots=20_000)(1.6) for t in (TARGET, espovm.targets.ghz(4))
    )
    assert stars.ensemble == paulis.ensemble == "tailored"
    minus = espovm.targets.sparse({"0000": 0.5**0.5, "1111": -(0.5**0.5)})
    for shadow, other in [(stars, espovm.targets.w(4)), (stars, minus), (paulis, minus)]:
        assert_close(shadow.fidelity(other), abs(np.vdot(other.vector(), TARGET)) ** 2, most=0.03)
    unread = qml.X(0) @ qml.Z(1)  # An element of GHZ's group has no Z, or nothing else.
    for question in (lambda: paulis.fidelity(TARGET), lambda: paulis.expval(unread)):
        with pytest.raises(ValueError, match=r"never measures.*tailor_to"):
            question()


def test_a_target_that_is_peaked_in_the_frame_warns_and_is_covered():
    shadow = collect(
        lambda: [qml.Hadamard(k) for k in range(12)], espovm.targets.w(12), 12, shots_per_setting=20
    )()
    plus = np.kron(np.full(2**11, 2**-5.5), [1, 0])
    with pytest.warns(espovm.UnderSampledWarning, match="peaked"):
        low, high = shadow.fidelity(plus).interval()
    assert low < 0.5 < high


def test_a_shadow_tailored_to_several_things_answers_each():
    asked = {"any": TARGET, "ghz": espovm.targets.ghz(4), "energy": qml.X(0) @ qml.Y(2) - qml.Z(1)}
    circuit = collect(asymmetric, asked, shots=20_000)
    shadow, state = circuit(0.7), state_of(asymmetric, 4)
    assert_close(shadow.fidelity(TARGET), np.cos(0.45) ** 2, most=0.03)
    assert_close(shadow.fidelity(asked["ghz"]), abs(state[0] + state[-1]) ** 2 / 2, most=0.03)
    energy = (state.conj() @ asked["energy"].matrix(range(4)) @ state).real
    assert_close(shadow.expval(asked["energy"]), energy, most=0.04)
    assert len(espovm.plan(circuit)(0.7).predicted_errors) == 3


@pytest.mark.parametrize("layout", [FORK, "all-to-all"], ids=str)
def test_a_shadow_tailored_to_a_flat_target_measures_the_diagonal_of_others(layout):
    flat = np.append(np.ones(15), -1) / 4
    circuit = collect(lambda: ghz(4), flat, layout=layout)
    estimates = [circuit().fidelity(espovm.targets.ghz(4)) for _ in range(30)]
    assert_calibrated(estimates, 1, slack=3)


@pytest.mark.parametrize("target", [TARGET, espovm.targets.ghz(4).vector()], ids=["stars", "pauli"])
def test_a_constant_beside_a_projector_needs_no_settings(target):
    weights = torch.tensor([1.0, -2.0], requires_grad=True)
    fidelity = abs(np.vdot(target, state_of(asymmetric, 4))) ** 2

    def loss():
        return weights[0] * qml.I(0) + weights[1] * qml.Projector(target, range(4))

    circuit = make(
        asymmetric, lambda: espovm.expval(loss()), wires=4, ensemble="tailored", layout=FORK
    )
    circuit(0.7)
    for estimate in (circuit.estimates, collect(asymmetric, target)(0.7).expval(loss())):
        assert_close(estimate, 1 - 2 * fidelity)
    (slopes,) = torch.autograd.grad(estimate.value, weights)
    assert slopes.tolist() == pytest.approx([1, fidelity], abs=2.5 * float(estimate.stderr))


def cat(weights):
    """A sum of |+…+⟩, |-…-⟩, |+++---⟩ and |---+++⟩: so many bit strings in the frame of W."""
    signs = (-1.0) ** np.bitwise_count(np.arange(64) & np.array([[0], [63], [7], [56]]))
    return weights @ signs / 8 / np.linalg.norm(weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "target"),
    [([1, 1, 0, 0], [1, 1, 0, 0]), ([1, 1, 0, 0], [1, 1, 1, 1]), ([1, 1, 1, 1], [1, 1, 1, 1])],
    ids=str,
)
def test_the_error_bar_allows_for_the_few_stars_that_see_a_peaked_target(state, target):
    state, target = cat(state), cat(target)
    circuit = collect(load_state(state), espovm.targets.w(6), 6, shots=2100, shots_per_setting=20)
    estimates = [circuit().fidelity(target) for _ in range(150)]
    exact = np.vdot(state, target) ** 2
    assert coverage(estimates, exact) >= 0.93
    assert max(abs(float(each) - exact) / float(each.stderr) for each in estimates) < 5


def test_the_weights_of_a_sum_get_their_gradient_from_the_settings_that_measure_it():
    first, second = espovm.targets.ghz(4).vector(), espovm.targets.w(4).vector()
    state = (first + second) / 2**0.5
    shadow = collect(load_state(state), [first, second, qml.X(0) @ qml.Y(1)], shots=20_000)()
    weights = torch.tensor([1.0, 0.5], requires_grad=True)
    a, b = (qml.Projector(each, range(4)) for each in (first, second))
    estimate = shadow.expval(weights[0] * a + weights[1] * b)
    (slopes,) = torch.autograd.grad(estimate.value, weights)
    assert_close(estimate, 0.75)
    assert (slopes @ weights).item() == pytest.approx(estimate.value.item())
    assert slopes.tolist() == pytest.approx([0.5, 0.5], abs=0.1)


@pytest.mark.slow
def test_a_target_gets_its_gradient_from_stars():
    guess = torch.tensor(TARGET, requires_grad=True)
    state = torch.tensor(state_of(asymmetric, 4))
    (exact,) = torch.autograd.grad(torch.vdot(guess / guess.norm(), state).abs() ** 2, guess)
    circuit = tailored(asymmetric, guess, 4, ROUGH, simulate_noise=ROUGH, shots=10_000)
    slopes = np.array([torch.autograd.grad(circuit(0.7), guess)[0].numpy() for _ in range(20)])
    assert (np.abs(slopes.mean(axis=0) - exact.numpy()) < 5 * slopes.std(axis=0) / 20**0.5).all()
    assert slopes.std(axis=0).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [TARGET, espovm.targets.ghz(4), [TARGET, espovm.targets.ghz(4)]],
    ids=["stars", "pauli", "both"],
)
def test_qasm_files_and_merging(tmp_path, target):
    circuit = collect(asymmetric, target, shots=6000, shots_per_setting=30)
    espovm.plan(circuit)(1.6).save(tmp_path / "experiment")
    experiment = espovm.load(tmp_path / "experiment")
    runs = enumerate(zip(experiment.to_qasm(), experiment.shots, strict=True))
    results = [
        AerSimulator().run(
            qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS),
            shots=shots,
            seed_simulator=1000 * k,
        )
        for k, (text, shots) in runs
    ]
    shadow = experiment.from_counts([job.result().get_counts() for job in results], "right")
    (shadow + circuit(1.6)).save(tmp_path / "shadow")
    loaded = espovm.load(tmp_path / "shadow")
    for each in target if isinstance(target, list) else [target]:
        vector = each.vector() if hasattr(each, "vector") else each
        assert_close(shadow.fidelity(each), abs(np.vdot(vector, TARGET)) ** 2, most=0.05)
        assert_close(loaded.fidelity(each), abs(np.vdot(vector, TARGET)) ** 2, most=0.04)
    with pytest.raises(ValueError, match="differ in"):
        shadow + collect(asymmetric, espovm.targets.w(4))(1.6)


def test_the_version_2_samples_open():
    shadow, experiment = (espovm.load(SAMPLES / f"{k}_v2.espovm") for k in ("shadow", "experiment"))
    assert (shadow.ensemble, shadow.layout, shadow.metadata) == (
        "tailored",
        "graph",
        {"angle": 1.6},
    )
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1))
    for each, noise in [(shadow, ROUGH), (experiment.from_counts(counts, "left"), None)]:
        assert_close(each.fidelity(TARGET, mitigate=noise), 1)
        exact = abs(TARGET[0] + TARGET[-1]) ** 2 / 2
        assert_close(each.fidelity(espovm.targets.ghz(4), mitigate=noise), exact)


@pytest.mark.slow
def test_a_checkpoint_replays_and_an_executor_changes_nothing(tmp_path):
    options = {
        "sampler": "circuits",
        "shots_per_setting": 200,
        "checkpoint": tmp_path,
        "seed": None,
    }
    assert tailored(asymmetric, TARGET, 4, **options)(0.7) == tailored(
        asymmetric, TARGET, 4, **options
    )(0.7)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for target in (TARGET, espovm.targets.ghz(4)):
            here, there = (
                tailored(asymmetric, target, 4, ROUGH, executor=e)(0.7) for e in (None, pool)
            )
            assert here == there


@pytest.mark.parametrize("layout", ["all-to-all", "line", FORK], ids=str)
def test_a_calibration_of_the_tailored_circuits_mitigates_them(layout):
    model = qml.NoiseModel(
        {}, {qml.noise.meas_eq(qml.counts): qml.noise.partial_wires(qml.BitFlip, 0.04)}
    )
    device = qml.add_noise(qml.device("default.clifford", wires=4, seed=1), model)
    calibration = espovm.calibrate(
        device, shots=120_000, layout=layout, ensemble="tailored", circuits=60, seed=1
    )
    for wire in range(4):
        assert (
            abs(calibration.readout[wire][0] - 0.04)
            < 5 * calibration.readout_stderr[wire][0]
            < 0.03
        )
    for pair, rate in calibration.two_qubit.items():
        assert rate < 5 * calibration.two_qubit_stderr[pair]
    target = espovm.targets.sparse({"0000": 0.6, "1111": 0.8})
    circuit = tailored(
        lambda: ghz(4),
        target,
        4,
        calibration,
        device=device,
        layout=layout,
        shots=20_000,
        shots_per_setting=400,
    )
    circuit()
    assert_close(circuit.estimates, 0.98, most=0.03)


def test_a_calibration_on_a_graph_covers_the_gates_of_its_own_ensemble():
    ring, device = [(0, 1), (1, 2), (2, 3), (3, 0)], qml.device("default.clifford", wires=4, seed=1)

    def estimate(ensemble):
        noise = espovm.calibrate(device, layout=ring, ensemble=ensemble, circuits=20, seed=1)
        circuit = tailored(asymmetric, TARGET, 4, noise, layout=ring, ensemble="auto")
        circuit(1.6)
        return circuit.estimates

    with pytest.raises(ValueError, match=r"no rate.*ensemble"):
        estimate("tailored")
    assert_close(estimate("auto"), 1)


def test_a_calibration_that_covers_no_tailored_setting_names_a_missing_gate():
    of_a_line = espovm.load(SAMPLES / "calibration_v2.espovm")
    with pytest.raises(ValueError, match="no rate for the gate"):
        tailored(asymmetric, TARGET, 4, of_a_line, layout="all-to-all")(0.7)


def test_groups_are_passed_over_or_refused_where_undoing_the_noise_overflows():
    word, hopeless = qml.prod(*map(qml.X, range(30))), espovm.MeasurementNoise(readout=0.5)
    assert espovm.shots_needed(word, 0.1, ensemble="tailored", mitigate=hopeless) > 1e20
    with pytest.raises(ValueError, match="too strongly to invert"):
        espovm.shots_needed(word, 0.1, mitigate=hopeless)


def test_shots_needed_follows_the_ensemble_the_noise_and_the_settings():
    target, options = espovm.targets.ghz(30), {"layout": "line", "mitigate": CHIP}
    few, many = (
        espovm.shots_needed(target, 0.02, ensemble=e, fidelity=1, **options)
        for e in ("tailored", "auto")
    )
    assert few == pytest.approx(2.3 * (1.96 / 0.02) ** 2, rel=0.1)
    assert many == pytest.approx(3200 * (1.96 / 0.02) ** 2, rel=0.2)
    options |= {"ensemble": "tailored", "shots_per_setting": None}
    assert few < espovm.shots_needed(target, 0.02, fidelity=0.9, **options) < 1.5 * few
    with pytest.raises(ValueError, match=r"200 circuits.*fidelity="):
        espovm.shots_needed(target, 0.02, **options)


@pytest.mark.parametrize("tailor", [True, False])
def test_a_mitigating_monitor_reaches_what_noise_would_hide(tailor):
    target = espovm.targets.ghz(8)
    circuit = collect(
        lambda: ghz(8), target if tailor else None, 8, shots=20_000, simulate_noise=CHIP
    )
    plain, mitigating = (espovm.Monitor(circuit, {"ghz": target}, mitigate=m) for m in (None, CHIP))
    plain.step(), mitigating.step()
    assert not plain.reached("ghz", 0.9)
    assert 0.9 < mitigating.lower_bound("ghz") < 1


@pytest.mark.parametrize("other", [espovm.targets.w(4), qml.X(0) @ qml.Z(1)], ids=str)
def test_a_monitor_spends_no_shot_on_what_its_shadow_cannot_answer(other):
    target = espovm.targets.ghz(4)
    circuit = collect(lambda: ghz(4), target)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(ValueError, match="tailor_to"):
        espovm.Monitor(circuit, {"ghz": target, "other": other}).step()
    assert not tracker.totals


@pytest.mark.slow
@pytest.mark.parametrize("target", [espovm.targets.ghz(6), espovm.targets.w(6)], ids=str)
def test_a_mitigated_bound_fails_no_more_often_than_it_may(target):
    circuit = collect(load_state(target.vector()), target, 6, shots=500, simulate_noise=CHIP)
    monitors = [espovm.Monitor(circuit, {"t": target}, mitigate=CHIP) for _ in range(100)]
    bounds = np.array([m.step() and m.lower_bound("t", 0.5) for m in monitors])
    assert (bounds > 1).mean() <= 0.5 * (1 - 0.5**0.5)
    assert np.median(bounds) > 0.7


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (espovm.shadow, {"ensemble": "tailored"}, "tailor_to=target"),
        (lambda: espovm.shadow(tailor_to=[1, 0]), {}, "1 qubits but 4 wires"),
        (lambda: espovm.fidelity(TARGET), {"layout": FORK}, "no path.*tailored"),
        (lambda: espovm.fidelity(TARGET), {"layout": [(0, 1)]}, r"\[2, 3\].*not in the layout"),
        (
            lambda: espovm.fidelity(TARGET),
            {"layout": [(0, 1), (2, 3)], "ensemble": "tailored"},
            "layout.*wires are connected",
        ),
        (lambda: espovm.fidelity(TARGET), {"layout": 4}, "layout is 4"),
        (
            lambda: espovm.fidelity(TARGET),
            {"ensemble": "tailored", "block_size": 2},
            "block_size is 2",
        ),
    ],
)
def test_what_cannot_be_tailored_is_refused(measure, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(asymmetric, measure, wires=4, **options)()
