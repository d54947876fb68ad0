import itertools

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import pl_espovm as espovm
from tests import reference
from tests.devices import NoisyDevice
from tests.outside import measure, outside, random_bases, snapshots
from tests.qnodes import (
    DATA,
    assert_calibrated,
    assert_close,
    collect,
    coverage,
    ghz,
    load_state,
    make,
    needs_data,
)
from tests.reference import projector, random_mixed, random_state

STATE, OTHER = random_state(4, 0), random_state(4, 0) + 0.6 * random_state(4, 1)
OTHER /= np.linalg.norm(OTHER)
RHO, SIGMA = random_mixed(3, 0), 0.6 * random_mixed(3, 0) + 0.4 * random_mixed(3, 1)
NOISE = espovm.MeasurementNoise(0.03, readout=[(0.01, 0.05), (0.04, 0.0), 0.02, 0.03])
ENSEMBLES = [
    {},
    {"ensemble": "clifford"},
    {"ensemble": "clifford", "block_size": 3},
    {"block_size": 2, "layout": "line"},
    {"block_size": 1, "z_fraction": 0.5, "layout": "gadget"},
]
from_bases = espovm.Shadow.from_bases
kinds = pytest.mark.parametrize("kind", ["pauli", "haar"])
quiet = pytest.mark.filterwarnings("ignore::pl_espovm.UnderSampledWarning")


def reduced(state, wires):
    return qml.math.reduce_dm(state if state.ndim == 2 else projector(state), wires)


def trace(left, right):
    return np.vdot(np.asarray(left), np.asarray(right)).real


def numbers(estimate):
    return [float(estimate), float(estimate.stderr)]


@pytest.mark.parametrize("options", ENSEMBLES)
@pytest.mark.parametrize("noise", [None, NOISE])
@quiet
@pytest.mark.filterwarnings("ignore:the other state is on all")
def test_a_subsystems_matrix_is_the_partial_trace_of_what_expval_sees(options, noise):
    shadow = collect(load_state(STATE), 4, shots=600, shots_per_setting=2, **options)
    whole, matrix = shadow.density_matrix(mitigate=noise).numpy(), reference.random_hermitian(4, 0)
    estimate = shadow.expval(qml.Hermitian(matrix, range(4)), mitigate=noise)
    assert trace(matrix, whole) == pytest.approx(float(estimate))
    for wires in ([2], [3, 0], [1, 3, 2], [3, 1, 0, 2]):
        part = shadow.density_matrix(wires, mitigate=noise)
        np.testing.assert_allclose(part, reduced(whole, wires), atol=1e-12)
        overlap = shadow.overlap(OTHER, wires, mitigate=noise)
        assert float(overlap) == pytest.approx(trace(part, reduced(OTHER, wires)))


@pytest.mark.slow
@given(
    st.sampled_from(["pauli", "haar"]),
    st.permutations(range(3)),
    st.integers(1, 3),
    st.integers(0, 99),
)
@quiet
def test_with_one_shot_a_purity_is_the_mean_over_pairs_of_snapshots(kind, order, k, seed):
    rng, wires = np.random.default_rng(seed), order[:k]
    bases = random_bases(kind, 12, 3, rng)
    bits = measure(RHO, bases, 1, rng)
    each = snapshots(bits[..., wires], bases[:, wires])[:, 0]
    products = np.einsum("sab,tba->st", each, each).real
    exact = products[~np.eye(12, dtype=bool)].mean()
    assert float(from_bases(bits, bases).purity(wires)) == pytest.approx(exact)


@kinds
@quiet
def test_with_many_shots_purities_and_overlaps_follow_the_hamming_distances(kind):
    rng = np.random.default_rng(0)
    bases = random_bases(kind, 30, 3, rng)
    first, second = (np.sort(measure(rho, bases, 80, rng) @ [4, 2, 1]) for rho in (RHO, SIGMA))
    first, second = reference.all_bits(3)[first], reference.all_bits(3)[second]

    def kernel(left, right):
        return 4 * (-2.0) ** -(left[:, :, None, ::2] != right[:, None, :, ::2]).sum(axis=3)

    a, b = from_bases(first, bases), from_bases(second, bases)
    pairs = kernel(first, first)[:, ~np.eye(80, dtype=bool)]
    assert float(a.purity([2, 0])) == pytest.approx(pairs.mean())
    assert float(a.overlap(b, [2, 0])) == pytest.approx(kernel(first, second).mean())


