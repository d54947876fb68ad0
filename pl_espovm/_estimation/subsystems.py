"""The purity and the entropy of a subsystem, and its overlap with another state."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import MAX_MATRIX_QUBITS, brief, check_size, warn
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation import pairs
from pl_espovm._estimation.estimator import Answer
from pl_espovm._estimation.links import is_sorted, link
from pl_espovm._estimation.marginals import Marginal, Replicates, marginals
from pl_espovm._estimation.matrices import matrix_of, table_of, table_of_quantity
from pl_espovm._estimation.moments import Moments, group_edges, median_of_means
from pl_espovm._estimation.nonlinear import Logarithm, Smaller, ratio
from pl_espovm._estimation.pairs import Expansion, Linked
from pl_espovm._estimation.sketch import sketch_of
from pl_espovm._estimation.sources import Sources, calibration_errors
from pl_espovm._estimation.squared_state import SquaredState
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.ensemble import Ensemble, EnsembleScheme
from pl_espovm._schemes.outside import Outside
from pl_espovm._schemes.plan import Record

MOST_PAIRED_QUBITS = 20
"""Pairs of shots need a setting's 2ᵏ frequencies, where pairs of settings need all 4ᵏ words."""
MOST_PURIFIED_QUBITS = 10
_USELESS_ERROR = 0.25
_WASTEFUL = 100
"""How many times rarer than in Pauli bases the words may be, before that alone is warned of."""
_ERROR_GROUPS = 32


@dataclass(frozen=True, eq=False)
class Subsystem:
    """Some wires of a record that holds the whole state, and the noise to undo."""

    record: Record
    wires: tuple[Hashable, ...]
    noise: MeasurementNoise | None
    rates: Rates | None
    complete: bool
    """Whether it is taken as a complete set of bases, and not as random settings."""
    replicates: Replicates | None = None
    """The part of a complete set of bases that it is confined to, if it is one of its groups."""

    @classmethod
    def of(
        cls, record: Record, wires: Sequence[Hashable] | None, noise: MeasurementNoise | None
    ) -> "Subsystem":
        """Return ``wires`` of the record, or all, and refuse a scheme that misses some words."""
        scheme = record.scheme
        if not isinstance(scheme, EnsembleScheme):
            raise ValueError(
                f"a {scheme.name} shadow measures only what it was tailored to, and so gives no "
                "purity, purified value, entropy, overlap or density matrix. Collect one without "
                "tailor_to."
            )
        if scheme.ensemble.real:
            raise ValueError(
                "a real shadow holds only the real part of the state, and so gives no purity, "
                "purified value, entropy, overlap or density matrix. Collect with "
                "ensemble='complex'."
            )
        if missing := [wire for wire in wires or () if wire not in scheme.wires]:
            raise ValueError(
                f"the wires {brief(missing)} are not among the shadow's {brief(list(scheme.wires))}"
                ". Pass wires= that were measured."
            )
        rates = None if noise is None else noise._rates(scheme.wires)
        if noise is not None:
            noise._check_placements(scheme.wires, record.placements)
        return cls(record, tuple(wires or scheme.wires), noise, rates, record.is_complete_set)

    @property
    def ensemble(self) -> Ensemble:
        return self.record.scheme.strata[0]  # type: ignore[return-value]

    @cached_property
    def places(self) -> IntArray:
        return np.array([self.record.scheme.wires.index(wire) for wire in self.wires])

    @cached_property
    def parts(self) -> list[Marginal]:
        """Its random settings, and then any shots of the computational basis."""
        if self.replicates is not None:
            return [self.replicates]
        return marginals(self.record, self.places, self.rates, self.complete)

    @cached_property
    def squared(self) -> SquaredState:
        return SquaredState(self.parts)

    def check(self, what: str, least: int, most_wires: int = MOST_PAIRED_QUBITS) -> None:
        """Refuse too many wires, and data with under ``least`` independent values in a stratum."""
        most_wires = min(most_wires, MAX_MATRIX_QUBITS) if self.complete else most_wires
        check_size(f"the {what}", len(self.wires), most_wires, "qubits", "Pass fewer wires=.")
        if self.complete and len(self.parts[0]) < least:
            raise ValueError(
                f"the {what} needs {least} or more complete sets of bases, and the shots are dealt "
                f"to {len(self.parts[0])}. Use fewer groups."
            )
        random, *rest = self.record.settings
        shots = rest[0].num_shots if rest else np.inf if self.ensemble.chances.all() else 0
        if self.complete:
            return
        if len(random) < least and not rest:
            raise ValueError(
                f"the {what} needs {least} or more settings, and there are {len(random)}. Collect "
                "more, or use fewer groups."
            )
        if min(len(random), shots) < least:
            raise ValueError(
                f"the {what} needs {least} or more of both random settings and computational-basis "
                f"shots, and there are {len(random)} and {shots}. Collect more, or lower groups."
            )

    def unmitigated(self) -> "Subsystem":
        """Return it with no noise to undo."""
        return replace(self, noise=None, rates=None)

    def moved(self) -> list["Subsystem"]:
        """Return it with a fitted noise model moved by a standard error in each direction."""
        deviations = self.noise._deviations(self.record.scheme.wires) if self.noise else ()
        return [replace(self, rates=rates) for rates in deviations]

    def groups(self, count: int) -> list["Subsystem"]:
        """Cut the data into ``count`` equal parts."""
        if isinstance(whole := self.parts[0], Replicates):
            return [replace(self, replicates=part) for part in whole.groups(count)]

        def cut(part: Snapshots, varies: bool) -> list[Snapshots]:
            if varies:
                return [part[a:b] for a, b in pairwise(group_edges(len(part.settings), count))]
            return [
                Snapshots(part.settings.take(slice(1), np.array([0, b - a])), part.outcomes[a:b])
                for a, b in pairwise(group_edges(len(part.outcomes), count))
            ]

        strata = zip(self.record.snapshots, self.record.scheme.strata, strict=True)
        runs = zip(*(cut(part, stratum.varies) for part, stratum in strata), strict=True)
        return [replace(self, record=replace(self.record, snapshots=run)) for run in runs]

    def warning(self, what: str, useless: bool) -> str | None:
        """Word the warning for wires that lie in large blocks, or for a ``useless`` error bar."""
        ensemble, random, k = self.ensemble, self.parts[0], len(self.wires)
        waste, rare = random.rarity / 3**k, random.draws < pairs.ENOUGH_HITS * random.rarity
        if random.cuts_blocks and (waste > _WASTEFUL or (waste > 1 and (rare or useless))):
            return (
                f"in blocks of {ensemble.block_size}, a setting reads a given word of these {k} "
                f"wires with a chance of {1 / random.rarity:.2g}, so {len(random):,} settings say "
                f"little of their {what}. Collect with block_size=1, or with shadow(wires=...)."
            )
        if useless:
            return (
                f"{len(self.record.settings[0]):,} settings of {random.num_shots:,} shots in all "
                f"are too few for the {what} of {k} wires. Collect more, or pass fewer wires=."
            )
        return None


