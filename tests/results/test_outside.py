from pathlib import Path

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from tests import reference
from tests.outside import measure, outside, random_bases, snapshots, unitaries
from tests.qnodes import assert_close, asymmetric, collect, ghz, load_state
from tests.reference import projector, random_hermitian, random_mixed, random_state

SAMPLE = Path(__file__).parents[1] / "samples" / "outside_v2.espovm"
RHO, STATE = random_mixed(3, 0), random_state(3, 1)
FLIPS = np.array([(0.02, 0.2), (0.1, 0.0), (0.05, 0.15)])
NOISE = espovm.MeasurementNoise(readout=FLIPS.tolist())
SIGNS = (np.array([1, -1]) - np.diff(FLIPS)) / (1 - FLIPS.sum(axis=1, keepdims=True))
from_bases = espovm.Shadow.from_bases
kinds = pytest.mark.parametrize("kind", ["pauli", "haar"])
quiet = pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")


def data(kind, count=400, shots=3, seed=0):
    rng = np.random.default_rng(seed)
    bases = random_bases(kind, count, 3, rng)
    return measure(RHO, bases, shots, rng), bases


def numbers(estimate):
    return [float(estimate), float(estimate.stderr), *estimate.interval()]


@pytest.mark.slow
@quiet
def test_expectation_values_are_pennylanes_own_means():
    @qml.qnode(qml.device("default.qubit", seed=1), shots=500)
    def circuit():
        asymmetric(wires="abcd")
        return qml.classical_shadow(wires=list("dabc"), seed=2)

    bits, recipes = circuit()
    index = {wire: k for k, wire in enumerate("dabc")}
    words = [0.5 * qml.pauli.string_to_pauli_word(w, index) for w in reference.all_words(4)]
    words += [qml.sum(*words[7:40])]
    theirs = qml.ClassicalShadow(bits, recipes, wire_map=list("dabc")).expval(words)
    ours = from_bases(bits, recipes, wires=list("dabc")).expval(words)
    np.testing.assert_allclose(list(map(float, ours)), theirs, atol=1e-12)


@kinds
@pytest.mark.parametrize("noise", [None, NOISE])
def test_every_estimate_is_that_of_the_textbook_snapshots(kind, noise):
    bits, bases = data(kind)
    shadow, matrix = from_bases(bits, bases), random_hermitian(3, 2)
    rho = snapshots(bits, bases, noise and SIGNS).mean(axis=(0, 1))
    np.testing.assert_allclose(shadow.density_matrix(mitigate=noise), rho, atol=1e-12)
    mixed = qml.Hermitian(matrix, range(3)) - 2 * qml.Projector(STATE, range(3))
    for observable in (qml.Y(2) @ qml.X(0), qml.Hermitian(matrix, [2, 0, 1]), mixed):
        exact = np.trace(rho @ qml.matrix(observable, wire_order=range(3))).real
        assert float(shadow.expval(observable, mitigate=noise)) == pytest.approx(exact)
    for target in (espovm.targets.ghz(3), espovm.targets.w(3)):
        estimate = shadow.fidelity(target, mitigate=noise, control_variate=False)
        assert float(estimate) == pytest.approx(np.vdot(projector(target.vector()), rho).real)

    vector = torch.tensor(STATE, requires_grad=True)
    shadow.fidelity(vector, mitigate=noise).value.backward()
    across = rho @ STATE - np.vdot(STATE, rho @ STATE) * STATE
    np.testing.assert_allclose(vector.grad, 2 * across, atol=1e-12)
    values = torch.tensor([0.3, 2.0], dtype=torch.float64, requires_grad=True)
    energy = qml.Hamiltonian(values, [qml.Y(1) @ qml.Z(2), qml.Identity(0)])
    shadow.expval(energy, mitigate=noise).value.backward()
    np.testing.assert_allclose(values.grad, [np.vdot(reference.pauli_matrix("IYZ"), rho).real, 1])


@kinds
def test_readout_errors_that_differ_for_0_and_1_are_undone(kind):
    bits, bases = data(kind, 3000, 30)
    bits ^= np.random.default_rng(1).random(bits.shape) < FLIPS[np.arange(3), bits]
    shadow, exact = from_bases(bits, bases), np.vdot(RHO, RHO).real
    assert shadow.purity().interval(0.999999)[1] < exact
    assert_close(shadow.purity(mitigate=NOISE), exact, most=0.02)
    assert_close(shadow.fidelity(STATE, mitigate=NOISE), np.vdot(STATE, RHO @ STATE).real)


@kinds
def test_the_control_variate_narrows_a_fidelity_and_leaves_it_unbiased(kind):
    rng, rho = np.random.default_rng(0), 0.8 * projector(STATE) + 0.2 * RHO
    shadows = [outside(rho, kind, 60, 100, rng) for _ in range(40)]
    with pytest.warns(espovm.UnderSampledWarning, match="local bases"):
        plain, narrow = (
            np.array([float(each.fidelity(STATE, control_variate=on)) for each in shadows])
            for on in (False, True)
        )
    assert abs(narrow.mean() - np.vdot(STATE, rho @ STATE).real) < 5 * narrow.std() / np.sqrt(40)
    assert narrow.std() < plain.std()