@pytest.mark.slow
@pytest.mark.parametrize("options", ENSEMBLES)
@quiet
def test_pairs_of_shots_are_unbiased_in_every_ensemble_with_noise(options):
    options = {"shots": 40_000, "shots_per_setting": 60, "simulate_noise": NOISE, **options}
    circuit = make(load_state(STATE), espovm.shadow, wires=4, **options)
    estimates = [circuit().purity([3, 1, 0], mitigate=NOISE) for _ in range(40)]
    assert_calibrated(estimates, trace(*[reduced(STATE, [3, 1, 0])] * 2), slack=2)


@pytest.mark.parametrize(("left", "right"), [(0, 0), (0, 1), (3, 0), (4, 2)])
@quiet
def test_the_overlap_of_unrelated_shadows_is_that_of_their_matrices(left, right):
    a = collect(load_state(STATE), 4, shots=500, **ENSEMBLES[left])
    b = make(load_state(OTHER), lambda: espovm.shadow([3, 0, 1]), seed=2, **ENSEMBLES[right])()
    exact = trace(a.density_matrix([1, 3]), b.density_matrix([1, 3]))
    assert float(a.overlap(b, [1, 3])) == pytest.approx(exact)
    assert numbers(b.overlap(a, [3, 1])) == pytest.approx(numbers(a.overlap(b, [1, 3])))


@pytest.mark.parametrize("options", [{}, {"block_size": 1}, {"block_size": 2}])
@pytest.mark.parametrize("each", [1, 50])
@quiet
def test_the_overlap_with_a_copy_is_the_purity(options, each, tmp_path):
    shadow = collect(load_state(STATE), 4, shots_per_setting=each, **options)
    shadow.save(tmp_path / "copy")
    copy = espovm.load(tmp_path / "copy")
    assert numbers(shadow.overlap(copy, [0, 3])) == pytest.approx(numbers(shadow.purity([0, 3])))
    assert float(shadow.cross_fidelity(copy, [0, 3])) == pytest.approx(1)


@kinds
@quiet
def test_snapshots_that_two_shadows_share_are_not_paired_with_themselves(kind):
    rng = np.random.default_rng(0)
    bases = random_bases(kind, 90, 3, rng)
    bits = measure(RHO, bases, 1, rng)
    each = snapshots(bits, bases)[:, 0]
    products = np.einsum("sab,tba->st", each, each).real + np.diag(np.full(90, np.nan))
    a, b = from_bases(bits[:70], bases[:70]), from_bases(bits[30:], bases[30:])
    assert float(a.overlap(b)) == pytest.approx(np.nanmean(products[:70, 30:]))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"block_size": 1, "shots_per_setting": 10}])
@quiet
def test_shadows_from_one_seed_and_parts_of_a_sum_are_compared_honestly(options):
    a, b = (
        make(load_state(s), espovm.shadow, wires=4, shots=800, **options) for s in (STATE, OTHER)
    )
    mine, theirs = reduced(STATE, [0, 1, 2]), reduced(OTHER, [0, 1, 2])
    pairs = [(a(), b()) for _ in range(80)]
    assert_calibrated([x.overlap(y, [0, 1, 2]) for x, y in pairs], trace(mine, theirs), slack=2)
    sums = [(x + y).overlap(y, [0, 1, 2]) for (x, _), (y, _) in itertools.pairwise(pairs)]
    assert_calibrated(sums[::2], trace(mine, mine), slack=2)


@pytest.mark.slow
@kinds
@pytest.mark.parametrize(("count", "shots"), [(500, 1), (300, 20)])
@quiet
def test_intervals_cover(kind, count, shots):
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        bases = random_bases(kind, count, 3, rng)
        a, b = (from_bases(measure(rho, bases, shots, rng), bases) for rho in (RHO, SIGMA))
        found.append([a.purity(), a.entropy(base=2), a.overlap(b), a.overlap(SIGMA)])
        found[-1] += [a.cross_fidelity(b), a.cross_fidelity(SIGMA)]
    purity, overlap = trace(RHO, RHO), trace(RHO, SIGMA)
    truths = [purity, -np.log2(purity), overlap, overlap, overlap / purity, overlap / purity]
    for estimates, exact in zip(zip(*found, strict=True), truths, strict=True):
        assert coverage(estimates, exact) > 0.95 - 5 * np.sqrt(0.05 * 0.95 / 100)
    for k in (0, 2, 3):
        assert_calibrated([row[k] for row in found], truths[k], slack=2)


