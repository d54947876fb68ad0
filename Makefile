PYTHON ?= python3
BIN := .venv/bin
# The tested release of torch. Naming it first lets pip take a CPU build where one is on offer.
TORCH ?= torch==2.13.0
LOWEST ?= build/lowest
PIP := $(BIN)/python -m pip install --quiet
PYTEST = PATH="$(abspath $(BIN)):$$PATH" OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: demo check lint test lowest docs bench accuracy energies paper

demo: .venv/core
	$(BIN)/python -m pl_espovm

check: lint
	$(PYTEST) tests -m "not slow"

test: docs lint
	$(PYTEST) --nbmake

# Kernels get a cache of their own, as another release of numba would overwrite the usual one.
lowest: BIN := $(LOWEST)/bin
lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR="$(abspath $(LOWEST))/kernels" $(PYTEST) tests -m "not slow"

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

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/bounds.txt '$(TORCH)'
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/bounds.txt -e '.[dev]'
	touch $@
