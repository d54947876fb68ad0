"""Estimates that share data, in arithmetic and in arrays."""

import gc
import math
import pickle
import tracemalloc

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._results.estimate import stacked
from pl_espovm._results.linear import combined

TARGET = np.array([0.6, 0, 0, 0.8])
A = qml.Z(0) + 0.5 * qml.X(0) @ qml.X(1) + 0.5 * qml.Z(0) @ qml.Z(1)
B = qml.Z(1) - qml.Y(0) @ qml.Y(1)


def prepare(angle=1.0):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])


def circuit(measure=espovm.shadow, shots=500, seed=1, **options):
    @espovm.with_shadows(seed=seed, **options)
    @qml.qnode(qml.device("lightning.qubit", wires=2, seed=seed), shots=shots)
    def qnode(angle=1.0):
        prepare(angle)
        return measure()

    return qnode


def variance(estimate):
    return float(estimate.stderr) ** 2


def covariance(left, right):
    return float(stacked([left, right]).covariance[0, 1])


def outside(count, seed=0):
    """Return data in which wire 1 copies wire 0, and each shot's scores of Z0 and Z1."""
    rng = np.random.default_rng(seed)
    bases, bits = rng.integers(3, size=(count, 2)), rng.integers(2, size=(count, 1)).repeat(2, 1)
    return bits, bases, (3 * (bases == 2) * (1 - 2 * bits)).T


@pytest.mark.parametrize("ask", [lambda word: word, lambda word: qml.matrix(word, [0, 1])])
def test_a_covariance_is_that_of_the_scores(ask):
    bits, bases, scores = outside(400)
    left, right = espovm.Shadow.from_bases(bits, bases).expval([ask(-2 * qml.Z(0)), ask(qml.Z(1))])
    assert covariance(left, right) == pytest.approx(-2 * np.cov(scores)[0, 1] / 400)
    each = np.array([variance(left), variance(right)])
    allowances = np.sqrt(each - [4, 1] * scores.var(axis=1) / 399)
    for sign in (1, -1):
        seen = np.var(-2 * scores[0] + sign * scores[1]) / 399
        assert seen < variance(left + sign * right) <= (seen + allowances.sum() ** 2) * (1 + 1e-9)


def test_a_covariance_of_much_data_is_near_that_even_if_the_data_is_sorted():
    bits, bases, scores = outside(20_000)
    order = np.argsort(bits[:, 0], kind="stable")
    left, right = espovm.Shadow.from_bases(bits[order], bases[order]).expval([qml.Z(0), qml.Z(1)])
    assert variance(left - right) == pytest.approx(
        np.var(scores[0] - scores[1]) / 20_000, rel=5 * math.sqrt(2 / 512)
    )


@pytest.mark.parametrize("options", [{}, {"shots_per_setting": 10}, {"ensemble": "clifford"}])
def test_an_estimate_cancels_against_itself(options):
    shadow = circuit(**options)()
    for each in (shadow.fidelity(TARGET), shadow.expval(A), shadow.purity(), shadow.entropy([0])):
        twin = pickle.loads(pickle.dumps(each))
        assert (each - twin).interval() == (0, 0)
        assert float((3 * each - twin).stderr) == pytest.approx(2 * float(each.stderr))
        assert (each + twin).num_shots == 500
    assert covariance(shadow.purity([0]), shadow.entropy([0])) < 0


def test_a_sum_has_the_error_bar_of_the_observable_that_it_stands_for():
    shadow = circuit(shots=300, ensemble="clifford")()
    whole, (a, b) = shadow.expval(A - 2 * B), shadow.expval([A, B])
    assert float(a - 2 * b) == pytest.approx(float(whole))
    assert variance(a - 2 * b) == pytest.approx(variance(whole))
    assert (a - 2 * b).interval() == pytest.approx(whole.interval(), abs=0.1 * float(whole.stderr))


def variance_of_energy(shadow, energy):
    square, mean = shadow.expval([qml.simplify(energy @ energy), energy])
    return square - mean**2


@pytest.mark.parametrize(
    "collect",
    [
        circuit(),
        circuit(ensemble="clifford"),
        circuit(lambda: espovm.shadow(tailor_to=[A, qml.simplify(A @ A)])),
        lambda: espovm.Shadow.from_bases(*outside(400)[:2]),
    ],
)
def test_a_constant_does_not_widen_a_variance(collect):
    shadow = collect()
    plain, shifted = (variance_of_energy(shadow, A + c * qml.I(0)) for c in (0, 1000))
    assert float(shifted) == pytest.approx(float(plain), abs=1e-6)
    assert 1 / 1.5 < float(shifted.stderr / plain.stderr) < 1.5


