PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: dev test lint bench chaos constraints

dev: .venv/embedded
	@exec $(BIN)/creditd dev $(ARGS)

test: .venv/dev
	$(BIN)/pytest $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

chaos: .venv/dev
	$(BIN)/python -m tests.chaos $(ARGS)

# Pins what is installed, after you have upgraded it.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "creditd needs Python 3.11 or later: try make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

.venv/embedded: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[embedded]'
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[embedded,dev]'
	@touch $@ .venv/embedded
