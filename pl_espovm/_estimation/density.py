"""The shadow as an operator ρ̂, for gradients with respect to what is asked of it.

Every estimate is tr(ρ̂O). ρ̂ is only ever applied, a chunk of settings at a time, so memory does
not grow as shots × 2ⁿ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from pl_espovm._core.runner import Runner, chunk_size
from pl_espovm._estimation.scoring import Scorer
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.stratum import Score
from pl_espovm._states.state import PureState


@dataclass(frozen=True, eq=False)
class ShadowDensity:
    """A record with a weight for each shot of the strata that are needed."""

    record: Record
    scores: Sequence[Score]
    weights: Sequence[FloatArray | None]
    runner: Runner

    def _parts(
        self, task: Callable[[Score], Callable[..., Any]], words: int | None
    ) -> Iterator[Any]:
        """Yield ``task(score)(snapshots, weights)`` for chunks of each stratum."""
        n, tasks = len(self.record.scheme.wires), []
        size = chunk_size(300 + 4 * (n * 2**n if words is None else words))
        for score, whole, weights in zip(
            self.scores, self.record.snapshots, self.weights, strict=True
        ):
            if weights is not None:
                offsets = whole.settings.offsets
                tasks += [
                    partial(task(score), whole[p], weights[offsets[p.start] : offsets[p.stop]])
                    for p in whole.settings.slices(size if score.stratum.varies else len(weights))
                ]
        return self.runner.run(tasks, "gradient")

    def apply(self, vector: ComplexArray) -> ComplexArray:
        return sum(
            self._parts(lambda score: partial(score.stratum.apply, score.channel, vector), None),
            vector / len(vector),
        )

    def fidelity(self, target: PureState) -> float:
        quantity = cast(Quantity, target)
        # The target is part of a sum, so it is read from the strata that the sum was read from.
        scores = [whole.stratum.score(quantity, whole.channel) for whole in self.scores]
        return quantity.trace_mean + sum(
            float(weights @ Scorer(score, part.settings, self.runner)(part.outcomes)[0])
            for score, part, weights in zip(
                scores, self.record.snapshots, self.weights, strict=True
            )
            if weights is not None and score.spread
        )

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        identity = (~x.any(axis=1) & ~z.any(axis=1)).astype(float)
        return sum(
            self._parts(lambda score: partial(score.pauli_expectations, x, z), x.size), identity
        )
