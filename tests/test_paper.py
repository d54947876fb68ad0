"""The small version of ``python -m paper``, held to exact values within five standard errors."""

import ast
import contextlib
import io
import math
from collections import Counter
from functools import reduce
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
from scipy import stats

pytest.importorskip("qiskit")

from qiskit import QuantumCircuit

from paper import cliffords, figure2, figure3, figure5
from paper.__main__ import Results, main
from paper.report import Measured

ROOT = Path(__file__).parents[1]
FIVE_SIGMA = 2 * stats.norm.sf(5)


class Run(NamedTuple):
    results: Results
    folder: Path
    printed: str


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "figures"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        results = main(["--small", "--output", str(folder)])
    return Run(results, folder, printed.getvalue())


@pytest.mark.slow
def test_every_claim_holds_and_is_printed(run):
    claims = run.results.claims()
    assert len(claims) == sum(len(part.claims()) for part in run.results)
    assert [claim for claim in claims if not claim.holds] == []
    for claim in claims:
        assert f"| {claim.name} | {claim.paper} | {claim.ours} | yes |" in run.printed


def test_the_manual_has_every_claim_and_plot(run):
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    assert [claim.name for claim in run.results.claims() if claim.name not in page] == []
    plots = sorted(run.folder.iterdir())
    assert [plot.stem for plot in plots] == [f"paper_{s}" for s in ("2abc", "2de", "3", "4", "5")]
    for plot in plots:
        assert f"figures/{plot.name}" in page
        for path in (plot, ROOT / "docs" / "figures" / plot.name):
            assert 10_000 < path.stat().st_size < 150_000


def test_a_small_run_keeps_off_the_manuals_plots(capsys):
    with pytest.raises(SystemExit):
        main(["--small"])
    assert "Pass --output" in capsys.readouterr().err


def test_only_the_public_interface_is_imported():
    modules = set()
    for path in (ROOT / "paper").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    assert {name for name in modules if name.startswith("pl_espovm")} == {"pl_espovm"}


def test_figure_2_errors_for_random_states(run):
    for case, errors in run.results.figure2.errors.items():
        assert figure2.exact_random_error(case, 30) == pytest.approx(case.limit)
        for n, error in errors.items():
            assert error.agrees(figure2.exact_random_error(case, n)), (case, n, error)


def test_figure_2_copies_for_a_noisy_ghz_state(run):
    for (channel, ensemble), points in run.results.figure2.copies.items():
        for rate, copies in points.items():
            exact = figure2.exact_ghz_copies(channel, ensemble, rate)
            assert copies.agrees(exact), (channel, ensemble, rate, copies)


@pytest.mark.parametrize("channel", figure3.CHANNELS)
def test_the_exact_grid_fidelity_is_that_of_a_density_matrix(channel):
    @qml.qnode(qml.device("default.mixed", wires=4))
    def state(rate):
        figure3.prepare_grid(2, channel, rate)
        return qml.state()

    overlap = np.trace(state(0.0) @ state(0.2)).real
    assert figure3.exact_fidelity(2, channel, 0.2) == pytest.approx(overlap)


def test_figure_3_ends_at_the_exact_fidelity(run):
    for (channel, rate, _), points in run.results.figure3.medians.items():
        last = points[max(points)]
        assert last.stderr < 0.015
        assert last.agrees(figure3.exact_fidelity(7, channel, rate))


def test_figure_4_counts_and_depths(run):
    figure = run.results.figure4
    for n, counts in figure.cz_counts["complex"].items():
        assert counts.mean.agrees(n * (n - 1) / 4)
    for ensemble in ("complex", "clifford"):
        assert all(depth == 2 * n - 2 for n, depth in figure.line_depths[ensemble].items())
        assert all(c.most == (n - 1) ** 2 for n, c in figure.line_counts[ensemble].items())


@pytest.mark.parametrize(
    ("target", "scheme", "expected"),
    [("GHZ", "real", 0.81), ("W", "real", 0.73), ("W", "real, gadget", 0.82)],
)
def test_figure_5_unmitigated_values(run, target, scheme, expected):
    assert run.results.figure5.final(target, scheme).value == pytest.approx(expected, abs=0.02)


def test_figure_5_closed_forms(run):
    final = run.results.figure5.final
    for target in figure5.TARGETS:
        assert final(target, "real, gadget").agrees(figure5.exact_gadget_value(target))
    # Every fault reaches the coherence of a GHZ state, with or without the gadget.
    assert final("GHZ", "real").agrees(figure5.exact_gadget_value("GHZ"))


@pytest.mark.parametrize(("target", "scheme"), list(product(figure5.TARGETS, figure5.SCHEMES)))
def test_figure_5_mitigation_restores_the_fidelity(run, target, scheme):
    mitigated = run.results.figure5.final(target, scheme + figure5.MITIGATED)
    assert mitigated.stderr < 0.01
    assert mitigated.agrees(1, sigmas=3)


def test_spans_and_third_moments(run):
    found = run.results.identities
    # Equatorial states see no difference between diagonal entries, and real ones no phases.
    assert found.spans == {
        ("complex", False): 64 - 7,
        ("complex", True): 64,
        ("real", False): 36 - 7,
        ("real", True): 36,
    }
    exact = {key for key, wrong in found.moment_errors.items() if not wrong}
    assert exact == {("real", "K₁"), ("complex", "K₂")}


def test_the_parity_condition_misses_one_flip_of_a_w_state(run):
    found = run.results.identities
    assert found.harmless["GHZ"] == {f for f in product((0, 1), repeat=5) if sum(f) % 2 == 0}
    assert found.harmless["W"] - found.predicted["W"] == {(1,) * 5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("synthesise", "n", "bases"),
    [(cliffords.bravyi_maslov, 3, 135), (cliffords.aaronson_gottesman, 2, 15)],
)
def test_the_baselines_measure_in_uniform_bases(synthesise, n, bases):
    rng, seen = np.random.default_rng(0), Counter()
    for _ in range(20 * bases):
        tableau = cliffords.to_stim(synthesise(n, rng), 0).to_tableau(ignore_noise=True)
        generators = tableau.inverse().to_stabilizers(canonicalize=True)
        seen[tuple(str(generator)[1:] for generator in generators)] += 1
    assert len(seen) == bases
    assert stats.chisquare(list(seen.values())).pvalue > FIVE_SIGMA


@pytest.mark.parametrize(
    ("gate", "wires", "noisy_gates"),
    [("cx", (0, 1), 0), ("cx", (3, 0), 0), ("cx", (0, 2), 1), ("swap", (0, 2), 3)],
)
def test_the_baselines_are_noisy_on_long_range_gates(gate, wires, noisy_gates):
    circuit, rate = QuantumCircuit(4), 0.3
    getattr(circuit, gate)(*wires)
    state = reduce(np.kron, [[1, 0], [0, 1], [1, 0], [math.sqrt(0.5)] * 2]).astype(complex)
    scores = cliffords.scores(circuit, np.tile(state, (4096, 1)), rate, np.random.default_rng(0))
    # Two outcomes score 17/2 - 1. A fault scrambles both wires, and hits one half of the time.
    intact = (1 - rate) ** noisy_gates
    expected = 17 / 2 * (intact + (1 - intact) / 2) - 1
    mean = Measured.mean(scores)
    assert mean.value == pytest.approx(expected, abs=5 * mean.stderr + 1e-9)
