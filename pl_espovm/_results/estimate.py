"""A value with its error bar, and an array of them."""

import copy
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray

from pl_espovm._core.display import MOST_ROWS, html_table
from pl_espovm._core.errors import brief, check_size, checked_confidence, is_real, warn
from pl_espovm._core.provenance import Provenance, joined
from pl_espovm._core.tensors import (
    Cotangent,
    Tensor,
    complex_copy,
    is_trainable,
    to_tensor,
    with_gradient,
)
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.propagation import SLOPES, Terms, curvature_of, propagated, terms_of
from pl_espovm._estimation.sources import Sources, covariance_matrix
from pl_espovm._inputs.arrays import to_numpy
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._results.arithmetic import Arithmetic
from pl_espovm._results.lost_gradient import warn_of_lost_gradient
from pl_espovm._results.pooling import provenance_of
from pl_espovm._results.row import HEAD, Row, digits_of

_MOST_ENTRIES = 8192
_NOT_KEPT = False
"""In place of the unmitigated estimate. With ``None`` there, the estimate is its own."""


class Estimate(Arithmetic, Row):
    """A value with its standard error. It prints rounded to two digits of that error.

    The value is never clipped, so a fidelity may lie outside [0, 1]: clipping would bias it.

    Arithmetic with numbers or other estimates gives an estimate, with the covariance of any that
    share data. Comparisons go by the value. In ``pandas.DataFrame``, a list of estimates has the
    columns ``value``, ``stderr``, and the 95% interval's ``low`` and ``high``.

    NumPy's ``square``, ``sqrt``, ``reciprocal``, ``hypot``, ``exp``, ``tanh``, logarithms, ``sin``,
    ``cos`` and inverse trigonometric functions work too, and ``value`` keeps its gradient. A
    function of one estimate maps its interval, and that of several holds on its own. An estimate
    with a shape can be indexed, and ``np.sum``, ``np.mean`` and ``np.dot`` combine its entries.

    >>> estimate = ghz_shadow.fidelity(espovm.targets.ghz(3))
    >>> low, high = (1 - estimate).interval(0.999)
    >>> low < 0 < high
    True
    """

    _loses_gradient = False
    _plain: Any = None
    _runs: tuple[Provenance, ...] = ()

    def __init__(
        self,
        moments: Moments,
        cotangents: Sequence[Cotangent] = (),
        sources: Sources | None = None,
        family: int = 1,
        num_shots: int | None = None,
    ) -> None:
        """Only an exact value needs no ``sources``. The intervals of a ``family`` hold together."""
        self._moments, self._cotangents, self._family = moments, cotangents, family
        self._measured, self._num_shots = sources, num_shots

    @cached_property
    def _sources(self) -> Sources:
        """Where all of its variance comes from. Most estimates are never asked."""
        given, variance = self._measured, self._moments.variance
        return (given or Sources()).completed(variance) if variance else Sources()

    @property
    def value(self) -> Any:
        """The estimate as a tensor, with the gradient of a target or of coefficients.

        While autograd or JAX differentiates those, it is an array of that library.
        """
        if self._loses_gradient:
            warn_of_lost_gradient()
        return with_gradient(self._moments.mean, self._cotangents)

    @property
    def stderr(self) -> Tensor:
        """The standard error, or NaN if the data has fewer than two settings."""
        return to_tensor(math.sqrt(self._moments.variance))

    @property
    def covariance(self) -> Tensor:
        """The covariance of each pair of an array's entries. For one value it is ``stderr**2``.

        The allowances for rare scores stand on the diagonal alone. A covariance that is not known,
        as between the entries of a gradient, is NaN.

        >>> purities = ghz_shadow.purity(wires=[0]) * np.array([1, -2])
        >>> purities.covariance.sign().tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
        """
        return to_tensor(float(self._moments.variance))

    @property
    def unmitigated(self) -> Any:
        """The estimate from the same snapshots with no noise undone. It is not for training."""
        if self._plain is _NOT_KEPT:
            raise ValueError(
                "a gradient keeps no unmitigated value. Return the measurement both with and "
                "without mitigate=, which costs no more shots."
            )
        return self if self._plain is None else self._plain

    @property
    def num_shots(self) -> int | None:
        """The shots behind it that passed any post-selection. ``None`` if exact, or a gradient."""
        return self._num_shots

    @property
    def provenance(self) -> dict[str, Any]:
        """Where all the data behind it came from, as :attr:`Shadow.provenance` tells it."""
        return provenance_of(self._runs)

    def _from(self, runs: tuple[Provenance, ...]) -> "Estimate":
        self._runs = runs
        return self

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return an interval that holds the true value with probability ``confidence``.

        It is wider than ``value ± 1.96·stderr`` where settings are few or scores are skewed. The
        intervals of estimates from one call hold all at once. With no error bar it is unbounded.
        """
        return self._moments.interval(1 - (1 - checked_confidence(confidence)) / self._family)

    def _cells(self) -> tuple[float, ...]:
        return float(self), float(self.stderr), *self.interval()

    def _outliving_trace(self) -> "Estimate":
        """Return it without the gradients of autograd or JAX, which end when their trace does."""
        lasting = all(isinstance(source, Tensor) for source, _ in self._cotangents)
        return self if lasting else copy.deepcopy(self)

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        if not all(map(_is_operand, operands)):
            return NotImplemented
        if any(getattr(operand, "shape", ()) for operand in operands):
            return _entry_by_entry(operation, *operands)
        estimates = list(map(_as_estimate, operands))
        if operation is np.multiply and operands[0] is operands[1]:
            return self**2
        if operation in SLOPES:
            return _result(operation, estimates)
        return operation(*map(float, estimates))

    def __float__(self) -> float:
        return float(self._moments.mean)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __format__(self, spec: str) -> str:
        value, stderr = float(self), float(self.stderr)
        spec = spec or digits_of(stderr)
        return f"{value:{spec}} ± {stderr:{spec}}"

    def __repr__(self) -> str:
        return format(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Estimate,
            (self._moments, (), self._sources, self._family, self._num_shots),
            {"_plain": self._plain, "_runs": self._runs},
        )

    def __copy__(self) -> "Estimate":
        return self * 1


@Estimate.register
class EstimateArray(Arithmetic):
    """An :class:`Estimate` whose ``value`` and ``stderr`` have a shape. It can be indexed."""

    def __init__(self, entries: NDArray[Any]) -> None:
        self._entries, self.shape = entries, entries.shape

    @property
    def value(self) -> Any:
        parts = [entry.value for entry in self._entries.flat]
        return qml.math.reshape(qml.math.stack(parts), self.shape)

    @property
    def stderr(self) -> Tensor:
        return to_tensor(
            np.reshape([float(entry.stderr) for entry in self._entries.flat], self.shape)
        )

    @property
    def covariance(self) -> Tensor:
        check_size(
            "the covariance", math.prod(self.shape), _MOST_ENTRIES, "entries", "Take a slice."
        )
        matrix = covariance_matrix([entry._sources for entry in self._entries.flat])
        np.fill_diagonal(matrix, [entry._moments.variance for entry in self._entries.flat])
        return to_tensor(matrix.reshape(2 * self.shape))

    @property
    def num_shots(self) -> int | None:
        shots = {k: n for entry in self._entries.flat for k, n in entry._sources.shots.items()}
        return sum(shots.values()) or None

    @property
    def unmitigated(self) -> "EstimateArray":
        return _array_of([entry.unmitigated for entry in self._entries.flat], self.shape)

    @property
    def provenance(self) -> dict[str, Any]:
        return provenance_of(joined(entry._runs for entry in self._entries.flat))

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and the upper ends. Each entry's interval holds on its own."""
        ends = np.array([entry.interval(confidence) for entry in self._entries.flat])
        low, high = ends.T.reshape(2, *self.shape)
        return to_tensor(low), to_tensor(high)

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        known = all(map(_is_operand, operands))
        return _entry_by_entry(operation, *operands) if known else NotImplemented

    def _outliving_trace(self) -> "EstimateArray":
        return _array_of([entry._outliving_trace() for entry in self._entries.flat], self.shape)

    def __array_wrap__(self, array: NDArray[Any], *_: Any) -> Any:
        """Make an estimate of what a function of NumPy's found entry by entry."""
        estimates = array.size and all(isinstance(entry, Estimate) for entry in array.flat)
        return EstimateArray(array)[()] if estimates else array[()]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        found = self._entries[index]
        return EstimateArray(found) if isinstance(found, np.ndarray) else found

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        formatter: Any = {"all": lambda entry: format(entry, spec)}
        return np.array2string(self._entries, separator=", ", formatter=formatter)

    def _repr_html_(self) -> str:
        first = islice(np.ndindex(self.shape), MOST_ROWS)
        rows = [[list(index), *self[index]._shown()] for index in first]
        return html_table("", rows, ["index", *HEAD], math.prod(self.shape))

    def __repr__(self) -> str:
        return format(self)