@pytest.mark.slow
@kinds
def test_the_errors_of_a_matrix_match_its_spread(kind):
    rng = np.random.default_rng(0)
    found = [outside(RHO, kind, 300, 4, rng).density_matrix([2, 0], stderr=True) for _ in range(60)]
    squares = np.array([abs(each.value.numpy() - reduced(RHO, [2, 0])) ** 2 for each in found])
    claimed = np.mean([each.stderr.numpy() ** 2 for each in found], axis=0)
    margin = 5 * squares.std(axis=0) / np.sqrt(60)
    assert (abs(claimed - squares.mean(axis=0)) < margin).all()


def test_an_entropy_is_the_logarithm_of_the_purity():
    shadow = collect(load_state(STATE), 4, block_size=1)
    purity, nats, bits = shadow.purity([1, 2]), shadow.entropy([1, 2]), shadow.entropy([1, 2], 2)
    assert numbers(nats) == pytest.approx(
        [-np.log(float(purity)), float(purity.stderr / purity.value)]
    )
    assert bits.interval(0.9) == pytest.approx(-np.log2(purity.interval(0.9))[::-1])
    assert_close(shadow.entropy(3, groups=3), -np.log(trace(*[reduced(STATE, [3])] * 2)))


def test_a_purity_below_zero_gives_the_largest_entropy_and_a_warning():
    shadow = from_bases([[0, 0], [1, 0], [0, 1]], ["XX", "XY", "ZX"])
    with pytest.warns(espovm.UnderSampledWarning, match="too few for the entropy"):
        entropy = shadow.entropy(base=2)
    low, high = entropy.interval()
    assert (float(entropy), high) == pytest.approx((2, 2))
    assert low < 0


@pytest.mark.parametrize("size", [1, 3])
def test_a_few_wires_of_a_wide_register(size):
    shadow = collect(lambda: ghz(70), 70, device="default.clifford", shots=6000, block_size=size)
    assert_close(shadow.purity([69, 5]), 0.5, most=0.15)
    assert_close(shadow.overlap(np.diag([0, 0, 0, 1]), [5, 6]), 0.5)


@quiet
def test_pairs_of_shots_reach_past_twelve_wires():
    rng = np.random.default_rng(0)
    bases = random_bases("haar", 100, 14, rng)
    bits = rng.random((100, 2000, 14)) < abs(bases[:, None, :, 1, 0]) ** 2
    assert_close(from_bases(bits, bases).purity(), 1, most=0.6)
    with pytest.raises(ValueError, match=r"14 qubits.*many shots"):
        from_bases(bits[:, 0], bases).purity()


def test_a_subsystem_of_one_large_block_warns_and_its_interval_holds():
    shadow = collect(lambda: None, 14, shots=2000)
    for ask in (shadow.purity, shadow.entropy, shadow.density_matrix):
        with pytest.warns(espovm.UnderSampledWarning, match="block_size=1"):
            ask(wires=[0, 1])
    plus = collect(lambda: [qml.Hadamard(w) for w in range(14)], 14, shots=2000)
    with pytest.warns(espovm.UnderSampledWarning, match="block_size=1"):
        low, high = plus.purity([0, 1]).interval()
    assert low < 1 < high


@pytest.mark.slow
@quiet
def test_a_wire_of_one_block_is_covered_though_its_words_are_read_a_few_times():
    circuit = make(lambda: [qml.Hadamard(w) for w in range(6)], espovm.shadow, wires=6, shots=400)
    assert coverage([circuit().purity(0) for _ in range(300)], 1) > 0.93


def test_each_machine_has_its_own_noise():
    a = collect(load_state(STATE), 4, shots=40_000, block_size=1, simulate_noise=NOISE)
    b = collect(load_state(STATE), 4, shots=40_000, block_size=2, seed=2)
    assert a.overlap(b).interval(0.999999)[1] < 1
    assert_close(a.overlap(b, mitigate=(NOISE, None)), 1)
    assert_close(b.cross_fidelity(a, mitigate=(None, NOISE)), 1)