@kinds
@pytest.mark.parametrize("count", [20, 400])
@quiet
def test_a_list_of_words_gives_what_each_gives_as_a_sum(kind, count):
    bits, bases = data(kind, count)
    shadow = from_bases([rows[: 1 + k % 3] for k, rows in enumerate(bits)], bases)
    words = [-0.7 * qml.Y(2), qml.X(0) @ qml.Z(1) @ qml.Y(2), qml.X(0) + qml.Z(1), 3 * qml.Z(0)]
    sums = shadow.expval([word + qml.Identity(0) for word in words])
    for quick, slow in zip(shadow.expval(words), sums, strict=True):
        np.testing.assert_allclose(np.add(numbers(quick), [1, 0, 1, 1]), numbers(slow))


def test_a_rare_word_warns_with_a_remedy_that_outside_data_has():
    shadow = from_bases(*data("pauli", 50))
    with pytest.warns(espovm.UnderSampledWarning, match=r"X0 X1 X2 .* 1\.9 times.*Take more"):
        shadow.expval([qml.Z(0), qml.X(0) @ qml.X(1) @ qml.X(2)])


def test_all_forms_of_one_data_set_agree():
    bits, recipes = data("pauli")
    strings = ["".join("XYZ"[k] for k in row) for row in recipes]
    texts = [["".join(map(str, shot)) for shot in setting] for setting in bits]
    expected = numbers(from_bases(bits, recipes).fidelity(STATE))
    for form in (
        (bits.tolist(), strings),
        (bits.astype(bool), np.array(strings)),
        (bits.astype(float), [list(row.lower()) for row in strings]),
        (torch.tensor(bits), torch.tensor(recipes)),
        (list(bits), unitaries(recipes).round(4)),
        (bits.reshape(-1, 3), np.repeat(recipes, 3, axis=0)),
        (texts, strings),
        (np.array(texts), strings),
        (pd.DataFrame(texts), pd.Series(strings)),
        (bits.astype(str), strings),
        (np.ravel(texts).tolist(), np.repeat(strings, 3).tolist()),
        (pd.Series(np.ravel(texts)), pd.DataFrame(map(list, np.repeat(strings, 3)))),
        (bits.reshape(-1, 3).astype(str), np.repeat(strings, 3)),
    ):
        np.testing.assert_allclose(numbers(from_bases(*form).fidelity(STATE)), expected, atol=1e-4)


@given(st.sampled_from(["pauli", "haar"]), st.integers(1, 70), st.integers(0, 99))
def test_bits_and_bases_come_back_as_they_went_in(kind, n, seed):
    rng = np.random.default_rng(seed)
    bases, bits = random_bases(kind, 40, n, rng), rng.integers(2, size=(40, 5, n))
    shadow = from_bases(bits, bases)
    np.testing.assert_array_equal(shadow.bits, bits.reshape(-1, n))
    np.testing.assert_allclose(shadow.bases, np.repeat(bases, 5, axis=0), atol=1e-12)
    assert from_bases(shadow.bits, shadow.bases).num_settings == shadow.num_settings


def test_pennylane_reads_the_arrays_of_a_shadow_of_our_own():
    shadow = collect(asymmetric, 4, block_size=1)
    word = qml.Y(1) @ qml.Z(3) + qml.X(3) - qml.Y(0) @ qml.X(2)
    theirs = qml.ClassicalShadow(shadow.bits, shadow.bases).expval(word)
    assert theirs == pytest.approx(float(shadow.expval(word)))


@pytest.mark.parametrize("options", [{}, {"ensemble": "clifford"}, {"block_size": 2}])
def test_the_bit_of_a_word_that_stabilizes_the_state_is_its_sign(options):
    state = reference.kron([[1, 0], np.array([1, 0, 0, -1j]) / np.sqrt(2)])
    shadow, certain = collect(load_state(state), 3, shots=1000, **options), 0
    for bits, words in zip(shadow.bits, shadow.bases, strict=True):
        for bit, word in zip(bits, words, strict=True):
            matrix = reference.pauli_matrix(["XYZI"[k] for k in word])
            mean = np.vdot(state, matrix @ state).real
            assert mean * (-1) ** bit > -0.5
            certain += abs(mean) > 0.5
    assert certain > 50


def test_outside_data_is_saved_and_merged(tmp_path):
    mix = enumerate(["pauli", "haar", "pauli"])
    parts = [from_bases(*data(kind, seed=k), wires=list("abc")) for k, kind in mix]
    sum(parts).save(tmp_path / "all")
    loaded = espovm.load(tmp_path / "all")
    mean = np.mean([part.density_matrix().numpy() for part in parts], axis=0)
    np.testing.assert_allclose(loaded.density_matrix(), mean, atol=1e-12)
    assert (loaded.wires, loaded.ensemble, loaded.num_settings) == (
        ("a", "b", "c"),
        "outside",
        1200,
    )
    bits, bases = data("pauli")
    with pytest.raises(ValueError, match="share settings"):
        from_bases(bits, bases) + from_bases(1 - bits, bases)
    with pytest.raises(ValueError, match="ensemble"):
        from_bases(bits, bases) + collect(lambda: ghz(3), 3, block_size=1)


