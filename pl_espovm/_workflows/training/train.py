"""The loop of :func:`train`, which keeps the budget."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from pl_espovm._core.errors import brief, checked_integer, is_real, warn
from pl_espovm._core.progress import watched
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._pennylane.decorator import decorated
from pl_espovm._pennylane.shifts import least_shots
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.row import COLUMNS
from pl_espovm._workflows.monitor import Monitor
from pl_espovm._workflows.training.corrections import Corrections
from pl_espovm._workflows.training.descent import Descent
from pl_espovm._workflows.training.loss import AMPLE_SHOTS, Loss
from pl_espovm._workflows.training.result import Training
from pl_espovm._workflows.training.rounds import Round, ShiftedRounds
from pl_espovm._workflows.training.steps import Steps

_MOST_JOBS = 128
_FINAL_SHARE = 1 / 8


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
        shots: all the copies that may be spent. An eighth of them go to the final estimate. As in
            any call, a chip may run up to 1% more to even out its circuits.
        error: stop once the value is expected to lie this close to the best nearby, and give the
            final estimate about this standard error. It warns if it does not get so far.
        jobs: the most trips to the device, with the final estimate's. By default a model takes
            six. With none it takes eight, and up to 128 while the loss clearly falls.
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
        try:
            loop = _Loop(Loss(ours, args, kwargs, weights), shots, error, jobs, monitor)
        except TypeError as failure:
            if "ArrayBox" not in str(failure):
                raise
            raise TypeError(
                "train differentiates the gates' angles by the arguments, and plain NumPy or "
                "float() hides that. Compute the angles with qml.math or pennylane.numpy."
            ) from failure
        with ours.device.memory.new_attempt()():
            return loop.run()

    return trained


class _Loop:
    """One training. Making it refuses all that can be known before a shot is spent."""

    def __init__(
        self, loss: Loss, budget: int, error: float | None, jobs: int, monitor: Monitor | None
    ) -> None:
        self._loss, self._budget, self._error, self._jobs = loss, budget, error, jobs
        self._spent, self._history = 0, list[dict[str, Any]]()
        self._monitor = monitor
        self._look = 0 if monitor is None else monitor._shots_of_a_look
        """The most that a step of the monitor is known to spend."""
        share = int(_FINAL_SHARE * budget)
        groups = loss.groups(ample := loss.rounded(max(share, AMPLE_SHOTS)))
        self._least_final = least_shots(groups) * len(groups)
        self._final = max(share, self._least_final)
        """The shots that are kept for the final estimate."""
        self._tolerance = error and error / loss.unit
        model = loss.memory.options.model
        self._steps: Steps
        if model or (model is None and loss.is_fidelity):
            self._steps = Corrections(loss, ample)
        else:
            self._steps = Descent(ShiftedRounds(loss, ample), loss.points.start, self._tolerance)
        self._check_budget()

    def _check_budget(self) -> None:
        least = self._steps.least + 2 * self._look
        if self._budget - self._final < least:
            needed = max(least + self._least_final, math.ceil(least / (1 - _FINAL_SHARE)) + 1)
            looks = f", with the monitor's {self._look:,} for each" * bool(self._look)
            raise ValueError(
                f"shots is {self._budget:,}, too few for one step and a final estimate{looks}. Use "
                f"at least {needed:,}, and many times that to converge."
            )

    def run(self) -> Training:
        """At each point the monitor looks first, so that a faulty one wastes no job."""
        steps, loss = self._steps, self._loss
        self._let_monitor_look()
        self._check_budget()  # What a plain function spends is known only now.
        progress = loss.memory.options.runner.progress
        for _ in watched(self._rounds(), steps.rounds, "training", progress):
            pass
        left = max(self._budget - self._spent, self._least_final)
        shots = min(left, self._final) if self._error or not steps.rounds else left
        estimate, shots = loss.measure(steps.point, shots)
        self._note(estimate, shots)
        steps.check(estimate)
        if self._error and not self._is_settled:
            warn(
                f"the training ended before its value was known to lie within {self._error:g} of "
                "the best. Give it more shots or jobs, or a larger error.",
                UserWarning,
            )
        args, history = loss.points.args(steps.point), self._history
        return Training(args, estimate, self._spent, len(history), history, loss.name)

    @property
    def _is_settled(self) -> bool:
        return self._tolerance is not None and self._steps.excess <= self._tolerance

    def _rounds(self) -> Iterator[None]:
        steps = self._steps
        while not (self._history and self._is_settled):
            left = self._budget - self._spent - self._final - self._look
            if not (shots := steps.next_shots(left, self._jobs - len(self._history) - 1)):
                return
            measured_at, found = steps.point, steps.step(shots)
            steps.point = self._loss.towards(steps.point, measured_at)
            self._note(found.estimate, found.shots)
            self._let_monitor_look()
            if self._error:
                self._reserve(found, self._error)
            yield None

    def _reserve(self, latest: Round, error: float) -> None:
        """Keep the shots that give the final estimate that error, but at most half of all."""
        ratio = float(latest.estimate.stderr) / error
        # With fewer shots, the allowances for rare outcomes grow as 1/shots, and not as its root.
        needed = latest.estimate_shots * max(ratio**2, ratio)
        most = min(self._budget // 2, self._budget - self._spent)
        self._final = int(max(self._least_final, min(most, needed)))

    def _let_monitor_look(self) -> None:
        if (monitor := self._monitor) is not None:
            before = monitor.shots
            monitor.step(*self._loss.points.args(self._steps.point), **self._loss.kwargs)
            self._spent += monitor.shots - before
            self._look = max(self._look, monitor.shots - before)

    def _note(self, estimate: Estimate, shots: int) -> None:
        """Count a job, and add its row to the history."""
        self._spent += shots
        row = {"job": len(self._history) + 1, "shots": self._spent}
        self._history.append(row | dict(zip(COLUMNS, estimate._cells(), strict=True)))
