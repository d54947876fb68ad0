"""A record's answers to many questions at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.runner import Runner
from pl_espovm._estimation.estimator import Answer, Estimator
from pl_espovm._estimation.outside_words import takes_words, word_answers
from pl_espovm._estimation.questions import checked_task
from pl_espovm._inputs.asked import Asked
from pl_espovm._inputs.single_words import single_words
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record


def answers_to(
    asked: Asked,
    record: Record,
    groups: int,
    control_variate: bool | None,
    runner: Runner,
    noise: MeasurementNoise | None,
) -> list[Answer]:
    """Answer each item, once all are known to have an answer. Single words may go together."""
    items, wires = asked.items, record.scheme.wires
    quick, words = single_words(items if takes_words(record, noise, groups) else (), wires)
    rest = sorted(set(range(len(items))).difference(quick))
    estimator: Callable[[Quantity], Estimator] = partial(
        Estimator,
        scheme=record.scheme,
        runner=runner,
        noise=noise,
        groups=groups,
        control_variate=control_variate,
    )
    quantities = Asked(tuple(items[k] for k in rest)).on(wires)
    tasks = [checked_task(quantity, record, estimator) for quantity in quantities]
    found = [task() for task in tasks]
    if quick:
        found += word_answers(record, words.x, words.z, words.values)
    return [found[k] for k in np.argsort(rest + quick).tolist()]
