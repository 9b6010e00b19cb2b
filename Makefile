# make run: the truss's failure probability.   make test: all checks and tests.
# Both set up what they need in .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Python compiles the few modules that are used, and must keep them: many tests start pfail anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test calibration lint wheel lowest programs bench tables clean

run: .venv/.core
	$(BIN)/pfail run truss

test: lint
	$(BIN)/python -m pytest -n 3 --dist worksteal -q # on two cores: many tests wait for other processes

calibration: .venv/.test
	$(BIN)/python -m pytest tests/calibration -q -s

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/.test
	$(BIN)/python .ci/check_install.py

lowest: programs
	$(PYTHON) .ci/check_lowest.py

programs:
	@$(PYTHON) .ci/install_tools.py programs

bench: .venv/.core
	$(PIP) -e ".[bench]"
	$(BIN)/python benchmarks/peers.py

tables: .venv/.test # every table of docs/benchmarks.md, in about two hours
	$(PIP) -e ".[bench]"
	$(BIN)/python benchmarks/tables.py

clean:
	rm -rf .venv .venv-lowest .venv-solvers build dist

.venv/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfail needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	@touch $@

.venv/.test: .venv/.core | programs
	$(BIN)/python .ci/install_tools.py torch
	$(BIN)/python .ci/install_tools.py solvers
	$(PIP) -e ".[nn,ui,dask,slurm,test]"
	@touch $@
