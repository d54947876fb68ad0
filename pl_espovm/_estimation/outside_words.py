"""Many single Pauli words from outside data at once.

The results are those of an :class:`Estimator` for each word, whose set-up costs more than its sums.
"""

import numpy as np

from pl_espovm._circuits.channel import signs_of
from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.runner import Runner
from pl_espovm._estimation.estimator import Answer, Estimator
from pl_espovm._estimation.moments import Moments, variance_noise
from pl_espovm._estimation.sketch import exact_scale, sketch_of
from pl_espovm._kernels import local
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.outside import LocalWords, OutsideScheme
from pl_espovm._schemes.plan import Record

_MOST_PLANE_ENTRIES = 1 << 25


def takes_words(record: Record, noise: MeasurementNoise | None, groups: int) -> bool:
    """Say whether :func:`word_answers` serves. With more data, one word at a time costs no more."""
    settings = record.settings[0]
    small = 3 * settings.num_qubits * settings.num_shots <= _MOST_PLANE_ENTRIES
    plain = noise is None and groups == 1 and len(settings) > 1
    outside = isinstance(record.scheme, OutsideScheme)
    return outside and plain and small and not record.is_complete_set


def word_answers(record: Record, x: IntArray, z: IntArray, values: FloatArray) -> list[Answer]:
    """Estimate each word times its value, and warn of the rarest if it is too rare."""
    (snapshots,), scheme = record.snapshots, record.scheme
    n, count = len(scheme.wires), len(snapshots.settings)
    words = LocalWords.of(x, z, n)
    planes = words.planes(snapshots, signs_of(None, n))
    sketch, offsets = sketch_of(record), snapshots.settings.offsets
    sums, errors = local.word_statistics(
        planes, words.starts, words.rows, offsets, sketch.cells[0], sketch.size
    )
    sums *= values[:, None] ** np.arange(1, 5)
    # What the data cannot show depends only on a word's length, so one of each length is asked.
    _, firsts, lengths = np.unique(np.diff(words.starts), return_index=True, return_inverse=True)
    allowances = []
    for k in firsts:
        word = PauliSum(n, x[k : k + 1], z[k : k + 1], np.ones(1), one_block=False)
        estimator = Estimator(word, scheme, Runner(progress=False))
        if k == firsts[-1]:
            estimator.check(record.settings)
        (score,) = estimator.scores
        unseen = Moments.of_unseen(score.extremes.step, count).variance
        allowances.append(score.shortfall(count, scheme.wires).added + unseen)
    added = np.array(allowances)[lengths] * values**2
    means, second, third, fourth = sums.T
    fields = np.array([means, second + added, third, variance_noise(count, second, fourth)])
    # Each gets an array of its own, so that one estimate does not keep all the others' errors.
    scales = np.sign(values) * exact_scale(errors, second)
    sources = map(sketch.of_sums, map(np.multiply, errors, scales.tolist()))
    return [
        Answer(Moments(*row), (), own) for row, own in zip(fields.T.tolist(), sources, strict=True)
    ]
