"""What a plan predicts of its results: their errors, and whether other settings would do better."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pl_espovm import targets
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._runs.design import Draw
from pl_espovm._schemes.choose import tailoring_advice
from pl_espovm._schemes.prediction import noisy_spread
from pl_espovm._schemes.scheme import Scheme


def predicted_errors(draws: Sequence[Draw]) -> dict[str, tuple[float, float]]:
    """Return a range for the standard error of all that the draws will answer, by name."""
    numbered = len({place for draw in draws for place in draw.group.requests}) > 1
    return {
        name: _error_range(estimator, draw)
        for draw in draws
        for name, estimator in _estimators(draw, numbered).items()
    }


def _estimators(draw: Draw, numbered: bool) -> dict[str, Estimator]:
    """Name what a draw will answer, now or from its shadow."""
    named, group, runner = {}, draw.group, draw.group.options.runner
    for place, request in group.requests.items():
        suffix = f" {place}" * numbered
        if place in draw.estimators:
            named[request.name + suffix] = draw.estimators[place]
        elif asked := request.tailor_to:
            names = asked.names or range(len(asked.items))
            for name, quantity in zip(names, group.tailored_to[place], strict=True):
                label = f"tailor_to{'' if asked.single else [name]}{suffix}"
                named[label] = Estimator(quantity, draw.scheme, runner)
        else:  # A later fidelity is hardest for a spread-out target, such as |+…+⟩.
            plus = targets.graph([], range(len(group.wires)))
            named[f"a later fidelity{suffix}"] = Estimator(plus, draw.scheme, runner)
    return named


def _error_range(estimator: Estimator, draw: Draw) -> tuple[float, float]:
    """Return the error if every shot is independent, and if a setting's shots count as one."""
    least = math.sqrt(draw.scheme.variance(estimator.quantity, estimator.rates) / draw.shots)
    most = math.hypot(
        *(
            noisy_spread(score)
            / math.sqrt((size.num_settings if score.stratum.varies else size.num_shots) or 1)
            for score, size in zip(estimator.scores, draw.sizes, strict=True)
        )
    )
    return least, max(least, most)


def with_advice(draw: Draw) -> Scheme:
    """Return the draw's scheme, with a remark if tailored settings would do far better."""
    advice = (tailoring_advice(e.scheme, e.quantity, e.rates) for e in draw.estimators.values())
    return replace(draw.scheme, reason=draw.scheme.reason or next(filter(None, advice), ""))