class _Measured(EstimateArray):
    """A gradient. It may be large, so its entries are made only when they are needed."""

    num_shots = None

    def __init__(self, fields: FloatArray, sources: Sources) -> None:
        self._fields, self._sources, self.shape = fields, sources, fields.shape[1:]

    @property
    def value(self) -> Tensor:
        return to_tensor(self._fields[0].copy())

    @property
    def stderr(self) -> Tensor:
        return to_tensor(np.sqrt(self._fields[1]))

    @property
    def provenance(self) -> dict[str, Any]:
        return provenance_of(self._sources.runs)

    @cached_property
    def _entries(self) -> NDArray[Any]:  # type: ignore[override]
        rows = self._fields.reshape(4, -1).T
        return _array_of([estimates_of(row, self._sources) for row in rows], self.shape)._entries


def estimates_of(fields: FloatArray, sources: Sources) -> Any:
    """Return the estimate whose :class:`Moments` have these four fields, each of any one shape."""
    if fields.ndim > 1:
        return _Measured(fields, sources)
    estimate = Estimate(Moments(*fields.tolist()), sources=sources)
    estimate._plain = _NOT_KEPT
    return estimate._from(sources.runs)


def _array_of(entries: Sequence[Estimate], shape: tuple[int, ...]) -> EstimateArray:
    return EstimateArray(np.fromiter(entries, object, len(entries)).reshape(shape))


