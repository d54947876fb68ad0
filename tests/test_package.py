"""The package as a whole: its layers, and its demo from an installed copy."""

import math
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
    found = re.findall(r"(\d\S+) +fidelity (\S+) ± ([\d.]+),", output)
    rows = [tuple(map(float, row)) for row in found]
    assert len(rows) == 17
    assert all(abs(value - exact) < 5 * stderr + 0.001 for exact, value, stderr in rows)
    assert min(rows[5][0], rows[16][0]) > 0.98
    errors = re.findall(r"\d,000 +(0\.\d+) +(0\.\d+)\n", output)
    assert len(errors) == 3
    assert math.prod(float(ours) / float(theirs) for ours, theirs in errors) < 1
    assert (tmp_path / "espovm_demo.png").stat().st_size > 10_000
    assert (tmp_path / "site/pl_espovm/py.typed").exists()
    assert list((tmp_path / "site/pl_espovm/_kernels").glob("__pycache__/*.nbi"))
