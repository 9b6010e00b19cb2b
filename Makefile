# make run: the truss's failure probability.   make test: all checks and tests.
# Both set up what they need in .venv.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Python compiles the few modules that are used, and must keep them: many tests start pfail anew.
unexport PYTHONDONTWRITEBYTECODE

PYTEST := $(BIN)/python -m pytest -q
ON_TWO_CORES := -n 3 --dist worksteal # many tests wait for other processes

.PHONY: run test slow calibration cluster windows lint docs reference wheel lowest newest programs bench tables clean

run: .venv/.core
	$(BIN)/pfail run truss

test: lint
	$(PYTEST) $(ON_TWO_CORES) -m "not slow"

slow: .venv/.test
	$(PYTEST) $(ON_TWO_CORES) -m slow

calibration: .venv/.test
	$(PYTEST) tests/calibration -s

cluster: .venv/.test
	$(BIN)/python .ci/install_tools.py slurm
	$(PYTEST) tests/cluster

windows: .venv/.test
	$(BIN)/python .ci/under_wine.py

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs # opens at build/site/index.html
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

reference: .venv/.core
	$(BIN)/python docs/tools/reference.py

wheel: .venv/.test
	$(BIN)/python .ci/check_install.py

lowest newest: .venv/.test
	$(BIN)/python .ci/check_versions.py $@

programs:
	@$(PYTHON) .ci/install_tools.py programs

bench: .venv/.core
	$(PIP) -e ".[bench]"
	$(BIN)/python benchmarks/peers.py

tables: .venv/.test # every table of docs/benchmarks.md, in about two hours
	$(PIP) -e ".[bench]"
	$(BIN)/python benchmarks/tables.py

clean:
	rm -rf .venv .venv-* build dist

.venv/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pfail needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(PIP) -e .
	@touch $@

.venv/.test: .venv/.core | programs
	$(BIN)/python .ci/install_tools.py torch solvers packages
	@touch $@

.venv/.docs: .venv/.core
	$(PIP) -e ".[docs]"
	@touch $@
