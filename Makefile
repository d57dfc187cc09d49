PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/simulate.installed
	$(BIN)/calgwas simulate cohort --samples 2000 --variants 10000 --causal 20 --out demo/cohort
	$(BIN)/calgwas assoc --bfile demo/cohort --pheno demo/cohort.pheno --out demo/run

test: .venv/dev.installed .venv/oldest/installed
	$(BIN)/calgwas compile --quiet
	$(BIN)/pytest -q --numprocesses 2
	.venv/oldest/bin/pytest -q $(ON_OLDEST)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# pandas-plink needs old libraries, so it shares an environment with our lower bounds, and those of every extra.
ON_OLDEST ?= tests/api tests/io/test_stored_formats.py tests/test_extras.py tests/workflows/runtime/test_slurm.py \
	tests/io/genotypes/test_bgen.py tests/io/genotypes/test_vcf.py

.venv/oldest/installed: pyproject.toml | .venv/dev.installed
	$(PYTHON) -m venv --clear .venv/oldest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' | grep -v hatchling > .venv/oldest/bounds.txt
	.venv/oldest/bin/pip install --quiet --constraint .venv/oldest/bounds.txt --editable '.[all,pandas-plink]' bgen hypothesis pytest
	touch $@
