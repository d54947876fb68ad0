"""Targets from amplitudes that are typed, reshaped or nested."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane import X

import pl_espovm as espovm
from pl_espovm import targets
from tests.inputs.lopsided import fidelity, qnode

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_dict_of_amplitudes_is_no_dict_of_targets(shadow):
    for ask in (shadow.fidelity, espovm.fidelity, lambda t: espovm.shots_needed(t, 0.1)):
        with pytest.raises(TypeError, match=r"targets\.sparse"):
            ask({"100": 0.6, "111": 0.8})


@pytest.mark.parametrize(
    "typed",
    [
        [0.3536] * 8,
        [0.35] * 8,
        torch.full((8,), 0.354),
        torch.full((8,), 0.354, requires_grad=True),
        targets.sparse({f"{k:03b}": 0.3536j for k in range(8)}),
    ],
)
def test_typed_amplitudes_are_normalised(typed):
    assert fidelity(np.full(8, 8**-0.5), typed).item() == pytest.approx(1)


@pytest.mark.parametrize("wrong", [[0.3546] * 8, [0.5] * 8, np.full(8, 1.001 / 8**0.5), [0.3] * 8])
def test_a_norm_that_rounding_does_not_explain_is_refused(wrong):
    with pytest.raises(ValueError, match="not normalised"):
        espovm.fidelity(wrong)


@pytest.mark.parametrize(
    "hold",
    [list, lambda v: v[:, None], lambda v: v.reshape(2, 2, 2), lambda v: torch.outer(v, v.conj())],
    ids=["list", "column", "tensor", "matrix"],
)
def test_a_ket_in_another_shape_has_the_gradient_of_the_flat_vector(hold, shadow):
    raw = torch.randn(8, dtype=torch.complex128, generator=torch.manual_seed(0), requires_grad=True)
    slopes = [
        torch.autograd.grad(shadow.fidelity(form(raw / raw.norm())).value, raw)[0]
        for form in (hold, torch.clone)
    ]
    assert slopes[1].abs().max() > 0.01
    assert_allclose(*slopes, atol=1e-12)


def test_a_list_of_lists_is_several_targets_unless_it_is_one_state():
    one = qnode(lambda: X(0), espovm.shadow, 1, 200)()
    assert [float(e) for e in one.fidelity([[1, 0], [0, 1]])] == [0, 1]
    assert float(one.fidelity([[0, 0], [0, 1]])) == float(one.fidelity([[0], [1]])) == 1
    assert float(one.expval([[1, 0], [0, -1]])) == -1
