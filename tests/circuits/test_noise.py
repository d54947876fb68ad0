import pickle
import re

import numpy as np
import pytest
import torch

from pl_espovm._circuits.noise import MeasurementNoise, check_noise

WIRES = ("a", "b", "c", "d")


def test_long_range_replaces_the_rate_off_the_ring():
    pairs = MeasurementNoise(0.1, long_range=0.3)._rates(WIRES).pairs
    assert np.array_equal(pairs, [np.roll([0.1, 0.1, 0.3, 0.1], k) for k in range(4)])


def test_rates_by_pair_follow_the_labels():
    noise = MeasurementNoise({("b", "a"): 0.1, ("b", "d"): 0.2, ("a", "e"): 0.4}, {("a", "c"): 0.3})
    expected = np.zeros((4, 4))
    expected[0, 1], expected[1, 3], expected[0, 2] = 0.1, 0.2, 0.3
    assert np.array_equal(noise._rates(WIRES).pairs, expected + expected.T)


@pytest.mark.parametrize(
    ("readout", "expected"),
    [
        (0.25, [[0.25, 0.25], [0.25, 0.25]]),
        (torch.tensor(0.25), [[0.25, 0.25], [0.25, 0.25]]),
        ((0.1, 0.2), [[0.1, 0.1], [0.2, 0.2]]),
        ([0.1, (0.2, 0.3)], [[0.1, 0.1], [0.2, 0.3]]),
        (np.array([[0.1, 0.2], [0.3, 0.4]]), [[0.1, 0.2], [0.3, 0.4]]),
        ({"b": (0.1, 0.2), "z": 0.3}, [[0, 0], [0.1, 0.2]]),
    ],
)
def test_forms_of_readout(readout, expected):
    assert MeasurementNoise(readout=readout)._rates(("a", "b")).readout.tolist() == expected


def test_a_model_is_a_value():
    rates = {(0, 1): 0.1}
    noise = MeasurementNoise(rates, readout={0: (0.1, 0.2)})
    rates[0, 1] = 0.5
    assert noise.two_qubit == {(0, 1): 0.1}
    copy = pickle.loads(pickle.dumps(noise))
    assert copy == noise
    assert hash(copy) == hash(noise)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"two_qubit": 1.5}, "two_qubit is 1.5, but it must be a probability from 0 to 1"),
        ({"two_qubit": np.nan}, "two_qubit is nan"),
        ({"two_qubit": True}, "two_qubit is True"),
        ({"long_range": "0.1"}, "long_range is '0.1'"),
        ({"two_qubit": {0: 0.1}}, "has the key 0. Use a pair of wires"),
        ({"two_qubit": {(0, 1): -0.1}}, "two_qubit[(0, 1)] is -0.1"),
        ({"two_qubit": {(0, 1): 0.1, (1, 0): 0.2}}, "two rates for the wires (1, 0)"),
        ({"readout": 0.6}, "readout is 0.6, but it must be a probability from 0 to 0.5"),
        ({"readout": [0.1, (0.1, 0.2, 0.3)]}, "readout[1] is (0.1, 0.2, 0.3)"),
        ({"readout": {"a": (0.1, [0.2])}}, "readout['a'] is [0.2]"),
        ({"readout": [0.1]}, "readout lists 1 rates, but 4 wires are measured"),
        ({"readout": {0: 0.1}}, "names the wires [0], none of which is among the measured"),
    ],
)
def test_bad_rates(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        MeasurementNoise(**options)._rates(WIRES)


def test_a_bare_rate_is_no_model():
    with pytest.raises(
        TypeError, match=r"mitigate is 0\.1\. Pass True, an espovm\.MeasurementNoise"
    ):
        check_noise("mitigate", 0.1)
