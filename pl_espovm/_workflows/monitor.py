"""Watching a training run, and knowing when to stop."""

import csv
import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import pennylane as qml

from pl_espovm._circuits.noise import Controlled, Mitigate, read_mitigate
from pl_espovm._core.errors import brief, check_choice, checked_confidence, checked_integer, is_real
from pl_espovm._core.runner import Runner
from pl_espovm._core.tensors import no_grad
from pl_espovm._estimation.bounds import lower_bound, upper_bound
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._estimation.questions import check_answerable
from pl_espovm._inputs.asked import Asked, read_asked
from pl_espovm._inputs.observables import Observable, as_observable, is_operator
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._inputs.wires import read_wires
from pl_espovm._io.atomic import replacing
from pl_espovm._io.storage import PathLike
from pl_espovm._pennylane.measurements import ShadowMeasurement
from pl_espovm._pennylane.qnode import ShadowQNode
from pl_espovm._quantities.target import Target
from pl_espovm._results.estimate import Estimate
from pl_espovm._results.shadow import Shadow
from pl_espovm._runs.capabilities import Capabilities
from pl_espovm._runs.group import Group

_COLUMNS = ("step", "name", "value", "stderr", "low", "high", "shots")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class Monitor:
    """Tracks fidelities and energies during training, beside any optimiser and outside its graph.

    Args:
        collect: a decorated QNode that returns :func:`shadow`.
        targets: the states to compare with and the observables to follow, by name. One shadow
            serves them all, so for a Hamiltonian give it ``tailor_to=targets``.
        every: look at the first step, and then at every this many.
        mitigate: the noise of the measurement circuit, to be removed from estimates and bounds.
            With ``True``, ``collect`` must return ``shadow(mitigate=True)``.

    ``str(monitor)`` is the latest estimates on one line, for a progress bar. A Pauli word that
    2,048 trial settings of ``collect`` all miss is refused at once.

    >>> monitor = espovm.Monitor(collect_ghz, {"ghz": espovm.targets.ghz(3)}, every=5)
    >>> for _ in range(10):
    ...     _ = monitor.step()
    >>> [row["step"] for row in monitor.history], monitor.shots, monitor.reached("ghz", 0.9)
    ([0, 5], 8000, True)
    """

    def __init__(
        self,
        collect: Callable[..., Shadow],
        targets: Mapping[str, Any],
        every: int = 1,
        *,
        mitigate: Mitigate = None,
    ) -> None:
        self._noise = read_mitigate(mitigate)
        if not callable(collect):
            raise TypeError(f"collect is {brief(collect)}. Pass a QNode that returns a shadow.")
        if not isinstance(targets, Mapping) or is_operator(targets) or not targets:
            raise TypeError(f"targets is {brief(targets)}. Pass a dict like {{'ground': state}}.")
        with no_grad():
            asked = read_asked(targets)
        self._items: dict[str, Target | Observable] = asked.shaped(asked.items)
        self._targets = {k: item for k, item in self._items.items() if isinstance(item, Target)}
        self._collect, self._every = collect, checked_integer("every", every)
        self._rows: list[dict[str, Any]] = []
        self._latest: tuple[Shadow, dict[str, Estimate]] | None = None
        self._steps = self._looks = self._shots = 0

    @property
    def history(self) -> list[dict[str, Any]]:
        """One row for each look and name, ready for ``pandas.DataFrame``.

        The columns are ``step``, ``name``, ``value``, ``stderr``, the 95% interval ``low`` and
        ``high``, and the ``shots`` spent so far.
        """
        return [dict(row) for row in self._rows]

    @property
    def shots(self) -> int:
        """The shots that the monitor has spent."""
        return self._shots

    @property
    def _shots_of_a_look(self) -> int:
        """What a look will spend, or 0 if ``collect`` is a function that does not say."""
        return getattr(getattr(self._collect, "shots", None), "total_shots", None) or 0

    def step(self, *args: Any, **kwargs: Any) -> dict[str, Estimate] | None:
        """Count one step. If a look is due, return the estimates for ``collect(*args)``."""
        estimates = None if self._steps % self._every else self._look(args, kwargs)
        self._steps += 1
        return estimates

    @no_grad()
    def _look(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Estimate]:
        if not self._looks and isinstance(self._collect, qml.QNode):
            self._check_qnode(self._collect, args, kwargs)
        shadow = self._collect(*args, **kwargs)
        if not isinstance(shadow, Shadow):
            raise TypeError(f"collect gave {brief(shadow)}. Return espovm.shadow() alone from it.")
        self._shots += shadow._record.spent_shots
        self._looks += 1
        estimates = {
            name: (shadow.fidelity if name in self._targets else shadow.expval)(
                item, mitigate=self._noise
            )
            for name, item in self._items.items()
        }
        for name, estimate in estimates.items():
            numbers = float(estimate), float(estimate.stderr), *estimate.interval()
            self._rows.append(
                dict(zip(_COLUMNS, (self._steps, name, *numbers, self._shots), strict=True))
            )
        self._latest = shadow, estimates
        return dict(estimates)

    def _check_qnode(self, qnode: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Find a wrong measurement, or a question on other wires, before the first shot."""
        measurements = qnode.construct(args, kwargs).measurements
        if [isinstance(m, ShadowMeasurement) and m.request.name for m in measurements] != [
            "shadow"
        ]:
            raise TypeError(
                f"collect returns {brief(measurements)}. Return espovm.shadow() alone from it."
            )
        if isinstance(self._noise, Controlled) and measurements[0].request.noise is None:
            raise ValueError(
                "mitigate is True, but the shadow that collect returns has no controls and no "
                "calibration. Return espovm.shadow(mitigate=True) from it."
            )
        if wires := measurements[0].wires or qnode.device.wires:
            for item in self._items.values():
                if isinstance(item, Target):
                    as_target(item, len(wires))
                else:
                    as_observable(item, read_wires(wires) or ())
            if self._noise is not None:
                self._noise._rates(read_wires(wires) or ())
            if isinstance(qnode, ShadowQNode) and (request := measurements[0].request).tailor_to:
                options = qnode.device.memory.options
                self._check_tailoring(
                    Group.of(options, Capabilities(), read_wires(wires) or (), {0: request})
                )

    def _check_tailoring(self, group: Group) -> None:
        """Refuse what the shadow will be blind to. A Pauli sum's groups depend on the run."""
        if not group.has_sum:
            for quantity in Asked(tuple(self._items.values())).on(group.wires):
                check_answerable(quantity, group.scheme)

    def lower_bound(self, name: str, confidence: float = 0.95) -> float:
        """Return a fidelity that the state of the latest look is known to exceed.

        With probability ``confidence``, a target's bounds are right at every look of the run. They
        assume nothing about the state, but that copies are independent, and measured without noise
        or with that of ``mitigate``. A shadow that is tailored to the target gives the sharpest.
        """
        check_choice("name", name, self._items)
        if name not in self._targets:
            raise ValueError(
                f"{brief(name)} is an observable, and only a fidelity has a lower bound. Name a "
                "target, or ask reached() whether it lies below a threshold."
            )
        return max(0.0, self._bound(lower_bound, name, confidence, before_a_look=0.0))

    def reached(self, name: str, threshold: float, confidence: float = 0.95) -> bool:
        """Say whether the state of the latest look is known to have passed ``threshold``.

        A fidelity must lie above it, and an observable, such as an energy, below it. However often
        it is asked, the chance that it ever says so wrongly is at most ``1 - confidence`` for each
        name. It assumes what :meth:`lower_bound` does.
        """
        check_choice("name", name, self._items)
        if name not in self._targets:
            if not is_real(threshold) or not math.isfinite(threshold):
                raise ValueError(f"threshold is {brief(threshold)}. Use a finite number.")
            return bool(self._bound(upper_bound, name, confidence, math.inf) < threshold)
        if not is_real(threshold) or not 0 <= threshold < 1:
            raise ValueError(f"threshold is {brief(threshold)}. Use a fidelity from 0 to below 1.")
        return self.lower_bound(name, confidence) > threshold

    @no_grad()
    def _bound(
        self, bound: Callable[..., float], name: str, confidence: float, before_a_look: float
    ) -> float:
        """Return a bound from the latest look, with that look's share of the chance to fail."""
        failure = 1 - checked_confidence(confidence)
        if self._latest is None:
            return before_a_look
        # The shares of all looks add up to 1, and fall slowly enough for long runs.
        share = self._looks**-0.5 - (self._looks + 1) ** -0.5
        shadow, item = self._latest[0], self._items[name]
        record, runner = shadow._record, Runner(progress=False)
        quantity = item if isinstance(item, Target) else as_observable(item, record.scheme.wires)
        noise = shadow._noise(self._noise)
        estimator = Estimator(quantity, record.scheme, runner, noise, control_variate=False)
        return bound(estimator, record, failure * share)

    def __str__(self) -> str:
        """The latest estimates on one line, for a progress bar."""
        latest = self._latest[1] if self._latest else {}
        return ", ".join([*(f"{name} {e}" for name, e in latest.items()), f"{self._shots:,} shots"])

    def to_csv(self, path: PathLike) -> None:
        """Write the history atomically.

        A name that a spreadsheet would run as a formula gets a leading '.
        """
        text = io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS)
        writer.writeheader()
        for row in self._rows:
            name = str(row["name"])
            guard = "'" if name.lstrip(" ").startswith(_FORMULA_STARTS) else ""
            writer.writerow(row | {"name": guard + name})
        with replacing(path) as file:
            file.write(text.getvalue().encode())

    def plot(self, ax: Any = None) -> Any:
        """Draw each estimate with its 95% band on Matplotlib axes, and return the axes.

        Beside fidelities, observables get a scale of their own, on the right.
        """
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        others = [name for name in self._items if name not in self._targets]
        right, lines = ax.twinx() if others and self._targets else ax, []
        for k, name in enumerate(self._items):
            rows = [row for row in self._rows if row["name"] == name]
            steps, values, low, high = (
                [r[key] for r in rows] for key in ("step", "value", "low", "high")
            )
            own = right if name in others else ax
            # Twin axes would each start with the first colour.
            lines += own.plot(steps, values, marker=".", color=None if right is ax else f"C{k}")
            own.fill_between(steps, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
        # Set afterwards, a name is neither read as mathematics nor hidden for a leading underscore.
        legend = right.legend(lines, ["name"] * len(lines), loc="best" if right is ax else "right")
        for text, name in zip(legend.get_texts(), self._items, strict=True):
            text.set(text=str(name), parse_math=False, usetex=False)
        ax.set(xlabel="step", ylabel="fidelity")
        if others:
            label = str(others[0]) if len(others) == 1 else "expectation value"
            right.set_ylabel(label, parse_math=False, usetex=False)
        ax.xaxis.get_major_locator().set_params(integer=True)
        return ax
