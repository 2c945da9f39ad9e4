# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(PYTHON) infra/install.py $(if $(CUDA),--cuda)

.PHONY: demo install test lint lint-js benchmarks roadnet rehearsal packaging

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

# The shipped road network is trained in two rounds. If it is interrupted, the same command goes on from where it was.
roadnet: benchmarks/work/roadnet.safetensors

benchmarks/work/first_round.safetensors: benchmarks/roadnet.toml | .venv/developing
	$(BIN)/roadcore train benchmarks/roadnet.toml --out $@

benchmarks/work/roadnet.safetensors: benchmarks/work/first_round.safetensors
	$(BIN)/roadcore train benchmarks/roadnet.toml --start $< --steps 13000 --out $@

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
