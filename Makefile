PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST_ARGS ?= -n auto

.PHONY: demo test lint benchmark calibration notebooks

demo: $(VENV)/.nutpie
	$(BIN)/python models/demo.py

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

calibration: $(VENV)/.dev
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.direct_calibration
	$(BIN)/python -m benchmarks.quantum_calibration

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra that has been installed.
$(VENV)/.nutpie $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