@pytest.mark.parametrize("constant", [0, 1000])
def test_the_curvature_is_left_where_the_first_order_cancels(constant):
    # 1 - ⟨Z⟩² is flat at ⟨Z⟩ = 0, where it varies by √2 times the variance of ⟨Z⟩.
    collect = circuit(lambda: espovm.shadow(tailor_to=qml.Z(0)), shots_per_setting=500)
    shadow = espovm.plan(collect)().from_counts([{"00": 250, "11": 250}], "left")
    flat = variance_of_energy(shadow, qml.Z(0) + constant * qml.I(0))
    assert float(flat.stderr) >= math.sqrt(2) / 500


def test_a_difference_keeps_the_allowance_of_the_words_that_are_left():
    shadow = circuit(lambda: espovm.shadow(tailor_to=[A, B]))(0.0)
    both, one, left = shadow.expval([100 * qml.Z(0) + qml.Z(1), qml.Z(0), qml.Z(1)])
    # All shots agree, so these error bars are allowances alone.
    assert 1 / 2 < float((both - 100 * one).stderr / left.stderr) < 2


def test_a_sum_allows_for_a_shot_that_turns_all_of_its_words_over():
    words = [qml.Z(wire) for wire in range(16)]

    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("lightning.qubit", wires=16), shots=100)
    def collect():
        return espovm.shadow(tailor_to=qml.sum(*words))

    shadow = collect()
    whole, large = shadow.expval([qml.sum(*words), 1000 * words[0] + qml.sum(*words)])
    for each in (sum(shadow.expval(words)), large - 1000 * shadow.expval(words[0])):
        assert float(each) == pytest.approx(16)
        assert each.interval()[0] < 16 - 2 * 16 / 100
        assert each.stderr < 4 * whole.stderr


def test_a_difference_allows_for_a_word_that_no_setting_read():
    rng, n = np.random.default_rng(0), 9
    bases = rng.integers(3, size=(20_000, n))
    bases = bases[bases.any(axis=1)]
    shadow = espovm.Shadow.from_bases(rng.integers(2, size=bases.shape), bases)
    paulis = qml.X, qml.Y, qml.Z
    unread, *words = (
        qml.prod(*(paulis[k](w) for w, k in enumerate(row))) for row in [[0] * n, *bases[:40]]
    )
    # Each of the words is rare, but enough are seen for the error bar of their sum to need no more.
    many = qml.sum(*words)
    left = shadow.expval(many + unread) - shadow.expval(many)
    assert float(left) == pytest.approx(0, abs=1e-9)
    assert left.interval()[1] > 1


def test_the_estimates_of_a_call_combine_with_those_of_its_shadow():
    qnode = circuit(lambda: (espovm.fidelity(TARGET), espovm.shadow()))
    _, shadow = qnode()
    estimate, again = qnode.estimates[0], shadow.fidelity(TARGET)
    assert float(estimate - again) == 0
    other = shadow.expval(A)
    assert covariance(estimate, other) == covariance(again, other) != 0
    assert variance(estimate - again) < variance(estimate)


def test_a_pool_and_its_parts():
    data = [outside(400, seed) for seed in (1, 2)]
    first, second = (espovm.Shadow.from_bases(bits, bases) for bits, bases, _ in data)
    a, b, both = (each.expval(qml.Z(0)) for each in (first, second, first + second))
    assert covariance(a, b) == 0
    for part, (_, _, scores) in zip((a, b), data, strict=True):
        assert covariance(both, part) == pytest.approx(np.var(scores[0]) / math.sqrt(399 * 799 * 2))
    assert (both - a).num_shots == 800


def test_what_is_not_known_is_bounded(tmp_path):
    collect = circuit()
    first, second = collect(), collect()
    (first + second).save(tmp_path / "pool.espovm")
    pairs = [
        (first.cross_fidelity(second), first.fidelity(TARGET)),
        (first.overlap(first + second), second.purity()),
    ]
    for left, right in pairs:
        for result in (left + right, left - right):
            assert float(result.stderr) == pytest.approx(float(left.stderr + right.stderr))
        assert math.isnan(covariance(left, right))
    loaded, part = espovm.load(tmp_path / "pool.espovm").expval(A), first.expval(A)
    assert variance(loaded + part) > variance(loaded) + variance(part) + variance(part)
    assert math.isnan(covariance(loaded, part))


def test_the_entries_of_a_gradient_are_bounded():
    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("lightning.qubit", wires=2), shots=200)
    def qnode(angles):
        prepare(angles.sum())
        return espovm.fidelity(TARGET)

    gradient = espovm.gradient(qnode)(torch.full((50,), 0.02, requires_grad=True))
    # All its entries are one number, so here the worst case is the truth.
    assert float(np.sum(gradient).stderr) == pytest.approx(50 * float(gradient[0].stderr))
    assert gradient[:2].covariance.isnan().tolist() == [[False, True], [True, False]]


