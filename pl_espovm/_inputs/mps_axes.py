"""The order of the axes in the arrays of a matrix product state, and which order fits them best.

An order is a string of the letters l, p and r: the left bond, the physical index, the right bond.
With bonds of 2 the shapes may fit several orders, each of which gives another state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_espovm._core.errors import brief
from pl_espovm._quantities.target import NORM_TOLERANCE
from pl_espovm._states.chain import Array, ChainBuilder, check_bonds

ORDERS = ("lpr", "lrp", "plr", "prl", "rpl", "rlp")
_WORDS = {"l": "its left bond", "p": "its qubit", "r": "its right bond"}


def _names(axes: str, ndim: int, site: int, count: int) -> str:
    """Return the axes of one array. Those at the ends may lack their outer bonds."""
    if site == 0 and ndim < len(axes):
        axes = axes.replace("l", "")
    return axes.replace("r", "") if site == count - 1 and ndim < len(axes) else axes


def misfit(arrays: Sequence[Array], axes: str) -> str:
    """Say which array has a shape that does not fit this order, or return ``""``."""
    first = arrays[0].shape
    # The outer bond is 1, unless it closes a ring.
    outer = left = max(first[axes.index("l")], 1) if len(first) == 3 and len(arrays) > 2 else 1
    for site, array in enumerate(arrays):
        names = _names(axes, array.ndim, site, len(arrays))
        sizes = {"l": 1, "r": 1} | dict(zip(names, array.shape, strict=False))
        wanted = {"l": left, "p": 2} | ({"r": outer} if site == len(arrays) - 1 else {})
        if len(names) != array.ndim or 0 in array.shape or not wanted.items() <= sizes.items():
            shape = ", ".join(str(wanted.get(name, "right")) for name in axes)
            return (
                f"tensor {site} has shape {brief(array.shape)}, but it must have shape ({shape}): "
                f"{', '.join(map(_WORDS.__getitem__, axes))}."
            )
        left = sizes["r"]
    return ""


def arranged(arrays: Sequence[Array], axes: str) -> list[Array]:
    """Return arrays that fit this order as views of shape ``(left, 2, right)``."""
    tensors = []
    for site, array in enumerate(arrays):
        names = _names(axes, array.ndim, site, len(arrays))
        names += "".join(name for name in "lr" if name not in names)
        whole = np.expand_dims(array, tuple(range(array.ndim, 3)))
        tensors.append(whole.transpose([names.index(name) for name in "lpr"]))
    return tensors


def check_opened_bonds(tensors: Sequence[Array]) -> None:
    """Refuse a state that is too large as an open chain."""
    bonds = [1, *(len(tensors[0]) * len(tensor) for tensor in tensors[1:]), 1]
    what = "the matrix product state" + ", as an open chain," * (len(tensors[0]) > 1)
    check_bonds(what, bonds, "Truncate it, as quimb's compress(max_bond=...) does.")


def opened(tensors: Sequence[Array]) -> list[Array]:
    """Return an open chain of the same state. The bond that closes a ring is led along it."""
    if (outer := len(tensors[0])) == 1:
        return list(tensors)
    first, *middle, last = tensors
    carried = (np.einsum("ab,lpr->alpbr", np.eye(outer), tensor) for tensor in middle)
    return [
        first.transpose(1, 0, 2).reshape(1, 2, -1),
        *(tensor.reshape(math.prod(tensor.shape[:2]), 2, -1) for tensor in carried),
        last.transpose(2, 0, 1).reshape(-1, 2, 1),
    ]


class _OrderFit(NamedTuple):
    """The marks of a solver's output that tensors bear. More are better, the norm first."""

    normalised: bool
    diagonal_bonds: int
    """How often the states on one side of a bond are orthogonal, as in a canonical form."""

    @classmethod
    def of(cls, tensors: Sequence[Array], log_norm: float) -> "_OrderFit":
        mirrored = [tensor.T for tensor in tensors[::-1]]
        diagonal = _diagonal_bonds(tensors) + _diagonal_bonds(mirrored)
        return cls(bool(abs(log_norm) <= NORM_TOLERANCE), diagonal)


def _diagonal_bonds(tensors: Sequence[Array]) -> int:
    overlaps, count = np.ones((1, 1)), 0
    for tensor in tensors[:-1]:
        own = tensor / (np.abs(tensor).max() or 1.0)
        half = np.tensordot(overlaps, own, 1)
        overlaps = np.tensordot(own.conj(), half, ((0, 1), (0, 1)))
        overlaps = overlaps / (np.abs(overlaps).max() or 1.0)
        count += np.allclose(overlaps, np.diag(overlaps.diagonal()), atol=NORM_TOLERANCE)
    return count


def doubt_about_order(arrays: Sequence[Array], state: ChainBuilder) -> str:
    """Name an order that gives another ``state`` than "lpr" and fits no worse, or return ``""``."""
    others = [axes for axes in ORDERS[1:] if not misfit(arrays, axes)]
    if not others:
        return ""
    own, rivals = _OrderFit.of(opened(arranged(arrays, "lpr")), state.log_norm), {}
    for axes in others:
        tensors = opened(arranged(arrays, axes))
        other = ChainBuilder.of(tensors)
        if state.build().overlap(other.build()) < 1 - NORM_TOLERANCE and other.log_norm > -np.inf:
            rivals[axes] = _OrderFit.of(tensors, other.log_norm)
    if not rivals or (best := max(rivals.values())) < own:
        return ""
    names = " or ".join(f"axes={axes!r}" for axes, fit in rivals.items() if fit == best)
    return (
        f"The tensors are read as (left, qubit, right), but fit {names} "
        f"{'better' if best > own else 'as well'}, which gives another state. Name their order "
        "with axes=, or pass a quimb state itself and not its arrays."
    )
