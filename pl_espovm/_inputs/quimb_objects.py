"""Reading and simulating quimb's matrix product states. quimb is optional."""

import sys
from collections.abc import Iterable
from typing import Any

from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._states.chain import Array, Chain, ChainBuilder


def is_mps(value: Any) -> bool:
    """Say whether ``value`` is a ``MatrixProductState``."""
    module = sys.modules.get("quimb.tensor")
    return module is not None and isinstance(value, module.MatrixProductState)


def tensors_of(state: Any) -> list[Any]:
    """Return its arrays as (left, site, right), whichever order quimb now keeps their axes in."""
    if state.cyclic or not state.num_tensors == state.nsites == state.L:
        raise ValueError(
            "the quimb state is no open chain with one tensor for each site. Make it with "
            "cyclic=False, and contract any gates into it."
        )
    state, tensors = state.fuse_multibonds(), []
    scale = 10.0 ** (state.exponent / state.L)
    for k in range(state.L):
        own = state[k]
        left, right = (
            list(own.bonds(state[j])) if 0 <= j < state.L else [] for j in (k - 1, k + 1)
        )
        shape = own.inds_size(left), state.phys_dim(k), own.inds_size(right)
        tensors.append(scale * own.transpose(*left, state.site_ind(k), *right).data.reshape(shape))
    return tensors


def simulate(
    start: Chain, gates: Iterable[tuple[Array, list[int]]], max_bond: int, cutoff: float
) -> ChainBuilder:
    """Apply gates as default.tensor does. What truncation drops is missing from the norm."""
    from quimb.tensor import CircuitMPS, MatrixProductState

    arrays = [tensor.astype(complex) for tensor in start.tensors]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    initial = MatrixProductState(arrays, shape="lpr")
    circuit = CircuitMPS(psi0=initial, max_bond=max_bond, cutoff=cutoff)
    for matrix, sites in gates:
        circuit.apply_gate_raw(matrix, sites)
    return ChainBuilder.of([to_numpy(tensor) for tensor in tensors_of(circuit.psi)])
