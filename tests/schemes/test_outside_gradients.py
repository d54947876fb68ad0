"""Gradients in an observable's weights, from data that was taken elsewhere."""

import numpy as np
import pennylane as qml
import pytest
import torch
from scipy.stats import unitary_group

import pl_espovm as espovm
from tests import reference

SETTINGS = 2000


@pytest.mark.parametrize("noise", [None, espovm.MeasurementNoise(readout=[(0.02, 0.2)] * 2)])
@pytest.mark.parametrize("bases", ["letters", "unitaries"])
def test_the_slope_in_each_weight_of_a_projector_and_a_word_is_its_estimate(bases, noise):
    rng = np.random.default_rng(0)
    if bases == "letters":
        drawn = rng.integers(3, size=(SETTINGS, 2))
    else:
        drawn = unitary_group.rvs(2, 2 * SETTINGS, rng).reshape(SETTINGS, 2, 2, 2)
    shadow = espovm.Shadow.from_bases(rng.integers(2, size=(SETTINGS, 2)), drawn)
    terms = qml.Projector(reference.random_state(2, 0), [0, 1]), qml.X(0) @ qml.Z(1)
    weights = torch.tensor([1.0, -0.5], dtype=torch.float64, requires_grad=True)
    estimate = shadow.expval(weights[0] * terms[0] + weights[1] * terms[1], mitigate=noise)
    (slopes,) = torch.autograd.grad(estimate.value, weights)
    expected = [float(shadow.expval(term, mitigate=noise)) for term in terms]
    assert slopes.tolist() == pytest.approx(expected, abs=1e-10)
