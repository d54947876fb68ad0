"""Estimates in arithmetic, in data frames, and wherever a number will do."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import pl_espovm as espovm

TARGET = np.array([0.6, 0, 0, 0.8])
TRUTH = (0.6 * math.cos(0.5) + 0.8 * math.sin(0.5)) ** 2


def circuit(measure=espovm.shadow, seed=1, shots=1000, **options):
    @espovm.with_shadows(seed=seed, **options)
    @qml.qnode(qml.device("lightning.qubit", wires=2), shots=shots)
    def prepare(angles=(1.0, 0.0)):
        qml.RY(angles[0], 0)
        qml.CNOT([0, 1])
        qml.RX(angles[1], 1)
        return measure()

    return prepare


@pytest.fixture(scope="module")
def shadows():
    collect = circuit()
    return [collect() for _ in range(3)]


@pytest.fixture(scope="module")
def estimate(shadows):
    return shadows[0].fidelity(TARGET)


@given(st.floats(-50, 50), st.floats(-50, 50).filter(lambda x: abs(x) > 1e-3))
def test_a_line_maps_the_value_the_error_and_the_interval(shadows, offset, factor):
    estimate = shadows[0].fidelity([TARGET, [1, 0, 0, 0]])[0]
    mapped = offset + factor * estimate
    assert float(mapped) == pytest.approx(offset + factor * float(estimate))
    assert float(mapped.stderr) == pytest.approx(abs(factor) * float(estimate.stderr))
    ends = sorted(offset + factor * end for end in estimate.interval(0.9))
    assert mapped.interval(0.9) == pytest.approx(ends)


@pytest.mark.parametrize(
    "kind", [int, float, np.float32, np.int64, np.array, qml.numpy.array, torch.tensor]
)
@pytest.mark.parametrize(
    "function",
    [
        lambda x, c: x + c,
        lambda x, c: c + x,
        lambda x, c: x - c,
        lambda x, c: c - x,
        lambda x, c: x * c,
        lambda x, c: c * x,
        lambda x, c: x / c,
        lambda x, c: c / x,
        lambda x, c: x**c,
        lambda x, c: c**x,
        lambda x, c: abs(-x) + np.sqrt(c * +np.float64(1) + 0 * x),
        lambda x, c: np.log(np.sqrt(np.exp(c * x) + 1)),
        lambda x, c: np.square(np.reciprocal(c * x)),
        lambda x, c: np.log2(np.log10(np.hypot(c * x, 3))),
        lambda x, c: np.arccos(np.sin(np.tanh(c * x))),
        lambda x, c: np.arcsin(np.cos(np.arctan(c * x))),
    ],
)
def test_numbers_of_any_kind_on_either_side(estimate, kind, function):
    result, value = function(estimate, kind(2)), float(estimate)
    slope = (function(value + 1e-6, 2) - function(value - 1e-6, 2)) / 2e-6
    assert isinstance(result, espovm.Estimate)
    assert float(result.value) == pytest.approx(function(value, 2))
    assert float(result.stderr) == pytest.approx(abs(slope) * float(estimate.stderr))
    assert result.interval() == pytest.approx(sorted(function(x, 2) for x in estimate.interval()))


def test_an_interval_around_zero_passes_through_curves(estimate):
    small = estimate - float(estimate) + 1e-3
    low, high = small.interval()
    assert (small**2).interval() == pytest.approx((0, max(low**2, high**2)))
    assert np.sqrt(small).interval() == pytest.approx((0, math.sqrt(high)))
    assert (1 / small).interval() == (-np.inf, np.inf)


def test_an_interval_holds_the_turning_point_of_a_sine(estimate):
    assert np.sin(estimate - float(estimate) + math.pi / 2 + 1e-3).interval()[1] == 1


@pytest.mark.parametrize("function", [np.sqrt, np.log, np.log2, lambda x: x**1.5])
def test_a_root_or_a_logarithm_of_a_negative_estimate_warns(estimate, function):
    with pytest.warns(RuntimeWarning, match=r"-0\.\d+.* has no real value"):
        assert math.isnan(function(-estimate))


def test_a_square_at_zero_keeps_an_error_bar(estimate):
    zero = estimate - float(estimate)
    assert float((zero**2).stderr) == pytest.approx(math.sqrt(2) * float(zero.stderr) ** 2)
    assert (zero**2).interval() == pytest.approx((0, max(np.square(zero.interval()))))


def test_the_gradients_of_a_target_and_of_a_factor_are_kept(shadows):
    target = torch.tensor(TARGET, requires_grad=True)
    weight = torch.tensor(3.0, requires_grad=True)
    fidelity = shadows[0].fidelity(target)
    found = torch.autograd.grad(
        (weight * (1 - fidelity) ** 2).value, [target, weight], retain_graph=True
    )
    wanted = torch.autograd.grad(weight * (1 - fidelity.value) ** 2, [target, weight])
    assert wanted[0].abs().max() > 0
    torch.testing.assert_close(found, wanted)


def test_a_lost_gradient_is_still_reported():
    shadow = circuit()(torch.tensor([1.0, 0.0], requires_grad=True))
    with pytest.warns(UserWarning, match="passes no gradient"):
        _ = (1 - shadow.fidelity(TARGET)).value


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [lambda a, b: a - 2 * b, lambda a, b: a * b, lambda a, b: a / b, lambda a, b: np.log(a) + b],
)
def test_estimates_from_other_data_combine_to_the_spread_over_repeats(function, repeats):
    results = [function(a, b) for a, b in zip(repeats[::2], repeats[1::2], strict=True)]
    count, truth = len(results), function(TRUTH, TRUTH)
    spread = np.std(np.array(results, float), ddof=1)
    claimed = math.sqrt(np.mean([float(each.stderr) ** 2 for each in results]))
    assert claimed / spread == pytest.approx(1, abs=5 / math.sqrt(2 * count))
    covered = np.mean([low < truth < high for low, high in (each.interval() for each in results)])
    assert covered > 0.95 - 5 * math.sqrt(0.95 * 0.05 / count)


@pytest.fixture(scope="module")
def repeats():
    collect = circuit(shots=4000)
    return [collect().fidelity(TARGET) for _ in range(600)]


def test_sums_and_means(shadows):
    estimates = [shadow.fidelity(TARGET) for shadow in shadows]
    stderr = math.hypot(*(float(each.stderr) for each in estimates))
    assert float(sum(estimates).stderr) == pytest.approx(stderr)
    assert float(np.mean(estimates).stderr) == pytest.approx(stderr / 3)


def test_entropies_and_ratios_keep_their_own_intervals(shadows):
    entropy, ratio = shadows[0].entropy([0]), shadows[1].cross_fidelity(shadows[2])
    assert (entropy / math.log(2)).interval() == pytest.approx(
        shadows[0].entropy([0], 2).interval()
    )
    assert np.exp(-entropy).interval() == pytest.approx(shadows[0].purity([0]).interval())
    assert (1 - ratio).interval() == pytest.approx([1 - end for end in ratio.interval()[::-1]])
    low, high = (entropy - ratio).interval()
    below = math.hypot(float(entropy) - entropy.interval()[0], ratio.interval()[1] - float(ratio))
    assert low == pytest.approx(float(entropy) - float(ratio) - below)
    assert high > float(entropy - ratio)


def test_exact_estimates_combine_freely():
    exact = circuit(lambda: espovm.fidelity(TARGET), shots=None)
    exact()
    assert (exact.estimates * exact.estimates).interval() == pytest.approx((TRUTH**2,) * 2)


def test_the_error_of_one_calibration_adds_in_a_sum_and_cancels_in_a_difference():
    noise = espovm.MeasurementNoise(readout=0.05)
    device = qml.noise.insert(
        qml.device("default.mixed", wires=2, seed=1), qml.BitFlip, 0.05, "end"
    )
    calibration = espovm.calibrate(device, shots=2000, circuits=20, seed=1)
    known = espovm.MeasurementNoise(calibration.two_qubit, readout=calibration.readout)
    collect = circuit(shots=20_000, simulate_noise=noise)
    shadows = collect(), collect()
    a, b = (shadow.fidelity(TARGET, mitigate=calibration) for shadow in shadows)
    own = sum(shadow.fidelity(TARGET, mitigate=known).stderr ** 2 for shadow in shadows)
    fitted = a.stderr**2 + b.stderr**2 - own
    assert float((a - b).stderr) ** 2 == pytest.approx(float(own), abs=0.05 * float(fitted))
    assert float((a + b).stderr) ** 2 == pytest.approx(
        float(own + 2 * fitted), abs=0.05 * float(fitted)
    )
    # Noise lowers both a fidelity and a purity, so a calibration's error moves them the same way.
    for other, sign in ((shadows[1].purity, 1), (shadows[1].entropy, -1)):
        c = other(mitigate=calibration)
        parts = a.stderr**2 - shadows[0].fidelity(TARGET, mitigate=known).stderr ** 2
        parts *= c.stderr**2 - other(mitigate=known).stderr ** 2
        covariance = ((a + c).stderr ** 2 - (a - c).stderr ** 2) / 4
        assert 0.8 < sign * covariance / parts.sqrt() < 1.05


def test_arrays_work_entry_by_entry(estimate):
    gradient = espovm.gradient(circuit(lambda: espovm.fidelity(TARGET), seed=2))
    first, second = (gradient(torch.tensor([1.0, 0.5], requires_grad=True)) for _ in range(2))
    factors = torch.tensor([2.0, -3.0], dtype=torch.float64)
    for scaled in (factors * first, first * factors.numpy(), factors.numpy() * first):
        assert isinstance(scaled, espovm.Estimate)
        torch.testing.assert_close(scaled.value, factors * first.value)
        torch.testing.assert_close(scaled.stderr, factors.abs() * first.stderr)
    torch.testing.assert_close((1 - first).interval()[0], 1 - first.interval()[1])
    torch.testing.assert_close((first + second).stderr, first.stderr.hypot(second.stderr))
    torch.testing.assert_close((factors * estimate).stderr, factors.abs() * estimate.stderr)
    assert (first > 0).tolist() == (first.value > 0).tolist()
    assert pd.DataFrame(first)["stderr"].tolist() == first.stderr.tolist()
    assert np.array(pickle.loads(pickle.dumps(first)), float).tolist() == first.value.tolist()
    torch.testing.assert_close(np.square(first).value, first.value**2)


def test_lists_and_dicts_go_into_data_frames(shadows):
    found = shadows[0].fidelity(
        {"near": torch.tensor(TARGET, requires_grad=True), "far": [0, 1, 0, 0]}
    )
    rows = [[float(each), float(each.stderr), *each.interval()] for each in found.values()]
    wanted = pd.DataFrame(rows, list(found), ["value", "stderr", "low", "high"])
    pd.testing.assert_frame_equal(pd.DataFrame(list(found.values()), list(found)), wanted)
    pd.testing.assert_frame_equal(pd.DataFrame.from_dict(found, orient="index"), wanted)


def test_it_still_serves_as_a_number_and_as_a_key(estimate):
    value = float(estimate.value)
    assert float(estimate) == np.float64(estimate) == value
    assert np.array([estimate, estimate], float).tolist() == [value] * 2
    assert torch.tensor([estimate], dtype=torch.float64).tolist() == [value]
    assert pd.Series({"a": estimate}).astype(float).tolist() == [value]
    assert "%.3f" % estimate == f"{value:.3f}" == f"{estimate:.3f}".split()[0]  # noqa: UP031
    assert round(estimate, 2) == round(value, 2)
    assert estimate * 0
    assert value - 0.1 < estimate <= value
    assert max([1 - estimate, estimate]) is estimate
    for twin in (
        copy.copy(estimate),
        copy.deepcopy(estimate),
        pickle.loads(pickle.dumps(estimate)),
    ):
        assert (str(twin), twin.interval(0.9)) == (str(estimate), estimate.interval(0.9))
        assert twin != estimate
        assert len({twin, estimate, estimate}) == 2


@pytest.mark.parametrize("other", ["1", None, [1.0], 1j, np.complex128(1j), torch.tensor(1j)])
def test_what_is_no_real_number_is_refused(estimate, other):
    with pytest.raises(TypeError):
        estimate + other


def test_one_estimate_is_one_value_to_pandas_and_matplotlib(estimate):
    frame = pd.DataFrame({"a": [None, None]})
    frame.loc[0, "a"], frame["b"] = estimate, estimate
    assert frame.loc[0, "a"] is frame.loc[1, "b"] is estimate
    (line,) = Figure().subplots().plot([estimate, 1 - estimate])
    assert line.get_xydata()[:, 1].tolist() == [float(estimate), 1 - float(estimate)]
