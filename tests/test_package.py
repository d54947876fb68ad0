"""The package as a whole: its layers, and its demo from an installed copy."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel(tmp_path):
    def run(*arguments, **options):
        command = [sys.executable, "-m", *map(str, arguments)]
        return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout

    run("hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    run(
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    )
    output = run("pl_espovm", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})

    def numbers(pattern):
        return [float(each.replace(",", "")) for each in re.search(pattern, output).groups()]

    before, after, best = numbers(r"exactly (\S+) before, (\S+) after, and (\S+) with")
    assert before + 0.08 < best - 0.02 < after
    for pattern, exact in {
        r"fidelity  +(\S+) ± (\S+)": before,
        r"fidelity (\S+) ± (\S+), and with": after,
    }.items():
        value, stderr = numbers(pattern)
        assert abs(value - exact) < 5 * stderr < 0.06
    assert set(re.findall(r"^(\d) .*\*", output, re.MULTILINE)[:3]) == {"1", "3", "4"}
    shots, jobs, price = numbers(r"In all (\S+) shots in (\d+) jobs.* \$(\d+)\.\n")
    assert (shots, price) == (400_000, round(400 + 0.3 * jobs))
    assert (tmp_path / "espovm_demo.png").stat().st_size > 10_000
    assert (tmp_path / "site/pl_espovm/py.typed").exists()
    assert list((tmp_path / "site/pl_espovm/_kernels").glob("__pycache__/*.nbi"))
