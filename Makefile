PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark quick-experiments

demo: $(VENV)/.has-jaxmc
	$(BIN)/jaxmc logz ising:64x64 --beta 0.2

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.startup
	$(BIN)/python -m experiments.benchmarks.scaling
	$(BIN)/python -m experiments.benchmarks.accuracy
	$(BIN)/python -m experiments.benchmarks.memory
	$(BIN)/python -m experiments.benchmarks.logic
	$(BIN)/python -m experiments.benchmarks.propagation
	$(BIN)/python -m experiments.benchmarks.particles
	$(BIN)/python -m experiments.benchmarks.reading

quick-experiments: $(VENV)/.has-benchmark
	$(BIN)/python -m experiments.benchmarks.speed --quick
	$(BIN)/python -m experiments.benchmarks.startup --quick
	$(BIN)/python -m experiments.benchmarks.scaling --quick
	$(BIN)/python -m experiments.benchmarks.accuracy --quick
	$(BIN)/python -m experiments.benchmarks.memory --quick
	$(BIN)/python -m experiments.benchmarks.logic --quick
	$(BIN)/python -m experiments.benchmarks.propagation --quick
	$(BIN)/python -m experiments.benchmarks.particles --quick
	$(BIN)/python -m experiments.benchmarks.reading --quick
	$(BIN)/python -m experiments.files.methods --quick
	$(BIN)/python -m experiments.lecture.pitfalls --quick
	$(BIN)/python -m experiments.lecture.temperatures --quick
	$(BIN)/python -m experiments.partition.certify --quick
	$(BIN)/python -m experiments.partition.coverage --quick
	$(BIN)/python -m experiments.partition.figures --quick
	$(BIN)/python -m experiments.physics.critical --quick
	$(BIN)/python -m experiments.physics.cluster_gain --quick
	$(BIN)/python -m experiments.physics.glasses --quick
	$(BIN)/python -m experiments.symmetry.figures --quick
	$(BIN)/python -m experiments.symmetry.mc_sat_bias --quick

$(VENV)/.has-jaxmc: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-jaxmc
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
