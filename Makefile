PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
BENCH := PYTHONPATH=examples:tests $(BIN)/python

OLDEST := .venv-oldest

.PHONY: demo test test-devices test-gpu test-oldest lint docs bench

demo: $(VENV)/ready
	$(BIN)/python examples/demo.py $(if $(FILE),"$(FILE)")

test: $(VENV)/ready
	$(BIN)/pytest --numprocesses auto --dist worksteal

test-devices: $(VENV)/ready
	$(BIN)/pytest tests/devices --numprocesses auto --dist worksteal

test-gpu: $(VENV)/ready
	$(BIN)/pytest tests/devices --device gpu

test-oldest: $(OLDEST)/ready
	$(OLDEST)/bin/pytest --numprocesses auto --dist worksteal

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/ready
	$(BIN)/pip install --quiet --editable ".[docs]"
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

bench: $(VENV)/ready
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BENCH) benchmarks/exact.py
	$(BENCH) benchmarks/streaming.py
	$(BENCH) benchmarks/large.py
	$(BENCH) benchmarks/scattered.py
	$(BENCH) benchmarks/iterative.py
	$(BENCH) benchmarks/channels.py
	$(BENCH) benchmarks/linear_time.py
	$(BENCH) benchmarks/bands.py
	$(BENCH) benchmarks/resonances.py
	$(BENCH) benchmarks/results.py
	$(BENCH) benchmarks/several_inputs.py
	$(BENCH) benchmarks/multitask.py
	$(BENCH) benchmarks/waits.py
	$(BENCH) benchmarks/reading.py
ifdef DATA
	$(BENCH) benchmarks/measurements.py "$(DATA)"
	$(BENCH) benchmarks/whole.py "$(DATA)"
	$(BENCH) benchmarks/survey.py "$(DATA)"
	$(BENCH) benchmarks/results.py "$(DATA)"
	$(BENCH) benchmarks/several_inputs.py "$(DATA)"
	$(BENCH) benchmarks/multitask.py "$(DATA)"
	$(BENCH) benchmarks/amplifier.py "$(DATA)/power_amplifier.npz"
endif

# torch comes first, or gpytorch would pull in another release of it.
$(VENV)/ready: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev,examples]"
	touch $@

# Every lower bound in setup.cfg, pinned. This torch comes with CUDA, which takes some gigabytes.
$(OLDEST)/ready: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^ *\([a-z_-]*\)>=/\1==/p' setup.cfg > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/oldest.txt --editable ".[dev,examples]"
	touch $@
