# Each target installs what it needs into $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
TEST_EXTRAS ?= test,interop
QUICK ?= not slow and not lengthy
SLOW ?= slow or lengthy
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks benchmark

demo: $(VENV)/.has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-$(TEST_EXTRAS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(QUICK)"

test-slow: $(VENV)/.has-$(TEST_EXTRAS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(SLOW)"

lint: $(VENV)/.has-lint,cvxpy,plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-docs,examples
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/python notebooks/run.py --short

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch "$@"
