"""The loop of :func:`train`, which keeps the budget."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from pl_espovm._core.errors import brief, checked_integer, is_real
from pl_espovm._core.progress import watched
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._pennylane.decorator import decorated
from pl_espovm._pennylane.shifts import least_shots
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.row import COLUMNS
from pl_espovm._workflows.monitor import Monitor
from pl_espovm._workflows.training.corrections import Corrections
from pl_espovm._workflows.training.descent import Descent
from pl_espovm._workflows.training.loss import Loss
from pl_espovm._workflows.training.result import Training
from pl_espovm._workflows.training.rounds import ShiftedRounds
from pl_espovm._workflows.training.steps import Steps

_MOST_JOBS = 128
_FINAL_SHARE = 1 / 8
_AMPLE_SHOTS = 20_000
"""The QNode is tried out with at least so many, so that a small budget is refused by its name."""


def train(
    qnode: Any,
    *,
    shots: int,
    error: float | None = None,
    jobs: int | None = None,
    weights: Any = None,
    monitor: Monitor | None = None,
) -> Callable[..., Training]:
    """Return a function of the QNode's arguments that raises a fidelity or lowers an expval.

    The positional arguments that require grad are trained, or else the floats of the first one.
    A fidelity is fitted on a model, by default the QNode's own circuit, and then corrected on the
    device. Anything else is trained by parameter shifts, and simulated only with ``model=``.

    Args:
        qnode: a QNode that returns :func:`fidelity` and :func:`expval`. Its options hold, and its
            own ``shots`` and ``gradient_shots`` do not.
        shots: all the copies that may be spent. An eighth of them go to the final estimate.
        error: stop once the value is expected to lie this close to the best, and give the final
            estimate about this standard error.
        jobs: the most trips to the device, with the final estimate's. By default there are about
            seven, and up to 128 from a random start with no model.
        weights: a number for each value that the QNode returns. Their weighted sum is lowered.
        monitor: it takes a step at each point, with the QNode's arguments, and its shots count.

    >>> @espovm.with_shadows(seed=1)
    ... @qml.qnode(qml.device("lightning.qubit", wires=2))
    ... def energy(angles):
    ...     qml.RY(angles[0], 0)
    ...     qml.RY(angles[1], 1)
    ...     return espovm.expval(qml.X(0) + qml.Z(1))
    >>> result = espovm.train(energy, shots=20_000)(np.array([0.1, 0.2]))
    >>> f"{result.estimate:.1f}"
    '-2.0 ± 0.0'
    """
    ours, shots = decorated(qnode, "train"), checked_integer("shots", shots)
    if (jobs := _MOST_JOBS if jobs is None else checked_integer("jobs", jobs)) < 2:
        raise ValueError("jobs is 1, but a step and the final estimate take one each. Raise it.")
    if error is not None and not (is_real(error) and 0 < error < math.inf):
        raise ValueError(f"error is {brief(error)}. Use a positive number, or None.")
    if not isinstance(monitor, Monitor | None):
        raise TypeError(f"monitor is {brief(monitor)}. Pass an espovm.Monitor.")

    @unrecorded()
    def trained(*args: Any, **kwargs: Any) -> Training:
        loop = _Loop(Loss(ours, args, kwargs, weights), shots, error, jobs, monitor)
        with ours.device.memory.new_attempt()():
            return loop.run()

    return trained


class _Loop:
    """One training. Making it refuses all that can be known before a shot is spent."""

    def __init__(
        self, loss: Loss, budget: int, error: float | None, jobs: int, monitor: Monitor | None
    ) -> None:
        self._loss, self._budget, self._error, self._jobs = loss, budget, error, jobs
        self._monitor, self._look = monitor, 0 if monitor is None else monitor._shots_of_a_look
        self._spent, self._history = 0, list[dict[str, Any]]()
        share = int(_FINAL_SHARE * budget)
        groups = loss.groups(ample := max(share, _AMPLE_SHOTS))
        self._least = least_shots(groups) * len(groups)
        self._final = max(share, self._least)
        model = loss.memory.options.model
        self._steps: Steps
        if model or (model is None and loss.is_fidelity):
            self._steps = Corrections(loss, ample)
        else:
            self._steps = Descent(ShiftedRounds(loss, ample), loss.points.start, error)
        if self._left < self._steps.least:
            least = self._steps.least + 2 * self._look
            needed = max(least + self._least, math.ceil(least / (1 - _FINAL_SHARE)) + 1)
            raise ValueError(
                f"shots is {budget:,}, too few for one step and a final estimate. Use at least "
                f"{needed:,}, and many times that to converge."
            )

    @property
    def _left(self) -> int:
        """The shots for rounds, if the monitor looks at the next point and at the last."""
        return self._budget - self._spent - self._final - 2 * self._look

    def run(self) -> Training:
        steps, loss = self._steps, self._loss
        for _ in watched(
            self._rounds(), steps.rounds, "training", loss.memory.options.runner.progress
        ):
            pass
        left = self._budget - self._spent - self._look
        shots = min(left, self._final) if self._error or not steps.rounds else left
        estimate = loss.measure(steps.point, shots)
        self._note(steps.point, estimate, shots)
        steps.check(estimate)
        args, history = loss.points.args(steps.point), self._history
        return Training(args, estimate, self._spent, len(history), history, loss.name)

    def _rounds(self) -> Iterator[None]:
        steps = self._steps
        for done in itertools.count(1):
            if not (shots := steps.next_shots(self._left, self._jobs - done)):
                return
            point, found = steps.point, steps.step(shots)
            self._note(point, found.estimate, found.shots)
            yield None
            if self._error:
                self._reserve(found.estimate, self._error)
                if steps.excess <= self._error:
                    return

    def _reserve(self, latest: Estimate, error: float) -> None:
        """Keep the shots that give the final estimate that error, but at most half of all."""
        needed = (latest.num_shots or 0) * (float(latest.stderr) / error) ** 2
        most = min(self._budget // 2, self._budget - self._spent - self._look)
        self._final = int(max(self._least, min(most, needed)))

    def _note(self, point: FloatArray, estimate: Estimate, shots: int) -> None:
        """Count a job, and let the monitor look at its point."""
        if (monitor := self._monitor) is not None:
            before = monitor.shots
            monitor.step(*self._loss.points.args(point), **self._loss.kwargs)
            shots, self._look = (
                shots + monitor.shots - before,
                max(self._look, monitor.shots - before),
            )
        self._spent += shots
        row = {"job": len(self._history) + 1, "shots": self._spent}
        self._history.append(row | dict(zip(COLUMNS, estimate._cells(), strict=True)))
