"""The fast path on default.tensor.

The device takes no shots and shows its state only as 2ⁿ amplitudes. So the preparation is run on
quimb here, with the device's ``max_bond_dim`` and ``cutoff``, and outcomes are drawn from that.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pl_espovm._backends.plugin import Plugin
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.errors import MAX_WIRES, check_size, default_order, warn
from pl_espovm._inputs.chains import Sites, start_and_gates
from pl_espovm._inputs.quimb_objects import simulate
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import read_device_wires
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._states.chain import MAX_BOND
from pl_espovm._states.mps_state import MpsState, can_sample

_MOST_SITES = 2 * MAX_WIRES
"""Amplitudes are held times √2ⁿ, which must fit a float."""
_ROUNDING = 1e-24
_NOTABLE_LOSS = 1e-6
_PROBE_SETTINGS = 8


def _sites(device: Any, preparation: Any, wires: Wires) -> Sites:
    """Return the site of each wire that is used, in the device's order.

    A wire that the device lacks holds the copy of an outcome, and goes beside the measured one.
    """
    used = dict.fromkeys([*wires, *preparation.op_wires])
    remedy = "Use a smaller register, or fewer mid-circuit measurements, which each take a wire."
    check_size("the circuit", len(used), _MOST_SITES, "wires", remedy)
    order = list(read_device_wires(device.wires) or default_order(used))
    copies = used.keys() - set(order)
    for op in preparation.operations if copies else ():
        for wire in copies.intersection(op.wires):
            order.insert(order.index(op.wires[0]) + 1, wire)
            copies.remove(wire)
    return {wire: k for k, wire in enumerate(wire for wire in order if wire in used)}


def check_scheme(device: Any, scheme: Scheme, preparation: Any) -> None:
    """Refuse settings whose gates would entangle a matrix product state past any bond."""
    sites, rng = _sites(device, preparation, scheme.wires), np.random.default_rng(0)
    for stratum in scheme.strata:
        probe = stratum.draw(rng, np.arange(2 + stratum.varies * _PROBE_SETTINGS))
        if not can_sample(probe, len(sites), [sites[wire] for wire in scheme.wires]):
            raise ValueError(
                f"{device.name} cannot run the {scheme.description} on {len(scheme.wires)} wires, "
                "whose gates leave no small bond. Use ensemble='tailored' for a fidelity, or "
                "block_size=1."
            )


def read_chains(plugin: Plugin, preparations: Sequence[Any], wires: Wires) -> Iterator[MpsState]:
    """Yield the state of ``wires`` after each preparation, and warn once of truncation."""
    device, warned = plugin.device, False
    options = device.preprocess()[1].device_options
    max_bond = min(options["max_bond_dim"] or MAX_BOND, MAX_BOND)
    for preparation in preparations:
        sites = _sites(device, preparation, wires)
        with unrecorded():
            circuit = start_and_gates(preparation.operations, sites)
            state = simulate(*circuit, max_bond, options["cutoff"] or _ROUNDING)
        plugin.track(executions=1, simulations=1)
        lost = -np.expm1(2 * state.log_norm)
        if lost > _NOTABLE_LOSS and not warned:
            warned = True
            warn(
                f"{device.name} truncated the state to a bond of {max(state.bonds)}, and lost "
                f"{lost:.2g} of its weight. Results describe the truncated state, and their error "
                f"bars leave that out. Lower cutoff, or raise max_bond_dim up to {MAX_BOND:,}.",
                UserWarning,
            )
        yield MpsState(state.build(), [sites[wire] for wire in wires])