@pytest.mark.slow
def test_the_error_of_a_calibration_is_in_the_error_bar():
    noise = espovm.MeasurementNoise(readout=(0.02, 0.06) * np.ones((2, 2)))
    fitted = espovm.calibrate(NoisyDevice(2), shots=4000, circuits=40, seed=0)
    shadow = collect(lambda: ghz(2), 2, shots=200_000, block_size=1, simulate_noise=noise)
    for ask in (shadow.purity, lambda **kw: shadow.overlap(espovm.targets.ghz(2), **kw)):
        assert ask(mitigate=fitted).stderr > 2 * ask(mitigate=noise).stderr
        assert_close(ask(mitigate=fitted), 1)


def test_two_copies_of_one_calibration_err_together(tmp_path):
    noise = espovm.MeasurementNoise(readout=(0.02, 0.06) * np.ones((2, 2)))
    fitted = espovm.calibrate(NoisyDevice(2), shots=4000, circuits=40, seed=0)
    fitted.save(path := tmp_path / "calibration.espovm")
    circuit = make(lambda: ghz(2), espovm.shadow, block_size=1, simulate_noise=noise)
    a, b = circuit(), circuit()
    for ask in (a.overlap, a.cross_fidelity):
        copies = ask(b, mitigate=(fitted, espovm.load(path)))
        assert numbers(copies) == numbers(ask(b, mitigate=fitted))


def test_what_cannot_be_answered_is_refused():
    shadow = collect(load_state(STATE), 4, block_size=1)
    tailored = make(lambda: ghz(4), lambda: espovm.shadow(tailor_to=espovm.targets.ghz(4)))()
    three = collect(lambda: None, 3, block_size=1)
    for ask, message in [
        (lambda: shadow.purity([0, 7]), r"wires \[7\] are not among"),
        (lambda: shadow.purity([]), "at least one wire"),
        (lambda: shadow.entropy([0], base=1), "base is 1"),
        (lambda: shadow.overlap(three), "Pass wires= that both have"),
        (lambda: shadow.overlap(three, [3]), r"wires \[3\] are not among"),
        (lambda: shadow.overlap(RHO, [0, 1]), "has 3 qubits"),
        (lambda: shadow.overlap(np.eye(4), [0, 1]), "trace 4"),
        (lambda: shadow.overlap([[1, 1], [0, 0]], 0), "not Hermitian"),
        (lambda: shadow.overlap(np.full((2, 2), np.nan), 0), "NaN"),
        (lambda: shadow.overlap(torch.eye(2, requires_grad=True) / 2, 0), "requires grad"),
        (lambda: shadow.overlap(collect(lambda: None, 4, ensemble="real")), "real part"),
        (lambda: tailored.entropy(0), "tailored shadow.*without tailor_to"),
        (lambda: shadow.cross_fidelity(tailored), "tailored shadow"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


@needs_data
def test_the_published_entropies_of_ten_ions():
    published = [0.940, 1.68, 2.28, 2.40, 2.76, 2.46, 2.4, 2.1, 1.6, 0.5]
    errors = [0.005, 0.02, 0.03, 0.04, 0.06, 0.08, 0.1, 0.1, 0.1, 0.1]
    arrays = {}
    for path in (DATA / "ions").glob("*T_5*.mat"):
        arrays |= io.loadmat(path)
    bits = (arrays["qstates5"].astype(int)[..., None] >> np.arange(10)[::-1]) & 1
    shadow = from_bases(bits, np.array(arrays["unitaries"].tolist()))
    for k, (value, error) in enumerate(zip(published, errors, strict=True), 1):
        entropy = shadow.entropy(range(k), base=2)
        assert abs(float(entropy) - value) < error
        assert error / 2 < entropy.stderr < 2 * error


def test_a_state_on_all_wires_in_another_order_warns_if_that_matters():
    shadow = collect(lambda: qml.X(0), 2, block_size=1)
    for state in (shadow.density_matrix([1, 0]), [0, 1, 0, 0]):
        with pytest.warns(UserWarning, match=r"in their order \[0, 1\], not as \[1, 0\]"):
            assert_close(shadow.overlap(state, [1, 0]), 0)
    assert_close(shadow.overlap(np.diag([0, 0.5, 0.5, 0]), [1, 0]), 0.5)
