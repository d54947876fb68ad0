"""Run the examples in the README, the manual and the docstrings as tests."""

import os
from doctest import ELLIPSIS

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "agg"

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import settings
from sybil import Sybil
from sybil.parsers import myst, rest

import pl_espovm as espovm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def _scratch_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        yield


def _docstring_names(namespace):
    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("lightning.qubit", wires=3), shots=4000)
    def collect_ghz():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        qml.CNOT([1, 2])
        return espovm.shadow()

    namespace.update(np=np, qml=qml, torch=torch, espovm=espovm, collect_ghz=collect_ghz)
    namespace["ghz_shadow"] = collect_ghz()
    namespace["ghz_experiment"] = espovm.plan(qml.set_shots(collect_ghz, 400))()


pytest_collect_file = (
    Sybil(
        [rest.DocTestParser(ELLIPSIS)],
        path="pl_espovm",
        patterns=["*.py"],
        setup=_docstring_names,
        fixtures=["_scratch_folder"],
    )
    + Sybil(
        [myst.PythonCodeBlockParser(doctest_optionflags=ELLIPSIS), myst.SkipParser()],
        patterns=["README.md", "docs/*.md"],
        fixtures=["_scratch_folder"],
    )
).pytest()
