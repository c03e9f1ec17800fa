PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark quick-experiments

demo: $(VENV)/.has-jaxmc
	$(BIN)/jaxmc sweep ising:256x256 --beta 0.2:0.35:4
	$(BIN)/jaxmc logz potts:4x4 --states 2 --open --beta 0.02 --method super --epsilon 0.01

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.memory

quick-experiments: $(VENV)/.has-benchmark
	$(BIN)/python -m experiments.benchmarks.speed --quick
	$(BIN)/python -m experiments.benchmarks.memory --quick

$(VENV)/.has-jaxmc: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-jaxmc
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
