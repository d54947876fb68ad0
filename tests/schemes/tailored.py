"""Every setting of a tailored scheme, and the exact mean and variance of its estimate."""

import itertools
from dataclasses import replace

import numpy as np

from pl_espovm._circuits import layout_on
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._schemes.scheme import Goal
from pl_espovm._schemes.stabilizer_settings import Elements
from pl_espovm._schemes.star import Stars
from tests import reference

LAYOUTS = {
    "all-to-all": "all-to-all",
    "line": "line",
    "gadget": "gadget",
    "graph": ((0, 2), (2, 1)),
}


def offers(kind, quantity, layout="line", **goal):
    layout = layout_on(tuple(range(quantity.num_qubits)), LAYOUTS.get(layout, layout))
    return list(kind.offers(Goal(layout, [quantity], **goal)))


def star_matrix(a, y):
    """The mask h and the matrix A of a star."""
    pivot, matrix = np.argmax(a), np.zeros((len(a), len(a)), np.uint8)
    matrix[pivot] = matrix[:, pivot] = a
    matrix[pivot, pivot] = y
    return (np.arange(len(a)) != pivot).astype(np.uint8), matrix


def every_setting(stratum):
    """All the settings of a stratum with their chances. Stars get one twirl each."""
    n = stratum.num_qubits
    if isinstance(stratum, Stars):
        stars = itertools.product(reference.all_bits(n)[1:], range(2 - stratum.real))
        settings = Settings.join([reference.with_every_z(*star_matrix(*star)) for star in stars])
        twirls = pack(np.random.default_rng(0).integers(2, size=(len(settings), n)))
        settings = replace(settings, frames=stratum.frame[None], marks=twirls)
    elif isinstance(stratum, Elements):
        chosen = np.array([row for row in reference.all_bits(n) if row[: stratum.rank].any()])
        x, z = (
            pack(chosen.reshape(-1, n) @ unpack(part, n) % 2) for part in (stratum.x, stratum.z)
        )
        flips = np.tile(np.arange(2**n), len(x))[:, None]
        x, z = np.repeat(x, 2**n, axis=0), np.repeat(z, 2**n, axis=0)
        local = Settings.local(2**n - 1 - x, x & z, flips & (x | z), n, np.arange(len(x) + 1))
        settings = replace(local, marks=x | z)
    else:
        settings = stratum.draw(np.random.default_rng(0), np.arange(2))
    return settings, np.full(len(settings), 1 / max(len(settings), 1))


def all_scores(score, settings, control=False):
    size = 2**settings.num_qubits
    outcomes = np.tile(np.arange(size), len(settings))[:, None]
    table = score.table(settings.with_shots(np.full(len(settings), size)), control)
    return table.scores(outcomes).reshape(-1, size)


def distributions(scheme, rho, rates=None):
    """For each stratum, its settings and the chance of each with each outcome, gate by gate."""
    for stratum in scheme.strata:
        settings, chances = every_setting(stratum)
        if not len(settings):
            yield settings, None
            continue
        frame = reference.kron(settings.all_frames()[0])
        rotated = frame @ rho @ frame.conj().T
        if rates is None:
            outcomes = reference.probabilities(settings, rotated)
        else:
            network = stratum.network(scheme.layout)
            outcomes = reference.noisy_probabilities(network, settings, rotated, rates)
        yield settings, chances[:, None] * outcomes


def moments(scheme, quantity, found, rates=None, control=False):
    """The estimate's mean, and the variance of one score of each stratum."""
    mean, variances = quantity.trace_mean, []
    for score, (settings, chances) in zip(scheme.scores(quantity, rates), found, strict=True):
        values = all_scores(score, settings, control) if score.spread else np.zeros(1)
        chances = chances if score.spread else np.ones(1)
        mean += (chances * values).sum()
        variances.append((chances * values**2).sum() - (chances * values).sum() ** 2)
    return mean, variances
