PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow test-clips lint notebooks docs bench

demo: .venv/installed
	$(BIN)/torchdt demo --force

test: .venv/installed-dev
	$(PYTEST) -m "not clips and not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not clips"

test-clips: .venv/installed-dev
	$(PYTEST) -m clips

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	$(BIN)/jupyter-execute --timeout 600 notebooks/*.ipynb

docs: .venv/installed-dev
	$(BIN)/python docs/build.py

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/installed
