"""Scoring many snapshots, a chunk at a time."""

from functools import partial

import numpy as np

from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.inverse import Table
from pl_espovm._schemes.stratum import Score

_MOST_KEPT_TABLES = 64
"""A table takes a few milliseconds to make, and so holds at most a few megabytes."""
_MOST_KEPT_SCORES = 1 << 24


class Scorer:
    """Scores outcomes of fixed settings. With ``reuse`` it keeps its tables for later ones."""

    def __init__(
        self,
        score: Score,
        settings: Settings,
        runner: Runner,
        control: bool = False,
        reuse: bool = False,
    ) -> None:
        self.settings, self._runner = settings, runner
        self._score, self._control = score, control
        self._parts = settings.slices(score.chunk_size(settings.repeats or 1, control))
        few = len(self._parts) <= _MOST_KEPT_TABLES
        small = len(self._parts) < len(settings) or 2**settings.num_qubits <= _MOST_KEPT_SCORES / 64
        keep = reuse and few and small and runner.executor is None
        self._kept: list[list[Table] | None] = [[] if keep else None for _ in self._parts]

    def __call__(self, outcomes: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the score of each shot, and the target's own score in each setting or zeros."""
        offsets = self.settings.offsets
        shots = [slice(offsets[part.start], offsets[part.stop]) for part in self._parts]
        tasks = [
            partial(_score, self._score, self._control, self.settings[part], outcomes[span], kept)
            for part, span, kept in zip(self._parts, shots, self._kept, strict=True)
        ]
        scores, own = np.empty(len(outcomes)), np.zeros(len(self.settings))
        results = self._runner.run(tasks, "scoring")
        for (values, own_values), part, span in zip(results, self._parts, shots, strict=True):
            scores[span] = values
            if own_values is not None:
                own[part] = own_values
        return scores, own


def _score(
    score: Score,
    control: bool,
    settings: Settings,
    outcomes: IntArray,
    kept: list[Table] | None,
) -> tuple[FloatArray, FloatArray | None]:
    table = kept[0] if kept else score.table(settings, control)
    if kept is not None:
        kept[:] = [table]
    return table.scores(outcomes), table.own_scores if control else None


def setting_means(settings: Settings, scores: FloatArray) -> FloatArray:
    """Average the scores within each setting. Shots are dependent, but these means are not."""
    if len(scores) == len(settings):
        return scores
    return np.add.reduceat(scores, settings.offsets[:-1]) / settings.shots
