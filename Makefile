PYTHON ?= python3
BIN := .venv/bin
# The tested release of torch. Naming it first lets pip take a CPU build where one is on offer.
TORCH ?= torch==2.13.0
PIP := $(BIN)/python -m pip install --quiet
PYTEST := PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: demo check lint test docs bench accuracy energies paper

demo: .venv/core
	$(BIN)/python -m pl_espovm

check: lint
	$(PYTEST) tests -m "not slow"

test: docs lint
	$(PYTEST) --nbmake

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -q -W -E docs build/docs

bench: .venv/bench
	$(BIN)/python -m benchmarks

accuracy: .venv/dev
	$(BIN)/python -m benchmarks.accuracy

energies: .venv/dev
	$(BIN)/python -m benchmarks.energies

paper: .venv/dev
	$(BIN)/python -m paper

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) '$(TORCH)'
	$(PIP) -e .
	touch $@

.venv/dev: .venv/core
	$(PIP) -e '.[dev]'
	touch $@

.venv/bench: .venv/dev
	$(PIP) -e '.[bench]'
	touch $@
