"""Reading and simulating quimb's matrix product states. quimb is optional."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._states.chain import Array, Chain, ChainBuilder

_NO_CHAIN = (
    "the quimb state is no chain or ring with one tensor for each site. Contract any gates into "
    "it, as CircuitMPS does, or pass its to_dense()."
)


def is_state(value: Any) -> bool:
    """Say whether ``value`` is a network with an index for each site, as an MPS is."""
    module = sys.modules.get("quimb.tensor")
    return module is not None and isinstance(value, module.TensorNetworkGenVector)


def tensors_of(state: Any) -> tuple[list[Any], list[int]]:
    """Return the arrays along the chain as (left, site, right), and each site's place on it.

    The sites of ``CircuitPermMPS.psi`` are out of order. In a periodic state the first array's left
    bond is the last one's right.
    """
    state = state.fuse_multibonds()
    indices = [state.site_ind(site) for site in state.sites]
    holders = {index: tensor for tensor in state for index in tensor.inds}
    tensors = [holders[index] for index in indices if index in holders]
    if not len({*map(id, tensors)}) == len(indices) == state.num_tensors:
        raise ValueError(_NO_CHAIN)
    order = _along_the_chain(tensors)
    chain = [tensors[site] for site in order]
    bonds = [list(a.bonds(b)) for a, b in pairwise(chain)]
    outer = list(chain[0].bonds(chain[-1])) if len(chain) > 2 else []
    arrays, scale = [], 10.0 ** (state.exponent / len(chain))
    for site, (left, right) in zip(order, pairwise([outer, *bonds, outer]), strict=True):
        own, axes = tensors[site], [*left, indices[site], *right]
        if len(axes) != own.ndim:
            raise ValueError(_NO_CHAIN)
        shape = own.inds_size(left), own.ind_size(indices[site]), own.inds_size(right)
        arrays.append(scale * own.transpose(*axes).data.reshape(shape))
    return arrays, sorted(range(len(order)), key=order.__getitem__)


def _along_the_chain(tensors: Sequence[Any]) -> list[int]:
    """Return the sites in the order of their bonds, from the lowest one that is an end."""
    sharing = defaultdict(set)
    for site, tensor in enumerate(tensors):
        for index in tensor.inds:
            sharing[index].add(site)
    # Each site counts among its own neighbours.
    neighbours = [set().union(*(sharing[index] for index in t.inds)) for t in tensors]
    ahead = dict.fromkeys(sorted(range(len(tensors)), key=lambda site: len(neighbours[site]) > 2))
    order: list[int] = []
    while ahead:
        onward = neighbours[order[-1]] & ahead.keys() if order else ()
        order.append(min(onward, default=next(iter(ahead))))
        del ahead[order[-1]]
    return order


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
    return ChainBuilder.of([to_numpy(tensor) for tensor in tensors_of(circuit.psi)[0]])
