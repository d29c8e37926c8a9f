PYTHON ?= python3
BIN := .venv/bin
TS := clients/typescript
WITH_NPM := $(if $(shell command -v npm),typescript)

# Shows a command's output only if it fails, so that Ctrl-C during an installation prints no traceback.
quietly = trap 'exit 130' INT; output=$$($(1) 2>&1) || { echo "$$output" >&2; exit 1; }
install = $(call quietly,$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable $(1))

.PHONY: dev test lint bench chaos constraints typescript

dev: .venv/embedded
	@exec $(BIN)/creditd dev $(ARGS)

test: .venv/dev $(WITH_NPM)
	$(BIN)/pytest --numprocesses auto $(ARGS)

lint: .venv/dev typescript
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/creditd openapi > $(TS)/build/openapi.json
	cd $(TS) && npm run --silent lint

bench: .venv/dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

chaos: .venv/dev
	$(BIN)/python -m tests.chaos $(ARGS)

# Pins what is installed, after you have upgraded it.
constraints:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

typescript: $(TS)/node_modules
	@cd $(TS) && npm run --silent build

$(TS)/node_modules: $(TS)/package.json
	cd $(TS) && npm install --loglevel error
	@touch $@

.venv/made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "creditd needs Python 3.11 or later: try make PYTHON=python3.13")'
	@$(call quietly,$(PYTHON) -m venv .venv)
	@touch $@

.venv/embedded: pyproject.toml constraints.txt | .venv/made
	@echo "Installing creditd into .venv. That takes about a minute."
	@$(call install,'.[embedded]')
	@touch $@

.venv/dev: pyproject.toml constraints.txt | .venv/made
	@echo "Installing creditd and its tools into .venv. That takes about a minute."
	@$(call install,'.[dev]')
	@touch $@ .venv/embedded
