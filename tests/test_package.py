"""The package as a whole: its layers, and its demo from an installed copy."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_kernels",
    "_data",
    "_circuits",
    "_states",
    "_quantities",
    "targets",
    "_analysis",
    "_boundary",
    "_workflows",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    package = ROOT / "pl_espovm"
    paths = [*package.glob(f"{layer}/*.py"), *package.glob(f"{layer}.py")]
    imported = {
        f"{node.module}.{name.name}".split(".")[1]
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pl_espovm")
        for name in node.names
    }
    assert imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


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
    rows = [tuple(map(float, row)) for row in re.findall(r"(\S+) ± (\S+) +(\d\S+)\n", output)]
    assert len(rows) == 22
    assert all(abs(value - exact) < 5 * stderr + 0.001 for value, stderr, exact in rows)
    assert min(rows[10][2], rows[21][2]) > 0.98
    assert (tmp_path / "espovm_demo.png").stat().st_size > 10_000
    assert (tmp_path / "site/pl_espovm/py.typed").exists()
    assert list((tmp_path / "site/pl_espovm/_kernels").glob("__pycache__/*.nbi"))
