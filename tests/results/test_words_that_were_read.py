"""Pauli words from a shadow that was tailored to something else."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests import reference
from tests.qnodes import (
    assert_calibrated,
    assert_close,
    coverage,
    ghz,
    load_state,
    make,
    state_of,
)

GHZ, ZZ = espovm.targets.ghz(4), qml.Z(0) @ qml.Z(1)
STATE = reference.random_state(4, 3)
CHIP = espovm.MeasurementNoise(two_qubit=0.08, readout=[(0.01, 0.09), (0.08, 0.02)] * 2)
GATES = espovm.MeasurementNoise(two_qubit=0.08)
quiet = pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")


def cluster(n=4):
    for wire in range(n):
        qml.Hadamard(wire)
    for wire in range(n - 1):
        qml.CZ([wire, wire + 1])


def word(letters):
    return qml.pauli.string_to_pauli_word(letters)


def exact(observable):
    return np.vdot(STATE, qml.matrix(observable, range(4)) @ STATE).real


def tailored(target, prepare=None, wires=4, **options):
    prepare = prepare or load_state(STATE)
    return make(prepare, lambda: espovm.shadow(tailor_to=target), wires=wires, **options)


CLUSTER = state_of(cluster, 4)
CASES = {
    "ghz": (GHZ, word("ZZII") - 0.5 * word("XXYY") + word("IIIZ") + word("XIII")),
    "cluster": (CLUSTER, word("ZXZI") + word("IZXZ") - 2 * word("YYZI") + word("IIIZ")),
    "stars": (espovm.targets.w(4), word("ZZII") + word("IXII") - word("IIYY")),
    "union": ([GHZ, word("XZII") + word("IIXZ")], word("ZZZZ") + word("XZXZ")),
}


def test_a_shadow_tailored_to_ghz_gives_its_parities():
    estimate = tailored(GHZ, lambda: ghz(4))().expval(ZZ)
    assert float(estimate) == pytest.approx(1)
    assert 0 < estimate.stderr < 0.01


@pytest.mark.parametrize("shots_per_setting", [1, 50])
def test_a_shadow_tailored_to_a_cluster_state_gives_every_generator(shots_per_setting):
    n = 8
    options = {"shots": 8000, "shots_per_setting": shots_per_setting}
    shadow = tailored(state_of(cluster, n, n), lambda: cluster(n), n, **options)()
    generators = [word(("I" * k + "ZXZ" + "I" * n)[1 : n + 1]) for k in range(n)]
    for estimate in [*shadow.expval(generators), shadow.expval(qml.sum(*generators)) / n]:
        assert float(estimate) == pytest.approx(1)
        assert 0 < estimate.stderr < 0.05


@quiet
@pytest.mark.parametrize("target", [GHZ, CLUSTER])
def test_each_word_is_the_mean_over_the_shots_that_read_it_or_is_refused(target):
    shadow = tailored(target, shots=60, shots_per_setting=5)()
    paulis = np.array([reference.pauli_matrix(letter) for letter in "XYZ"])
    bases, answered = shadow.bases, 0
    axes = np.einsum("swji,j,swjk,aki->swa", bases.conj(), [1, -1], bases, paulis).real / 2
    scores = axes.round() * (1 - 2 * shadow.bits)[..., None]
    for letters in map("".join, reference.all_words(4)[1:]):
        values = np.prod(
            [scores[:, w, "XYZ".index(a)] for w, a in enumerate(letters) if a != "I"], 0
        )
        if values.any():
            answered += 1
            assert float(shadow.expval(word(letters))) == pytest.approx(values[values != 0].mean())
        else:
            with pytest.raises(ValueError, match=r"never measures.*no shot read.*tailor_to"):
                shadow.expval(word(letters) + ZZ * (target is GHZ))
    assert 15 < answered < 255


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("each", "noise"), [(1, GATES), (10, CHIP)])
def test_a_sum_is_unbiased_and_its_error_bar_is_its_spread(case, each, noise):
    target, observable = CASES[case]
    options = {"shots_per_setting": each, "simulate_noise": noise, "layout": "line"}
    collect = tailored(target, shots=4000, **options)
    assert collect().ensemble == "tailored"
    estimates = [collect().expval(observable, mitigate=noise) for _ in range(60)]
    assert_calibrated(estimates, exact(observable), slack=1.2)
    assert coverage(estimates, exact(observable)) > 0.95 - 5 * np.sqrt(0.95 * 0.05 / 60)


@pytest.mark.slow
def test_readout_errors_are_undone_on_wires_that_no_twirl_flips():
    # Only elements that leave wire 1 or 3 alone read these, and there Z is read as it is.
    shadow = tailored(CLUSTER, shots=400_000, simulate_noise=CHIP)()
    assert shadow.ensemble == "tailored"
    for letters in ("IZII", "IIIZ", "ZIII", "IIZI", "ZZII"):
        assert_close(shadow.expval(word(letters), mitigate=CHIP), exact(word(letters)), most=0.01)


def test_a_saved_pool_uses_the_shots_of_all_its_parts(tmp_path):
    collect, (_, observable) = tailored(CLUSTER), CASES["cluster"]
    parts = [collect() for _ in range(4)]
    sum(parts).save(tmp_path / "pool")
    whole, part = espovm.load(tmp_path / "pool").expval(observable), parts[0].expval(observable)
    assert float(whole) == float(sum(parts).expval(observable))
    assert float(whole.stderr / part.stderr) == pytest.approx(0.5, rel=0.2)
    assert_close(whole, exact(observable))
    assert_close(sum(parts).expval(observable, groups=5), exact(observable))


def test_a_word_that_few_shots_read_warns_and_is_covered():
    shadow = tailored(GHZ, shots=8)()
    with pytest.warns(espovm.UnderSampledWarning, match=r"only \d of .* read Z0 Z1"):
        low, high = shadow.expval(ZZ).interval()
    assert low < exact(ZZ) < high
    with pytest.raises(ValueError, match="groups is 9"):
        shadow.expval(ZZ, groups=9)


def test_coefficients_get_their_gradient():
    shadow, words = tailored(GHZ)(), [ZZ, qml.I(0), word("XXXX")]
    values = torch.tensor([0.0, 2.0, -1.0], dtype=torch.float64, requires_grad=True)
    shadow.expval(qml.Hamiltonian(values, words)).value.backward()
    assert values.grad.tolist() == pytest.approx(list(map(float, shadow.expval(words))))


@pytest.mark.slow
def test_words_combine_with_the_fidelity():
    collect, projector = tailored(GHZ, shots=1000), qml.Projector(GHZ.vector(), range(4))
    observable = 4 * projector - ZZ
    shadows = [collect() for _ in range(100)]
    whole = [shadow.expval(observable) for shadow in shadows]
    apart = [4 * shadow.fidelity(GHZ) - shadow.expval(ZZ) for shadow in shadows]
    np.testing.assert_allclose(np.array(whole, float), np.array(apart, float))
    for estimates in (whole, apart):
        assert_calibrated(estimates, exact(observable))


def test_a_calibration_adds_its_error():
    device = qml.noise.insert(
        qml.device("default.clifford", wires=4, seed=1), qml.BitFlip, 0.05, position="end"
    )
    calibration = espovm.calibrate(device, shots=1000, circuits=20, ensemble="tailored", seed=1)
    noise = espovm.MeasurementNoise(readout=0.05)
    shadow = tailored(GHZ, lambda: ghz(4), shots=100_000, simulate_noise=noise)()
    fitted, known = (shadow.expval(ZZ, mitigate=each) for each in (calibration, noise))
    assert_close(fitted, 1, most=0.2)
    assert fitted.stderr > 2 * known.stderr


def test_a_monitor_follows_a_word_beside_its_target():
    monitor = espovm.Monitor(tailored(GHZ, lambda: ghz(4)), {"ghz": GHZ, "parity": ZZ})
    assert float(monitor.step()["parity"]) == pytest.approx(1)
