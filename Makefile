PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/simulate.installed
	$(BIN)/calgwas simulate cohort --samples 2000 --variants 10000 --causal 20 --out demo/cohort
	$(BIN)/calgwas assoc --bfile demo/cohort --pheno demo/cohort.pheno --out demo/run

test: .venv/dev.installed
	$(BIN)/pytest -q

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
