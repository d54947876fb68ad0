"""Choosing how a record that already exists answers a question."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pl_espovm._core.packing import num_words
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._core.tensors import Cotangent
from pl_espovm._estimation.estimator import Answer, Estimator
from pl_espovm._estimation.propagation import propagated
from pl_espovm._estimation.read_words import ReadWords
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme

_PROBE_SETTINGS = 2048


def checked_task(
    quantity: Quantity, record: Record, estimator_of: Callable[[Quantity], Estimator]
) -> Callable[[], Answer]:
    """Return what estimates the quantity, or refuse before any snapshot is scored.

    The scheme's own scores come first. Where they miss a Pauli word, the shots that happened to
    read it stand in, and a weighted sum of quantities is then answered part by part.
    """
    estimator = estimator_of(quantity)
    if not estimator.reaches and isinstance(quantity, PauliSum):
        return ReadWords(quantity, record, estimator.noise, estimator.groups).estimate
    if not estimator.reaches and isinstance(quantity, Combination):
        parts = [checked_task(part, record, estimator_of) for part in quantity.parts]
        return lambda: _weighted_sum(quantity, [part() for part in parts])
    estimator.check(record.settings)
    return partial(estimator.estimate, record)


def check_answerable(quantity: Quantity, scheme: Scheme) -> None:
    """Refuse, before any shot, what a scheme misses, or a word that its settings hardly read."""
    estimator = Estimator(quantity, scheme, Runner(progress=False))
    if not estimator.reaches and isinstance(quantity, PauliSum):
        ReadWords(quantity, _blank_record(scheme), None, 1)
    elif not estimator.reaches and isinstance(quantity, Combination):
        for part in quantity.parts:
            check_answerable(part, scheme)
    else:
        estimator.check_reach()


def _blank_record(scheme: Scheme) -> Record:
    """Return many settings of each stratum that gets shots, with outcomes that are all 0."""
    rng, snapshots = np.random.default_rng(0), []
    for stratum, share in zip(scheme.strata, scheme.shares, strict=True):
        count = (_PROBE_SETTINGS if stratum.varies else 1) * (share > 0)
        outcomes = np.zeros((count, num_words(stratum.num_qubits)), np.int64)
        snapshots.append(Snapshots(stratum.draw(rng, np.arange(count + 1)), outcomes))
    return Record(scheme, tuple(snapshots), ())


def _weighted_sum(quantity: Combination, answers: list[Answer]) -> Answer:
    means = np.array([answer.moments.mean for answer in answers])
    pairs = list(zip(quantity.weights.tolist(), answers, strict=True))
    operands = [(w, a.moments, a.sources.completed(a.moments.variance)) for w, a in pairs]
    terms = [(w, a.moments) for w, a in pairs]
    moments, sources, _ = propagated(float(quantity.weights @ means), terms, operands, 0.0)
    own = [] if quantity.source is None else [Cotangent(quantity.source, means)]
    inner = [Cotangent(source, w * slopes) for w, a in pairs for source, slopes in a.cotangents]
    return Answer(moments, own + inner, sources)
