"""What each layer may import, and what only one file may know."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pl_espovm"
PLAIN = [
    "_kernels",
    "_core",
    "_states",
    "_circuits",
    "_quantities",
    "_schemes",
    "_estimation",
    "_io",
]
LAYERS = [
    *PLAIN,
    "_inputs",
    "_results",
    "_backends",
    "_runs",
    "_pennylane",
    "targets",
    "_workflows",
]
EVERYWHERE = {"cachetools", "numpy", "scipy", "stim", *sys.stdlib_module_names}
ONLY_IN = {
    "llvmlite": ["_kernels/"],
    "numba": ["_kernels/", "_core/runner.py", "_core/progress.py"],
    "tqdm": ["_core/progress.py"],
    "safer": ["_io/atomic.py"],
    "jsonc": ["_io/counts/files.py"],
    "torch": ["_core/tensors.py"],
    "autograd": ["_core/tracers.py", "_pennylane/"],
    "jax": ["_pennylane/staging.py"],
    "pennylane": [layer for layer in LAYERS if layer not in PLAIN],
    "matplotlib": ["_workflows/"],
}
VENDORS = ["_backends/", "_inputs/"]
"""Where any other package may be imported. Importing pl_espovm must not need it."""


def modules(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    return {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text()) for path in paths}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}".split(".") for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)


def test_every_module_is_in_a_layer():
    names = {path.stem for path in PACKAGE.iterdir() if path.is_dir() or path.suffix == ".py"}
    assert names - {"__init__", "__main__", "__pycache__"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    found = [name for tree in modules(layer).values() for name in imports(ast.walk(tree))]
    own = {name[1] for name in found if name[0] == "pl_espovm"}
    assert own
    assert own <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", LAYERS)
def test_other_packages_stay_in_their_place(layer):
    for path, tree in modules(layer).items():
        for name in imports(ast.walk(tree)):
            if name[0] not in {"pl_espovm", *EVERYWHERE}:
                assert path.startswith(tuple(ONLY_IN.get(name[0], VENDORS))), (path, name)
                assert not any(part.startswith("_") for part in name), (path, name)


def test_importing_the_package_imports_no_vendor():
    # PennyLane imports some vendors itself, if they are installed.
    script = (
        "import sys, pennylane; known = set(sys.modules); import pl_espovm; "
        "print(*{name.partition('.')[0] for name in sys.modules.keys() - known})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "pl_espovm" in run.stdout.split()
    assert not {"braket", "cirq", "qiskit", "quimb"} & set(run.stdout.split())


def test_only_the_options_test_an_ensembles_name():
    names = {"complex", "real", "clifford", "tailored", "stars", "pauli"}
    for path, tree in (module for layer in LAYERS for module in modules(layer).items()):
        for test in (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Match)):
            compared = {node.value for node in ast.walk(test) if isinstance(node, ast.Constant)}
            about_numbers = "dtype" in ast.unparse(test)
            assert path == "_schemes/choose.py" or about_numbers or not compared & names, (
                path,
                test.lineno,
            )


def everything():
    return {path: tree for layer in LAYERS for path, tree in modules(layer).items()}


def test_no_files_import_each_other_in_a_circle():
    """Imports for types, and those inside functions, count too."""
    names = {path.removesuffix(".py").removesuffix("/__init__"): path for path in everything()}
    graph = {}
    for path, tree in everything().items():
        own = (name[1:] for name in imports(ast.walk(tree)) if name[0] == "pl_espovm")
        graph[path] = {names.get("/".join(name)) or names["/".join(name[:-1])] for name in own}
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_a_name_means_one_class_or_one_file():
    trees = everything()
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    classes = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    files = Counter(Path(path).name for path in trees if not path.endswith("__init__.py"))
    assert [name for name, count in (classes + files).items() if count > 1] == []


def test_no_test_imports_another():
    for path in Path(__file__).parent.rglob("*.py"):
        for name in imports(ast.walk(ast.parse(path.read_text()))):
            assert not (name[0] == "tests" and any(p.startswith("test_") for p in name)), path