def _check_precision(what: str, useless: bool, *sides: Subsystem) -> None:
    messages = [side.warning(what, useless) for side in sorted(sides, key=_hits)]
    if message := next(filter(None, messages), None):
        warn(message)


def _hits(side: Subsystem) -> float:
    return side.parts[0].draws / side.parts[0].rarity


def _is_useless(moments: Moments) -> bool:
    return not moments.variance < _USELESS_ERROR**2


def _links(left: Subsystem, right: Subsystem) -> list[Linked]:
    """Return the pairs of the two sides' strata that read the same words, the random first."""
    related, found = not set(left.record.plans).isdisjoint(right.record.plans), []
    for mine, theirs in product(left.parts, right.parts):
        if len(left.parts) == 1 or len(right.parts) == 1 or mine.varies == theirs.varies:
            found.append(Linked(mine, theirs, link(mine, theirs, related)))
            related |= bool(len(found[-1].link.left))
    return found


def _side_by_side(left: Subsystem, right: Subsystem, linked: Linked) -> bool:
    """Say whether the two sides' k-th shots may be copies, or from one seed, and must not pair.

    That costs little, but needs shots in the order taken. Counts that differ are independent.
    """
    mine, theirs, (rows, twins, _) = linked
    counts = np.minimum(mine.shots[rows], theirs.shots[twins])
    own, other = mine.shots_of(rows, counts)[0], theirs.shots_of(twins, counts)[0]
    if np.array_equal(mine.outcomes[own], theirs.outcomes[other]):
        return True
    return not all(is_sorted(side.record.snapshots[0]) for side in (left, right))