@pytest.mark.slow
def test_a_long_sum_does_not_grow_and_keeps_its_allowances():
    shadow = circuit()()
    terms = shadow.expval([A] * 200)
    assert float(sum(terms).stderr) == pytest.approx(200 * float(terms[0].stderr))
    assert len(pickle.dumps(sum(terms))) < 2 * len(pickle.dumps(terms[0]))


def test_counts_of_two_runs_of_one_plan_do_not_pair_up_shot_by_shot():
    experiment = espovm.plan(circuit(lambda: espovm.shadow(tailor_to=qml.Z(0) + qml.Z(1))))()
    rng = np.random.default_rng(0)

    def run():
        counts = [rng.multinomial(each, [0.5, 0.5]).tolist() for each in experiment.shots]
        return experiment.from_counts([{"00": a, "11": b} for a, b in counts], "left").expval(
            qml.Z(0)
        )

    left, right = run(), run()
    apart = variance(left) + variance(right)
    assert variance(left - right) > apart
    # In one call, they are known to be independent.
    assert covariance(left, right) == 0
    assert apart <= variance(combined(0, [1, -1], [left, right])) < variance(left - right)


def test_an_array_keeps_covariances_and_gradients():
    shadow, weight = circuit()(), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    exact = circuit(lambda: espovm.fidelity(TARGET), shots=None)
    exact()
    a, b = shadow.expval([weight * torch.tensor(qml.matrix(qml.Z(0), [0, 1])), B])
    array = stacked([a, b, exact.estimates, circuit(seed=2)().expval(A)])
    torch.testing.assert_close(array.covariance.diagonal(), array.stderr**2)
    assert array.covariance[0, 1] == array.covariance[1, 0] != 0
    assert not array.covariance[:2, 2:].any()
    assert variance(array[0] - array[1]) == pytest.approx(variance(a - b))
    assert array[:2].covariance.shape == (2, 2)
    assert array.num_shots == 1000
    mixed = combined([5.0, 6.0], [[1, -1, 7, 0], [3, 0, 0, 0]], list(array))
    assert mixed.value.tolist() == [5, 6]
    assert mixed.stderr.tolist() == pytest.approx([float((a - b).stderr), 3 * float(a.stderr)])
    assert float(torch.autograd.grad(mixed.value.sum(), weight)[0]) == pytest.approx(2 * float(a))


@pytest.fixture(scope="module", params=[{}, {"shots_per_setting": 20}])
def repeats(request):
    collect, count = circuit(shots=2000, **request.param), 200
    return [
        (s.expval(A @ A), s.expval(A), s.expval(B), s.fidelity(TARGET), s.entropy([0]))
        for s in (collect() for _ in range(count))
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda square, a, b, fidelity: square - a**2,
        lambda square, a, b, fidelity: a / b,
        lambda square, a, b, fidelity: b - 2 * fidelity,
        lambda square, a, b, fidelity: fidelity * (1 - fidelity),
    ],
)
def test_functions_of_one_shadow_cover_the_truth(repeats, function):
    state = qml.matrix(prepare, wire_order=[0, 1])()[:, 0].real
    means = [(state @ qml.matrix(each, [0, 1]) @ state).real for each in (A @ A, A, B)]
    truth = function(*means, (TARGET @ state) ** 2)
    results, count = [function(*each[:4]) for each in repeats], len(repeats)
    claimed, spread = np.mean(list(map(variance, results))), np.var(np.array(results, float))
    assert abs(math.log(claimed / spread) / 2) < 5 / math.sqrt(2 * count)
    covered = np.mean([low < truth < high for low, high in (each.interval() for each in results)])
    assert covered > 0.95 - 5 * math.sqrt(0.95 * 0.05 / count)


def test_a_matrix_of_covariances_is_that_over_repeats(repeats):
    found = np.cov(np.array(repeats, float).T)
    claimed = np.mean([stacked(each).covariance.numpy() for each in repeats], axis=0)
    errors = np.sqrt((np.outer(found.diagonal(), found.diagonal()) + found**2) / len(repeats))
    assert (np.abs(claimed - found) < 5 * errors)[np.triu_indices(5, 1)].all()
    assert abs(found[1, 4]) > 5 * errors[1, 4]


@pytest.mark.slow
def test_a_history_of_estimates_holds_a_few_kilobytes_for_each():
    collect = circuit(shots=50_000)
    collect().expval(A)
    tracemalloc.start()
    try:
        history = [collect().expval(A) for _ in range(20)]
        gc.collect()
        with_history = tracemalloc.get_traced_memory()[0]
        history.clear()
        gc.collect()
        held = with_history - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held / 20 < 20_000  # One number for each shot would take 400,000 bytes.