def stacked(estimates: Sequence[Estimate]) -> Any:
    """Return the scalar estimates of one call as an array.

    Where the call ran one plan several times, the shots of those runs are taken to be independent.
    """
    call, entries = uuid.uuid4().int, []
    for each in estimates:
        entry = Estimate(each._moments, each._cotangents, None, each._family, each.num_shots)
        entry._sources, entry._loses_gradient = each._sources.in_call(call), each._loses_gradient
        entry._plain, entry._runs = each._plain, each._runs
        entries.append(entry)
    return _array_of(entries, (len(entries),))


def _keeps_plain(result: Estimate, operands: Sequence[Estimate]) -> bool:
    """Say whether a function of estimates has an unmitigated value to work out."""
    if any(each._plain is _NOT_KEPT for each in operands):
        result._plain = _NOT_KEPT
        return False
    return any(each._plain is not None for each in operands)


def _is_operand(value: Any) -> bool:
    return isinstance(value, Arithmetic | int) or is_real(value) or hasattr(value, "dtype")


def _as_estimate(operand: Any) -> Estimate:
    """Return a number as an estimate with no error, which keeps its gradient."""
    if isinstance(operand, Estimate):
        return operand
    number = np.float64(operand) if is_real(operand) else to_numpy(operand)
    if np.iscomplexobj(number):
        raise TypeError(f"an estimate is real, and {brief(operand)} is not. Use its .value.")
    followed = [Cotangent(complex_copy(operand), np.ones(()))] if is_trainable(operand) else []
    return Estimate(Moments(float(number)), followed)


def _entry_by_entry(operation: Callable[..., Any], *operands: Any) -> Any:
    def entries(operand: Any) -> Any:
        if isinstance(operand, EstimateArray):
            return operand._entries
        shape = tuple(getattr(operand, "shape", ()))
        array = operand if is_trainable(operand) or not shape else np.asarray(operand)
        found = (_as_estimate(array[k] if shape else array) for k in np.ndindex(shape))
        return np.fromiter(found, object).reshape(shape)

    each = np.frompyfunc(lambda *items: items[0]._apply(operation, *items), len(operands), 1)
    results: Any = each(*map(entries, operands))
    return EstimateArray(results) if operation in SLOPES else results.astype(bool)


@np.errstate(all="ignore")
def _result(operation: Callable[..., Any], operands: list[Estimate]) -> Estimate:
    """Return an operation's result, with its gradient and its error to the first order."""
    values = [np.float64(operand._moments.mean) for operand in operands]
    mean, slopes = float(operation(*values)), SLOPES[operation](*values)
    if math.isnan(mean) and np.isfinite(values).all():
        warn(
            f"{operation.__name__}({', '.join(f'{value:.3g}' for value in values)}) has no real "
            "value, so the result is NaN. Estimates are not clipped, and noise can take one out "
            "of its range. Use more shots, or map the ends of its interval().",
            RuntimeWarning,
        )
    moments = [operand._moments for operand in operands]
    pairs = list(zip(slopes, operands, strict=True))
    result = _derived(mean, terms_of(operation, moments), pairs, curvature_of(operation, moments))
    if _keeps_plain(result, operands):
        result._plain = _result(operation, [operand.unmitigated for operand in operands])
    return result


def _derived(
    mean: float, terms: Terms, pairs: Sequence[tuple[float, Estimate]], curvature: float = 0.0
) -> Estimate:
    """Return a function of estimates, given its slope in each and the terms of its error."""
    operands = [each for _, each in pairs]
    noisy = [(w, each._moments, each._sources) for w, each in pairs if each._moments.variance]
    moments, sources, shared = propagated(mean, terms, noisy, curvature)
    cotangents = [
        Cotangent(source, slope * slopes)
        for slope, each in pairs
        for source, slopes in each._cotangents
    ]
    # A combination of answers from the same data is one new question, whose shots count once.
    family = 1 if shared else max((each._family for each in operands), default=1)
    shots = list(sources.shots.values()) if shared else [each.num_shots or 0 for each in operands]
    result = Estimate(moments, cotangents, None, family, sum(shots) or None)
    result._sources = sources
    result._loses_gradient = any(each._loses_gradient for each in operands)
    return result._from(joined(each._runs for each in operands))