def _product(left: Subsystem, right: Subsystem, pair_shots: bool = True) -> Expansion:
    """Return tr(ρσ), from whichever kind of pair is predicted to be the better."""
    (random, *rest), k = _links(left, right), len(left.wires)
    total = Expansion(2.0**-k)
    shots_serve = k > MAX_MATRIX_QUBITS and not rest and pairs.can_pair_shots(random)
    if shots_serve or (pair_shots and k <= MAX_MATRIX_QUBITS and pairs.prefers_within(random)):
        total += pairs.within_settings(random, _side_by_side(left, right, random))
        total += pairs.allowance_between(left.parts[1:], right.parts[1:])
    else:
        remedy = f"Pass fewer wires=. Local bases with many shots each allow {MOST_PAIRED_QUBITS}."
        check_size("the subsystem", k, MAX_MATRIX_QUBITS, "qubits", remedy)
        total += pairs.between_settings(random) + pairs.allowance_between(left.parts, right.parts)
    return sum(map(pairs.between_settings, rest), total)


def _calibrations(value: float, of: Callable[..., float], *sides: Subsystem) -> Sources:
    """Return how far each uncertainty of the sides' calibrations moves ``of(*sides)``."""
    names, found = [side.noise and tuple(side.noise._uncertainties()) for side in sides], Sources()
    for name in filter(None, dict.fromkeys(names)):
        # Two copies of one calibration err together.
        moves = {k: side.moved() for k, side in enumerate(sides) if names[k] == name}
        # Each move is let go of once it is used, as it holds a table of all words.
        moved = [
            of(*(moves[k].pop(0) if k in moves else side for k, side in enumerate(sides)))
            for _ in range(len(moves[names.index(name)]))
        ]
        noise = sides[names.index(name)].noise
        found += Sources(calibrations=calibration_errors(noise, np.array(moved) - value))
    return found


def _sources(found: Expansion, *sides: Subsystem) -> Sources:
    """Return the errors that the sides' settings and shots give an estimate."""
    if any(side.record.is_complete_set for side in sides):
        return sum((sketch_of(side.record).unknown() for side in sides), Sources())
    each = (sketch_of(s.record).sources([found.errors.get(p) for p in s.parts]) for s in sides)
    return sum(each, Sources())


def _purity(side: Subsystem, groups: int, named: bool) -> Answer:
    side.check("purity", 2 * groups)
    # What a shadow of our own says of its whole register rests on pairs of settings alone, unless
    # those say nothing at all.
    pair_shots = named or isinstance(side.ensemble, Outside)
    found = _product(side, side, pair_shots)
    if not pair_shots and found.moments().variance >= 1:
        found, pair_shots = _product(side, side), True
    moments = found.moments()
    fitted = _calibrations(moments.mean, lambda s: _product(s, s, pair_shots).value, side)
    if groups > 1:
        parts = [_product(part, part, pair_shots).moments() for part in side.groups(groups)]
        # Groups lose the pairs between them, so their own variances count, not the whole's.
        pooled = replace(moments, variance=sum(part.variance for part in parts) / groups**2)
        moments, _ = median_of_means(np.array([part.mean for part in parts]), pooled)
    return Answer(moments + fitted.moments(), (), _sources(found, side) + fitted)


def purity(side: Subsystem, groups: int, named: bool) -> Answer:
    """Return tr(ρ²). ``named`` says whether the user chose the wires."""
    answer = _purity(side, groups, named)
    _check_precision("purity", _is_useless(answer.moments), side)
    return answer


def entropy(side: Subsystem, groups: int, named: bool, base: float) -> Answer:
    """Return -log tr(ρ²)."""
    moments, _, sources = _purity(side, groups, named)
    _check_precision("entropy", not 4 * moments.variance < max(moments.mean, 0) ** 2, side)
    found = Logarithm.of(moments, 2.0 ** -len(side.wires), base)
    return Answer(found, (), sources * (-(base**found.mean) / found.unit))


def purified(side: Subsystem, quantities: Sequence[Quantity]) -> list[Answer]:
    """Return tr(Oρ²)/tr(ρ²) for each quantity."""
    side.check("purified value", 3, MOST_PURIFIED_QUBITS)
    moved, answers = [each.squared.normalised for each in side.moved()], []
    for quantity in quantities:
        found, errors = side.squared.purified(table_of_quantity(quantity))
        deviations = np.array([quantity.expectation(each) for each in moved]) - found.mean
        fitted = Sources(calibrations=calibration_errors(side.noise, deviations))
        found = replace(found, variance=found.variance + fitted.variance())
        cotangents = quantity.cotangents(side.squared.normalised)
        answers.append(Answer(found, cotangents, _sources(errors, side) + fitted))
    purity = side.squared.trace.moments()
    useless = not purity.variance < (_USELESS_ERROR * side.squared.purity) ** 2
    _check_precision("purified value", useless, side)
    return answers