def test_the_sample_file_opens():
    shadow = espovm.load(SAMPLE)
    assert (shadow.wires, shadow.num_settings, shadow.num_shots) == (("a", "b"), 60, 3000)
    assert_close(shadow.overlap([0.6, 0, 0, 0.8j]), 1, most=0.15)


def test_no_qnode_can_ask_for_outside_data():
    with pytest.raises(ValueError, match="ensemble is 'outside'") as error:
        collect(lambda: None, 2, ensemble="outside")
    assert str(error.value).count("outside") == 1


BITS, BASES = data("pauli", 5)


@pytest.mark.parametrize(
    ("bits", "bases", "wires", "message"),
    [
        (1 - 2 * BITS, BASES, None, r"holds -1.*\(1 - values\) // 2"),
        (BITS * np.nan, BASES, None, "holds nan"),
        (BITS, BASES + 1, None, "holds 3"),
        (BITS[:4], BASES, None, r"\(4, 3, 3\).*\(5, shots, 3\)"),
        (BITS[:, :0], BASES, None, "shape"),
        (BITS[..., 0, 0], BASES, None, "shape"),
        ([[[0, 1, 0]], [[0, 1], [1, 1]]], BASES[:2], None, "different lengths"),
        (BITS, BASES[:0], None, "bases has the shape"),
        (BITS, np.zeros((5, 3, 3)), None, "bases has the shape"),
        (BITS, np.ones((5, 3, 2, 2)), None, r"bases\[0, 0\] is not unitary"),
        (BITS, ["XYZ", "XIZ"], None, r"bases\[1\] is 'XIZ'"),
        (BITS, ["XYZ", "XZ"], None, "3 letters"),
        (BITS, "XYZ", None, "one for each setting"),
        (["101", "10"], ["XZY", "ZZZ"], None, r"bits\[1\] holds '10'.*3 digits"),
        (["101", "0x3"], ["XZY", "ZZZ"], None, r"bits\[1\] holds '0x3'"),
        (["101", 100], ["XZY", "ZZZ"], None, r"bits\[1\] holds 100"),
        (["101"], ["XZY", "ZZZ"], None, "shape"),
        ("101", ["XZY"], None, "one for each setting"),
        (None, BASES, None, "bits is None"),
        (BITS, BASES, [0, 1], "2 labels"),
        (BITS, np.zeros((1, 1001)), None, "1,001 qubits"),
    ],
)
def test_bad_data_is_refused(bits, bases, wires, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_bases(bits, bases, wires)


@kinds
def test_bases_that_are_plainly_not_random_warn(kind):
    bases = random_bases(kind, 400, 8, np.random.default_rng(0))
    lopsided, together = bases.copy(), bases.copy()
    lopsided[::2, 5] = 2 if kind == "pauli" else np.eye(2)
    together[:, 6] = bases[:, 1]
    for wrong, message in [
        (lopsided, "wire 5 are not spread evenly"),
        (together, "wires 1 and 6 go together"),
        (np.concatenate([bases, bases]), r"settings are distinct"),
        (bases[[0] * 50], "the same bases"),
    ]:
        with pytest.warns(espovm.UnderSampledWarning, match=message):
            from_bases(np.zeros(wrong.shape[:2]), wrong)


@pytest.mark.parametrize(("n", "share"), [(2, 0.4), (3, 0.4), (5, 0.4), (30, 0.355)])
def test_bases_that_favour_z_a_little_on_every_wire_warn(n, share):
    chances = [(1 - share) / 2] * 2 + [share]
    bases = np.random.default_rng(0).choice(3, (1000, n), p=chances)
    with pytest.warns(espovm.UnderSampledWarning, match=r"the wires are not spread evenly.*in Z"):
        from_bases(0 * bases, bases)


def test_uniform_bases_warn_if_their_shots_are_not_uniform():
    bases = random_bases("pauli", 1000, 3, np.random.default_rng(0))
    with pytest.warns(espovm.UnderSampledWarning, match="wire 1 are not spread evenly"):
        from_bases([np.zeros((10 + 20 * (row[1] == 2), 3)) for row in bases], bases)


def test_bits_as_text_may_have_any_shots_in_each_setting():
    shadow = from_bases([["101", "100"], ["011"], "110"], ["XZY", "ZZX", "YYY"])
    assert shadow.bits.tolist() == [[1, 0, 1], [1, 0, 0], [0, 1, 1], [1, 1, 0]]
    assert shadow.num_settings == 3


def test_the_start_of_some_data_is_not_independent_of_the_whole():
    bits, bases = data("pauli")
    whole, start = from_bases(bits, bases), from_bases(bits[:200], bases[:200])
    with pytest.raises(ValueError, match="share settings"):
        whole + start
    left, right = whole.expval(qml.Z(0)), start.expval(qml.Z(0))
    assert (left + right).stderr > left.stderr.hypot(right.stderr)
    assert (start + from_bases(bits[200:], bases[200:])).num_shots == whole.num_shots
