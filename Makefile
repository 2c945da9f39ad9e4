# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(PYTHON) infra/install.py $(if $(CUDA),--cuda)

.PHONY: demo install test lint lint-js benchmarks rehearsal packaging

demo: install
	$(BIN)/roadcore demo

install: .venv/installed

test: .venv/developing
	$(BIN)/pytest --numprocesses 2

lint: .venv/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-js: infra/node_modules/.bin/eslint
	infra/node_modules/.bin/eslint --config infra/eslint.config.mjs --max-warnings 0 .

infra/node_modules/.bin/eslint: infra/package.json
	npm install --prefix infra --no-package-lock --no-audit --no-fund
	@touch $@

benchmarks: .venv/developing
	$(BIN)/python -m benchmarks

rehearsal: install
	$(BIN)/python infra/rehearse.py

packaging: install
	$(BIN)/python infra/check_packaging.py

.venv/installed: pyproject.toml infra/constraints.txt
	$(INSTALL)
	@touch $@

.venv/developing: pyproject.toml infra/constraints.txt
	$(INSTALL) --dev
	@touch .venv/installed $@