def overlap(left: Subsystem, other: Subsystem | ComplexArray) -> Answer:
    """Return tr(ρσ), where σ is another shadow's state or an exact matrix."""
    sides, estimate, links = _comparison(left, other, "overlap")
    found = estimate(*sides)
    fitted = _calibrations(found.value, lambda *moved: estimate(*moved).value, *sides)
    moments = found.moments(links) + fitted.moments()
    _check_precision("overlap", _is_useless(moments), *sides)
    # The error of two settings that go together belongs to neither side alone.
    linked = any(len(each.link.left) for each in links)
    sources = Sources.of([s.record for s in sides], None) if linked else _sources(found, *sides)
    return Answer(moments, (), sources + fitted)


def _may_hold_part_of(left: Record, right: Record) -> bool:
    """Say whether they may share shots that lie in different places, and so are dealt apart."""
    alike = np.array_equal(left.settings[0].offsets, right.settings[0].offsets)
    return not set(left.plans).isdisjoint(right.plans) and not (alike and left.plans == right.plans)


def _comparison(
    left: Subsystem, other: Subsystem | ComplexArray, what: str
) -> tuple[tuple[Subsystem, ...], Callable[..., Expansion], list[Linked]]:
    """Return the one or two shadows, the function for their overlap, and their common settings."""
    if isinstance(other, Subsystem):
        if _may_hold_part_of(left.record, other.record):
            left, other = replace(left, complete=False), replace(other, complete=False)
        left.check(what, 2)
        other.check(what, 2)
        return (left, other), _product, _links(left, other)
    left.check(what, 2, MAX_MATRIX_QUBITS)
    table = table_of(other)
    return (left,), lambda side: pairs.with_known(side.parts, table), []


def cross_fidelity(left: Subsystem, other: Subsystem | ComplexArray) -> Answer:
    """Return tr(ρσ)/max(tr ρ², tr σ²), the smaller of two ratios."""
    sides, estimate, links = _comparison(left, other, "cross fidelity")
    known = [] if isinstance(other, Subsystem) else [Expansion(float(np.vdot(other, other).real))]

    def terms(*sides: Subsystem) -> tuple[Expansion, list[Expansion]]:
        return estimate(*sides), [_product(side, side) for side in sides] + known

    def value(*sides: Subsystem) -> float:
        top, purities = terms(*sides)
        return top.value / max(least, *(each.value for each in purities))

    (top, purities), least = terms(*sides), 2.0 ** -len(left.wires)
    purities.sort(key=lambda each: -each.value)
    first, second = (ratio(top, each, least, links) for each in purities)
    fitted = _calibrations(first.mean, value, *sides)
    moments = Smaller.of(first, second, fitted.variance())
    _check_precision("cross fidelity", _is_useless(moments), *sides)
    # It has a kink where the purities are equal, so no one slope says how it follows the data.
    return Answer(moments, (), Sources.of([side.record for side in sides], None) + fitted)


def density_matrix(side: Subsystem) -> ComplexArray:
    """Return the unbiased estimate Σ ⟨P⟩·P/2ᵏ."""
    side.check("density matrix", 1, MAX_MATRIX_QUBITS)
    _check_precision("density matrix", False, side)
    return _matrix(side)


def _matrix(side: Subsystem) -> ComplexArray:
    table = sum((part.means for part in side.parts[1:]), side.parts[0].means.copy())
    table[0] = 1
    return matrix_of(table)


def matrix_errors(side: Subsystem, matrix: ComplexArray) -> FloatArray:
    """Return the root-mean-square error of each entry, from the spread over parts of the data."""
    side.check("error of a density matrix", 2, MAX_MATRIX_QUBITS)
    parts, variance = side.parts, np.zeros(matrix.shape)
    count = min(_ERROR_GROUPS, *map(len, parts))
    for group in side.groups(count):
        variance += np.abs(_matrix(group) - matrix) ** 2 / count / (count - 1)
    for basis in parts[1:]:
        # A bit string too rare to have been seen shows no spread.
        least = Moments.of_unseen(1.0, len(basis)).variance
        np.fill_diagonal(variance, np.maximum(variance.diagonal(), least))
    for moved in side.moved():
        variance += np.abs(_matrix(moved) - matrix) ** 2
    return np.sqrt(variance + pairs.rare_settings(parts[0], parts[0].draws))
