# Each target sets up what it needs in $(VENV), and again whenever the dependencies change.
PYTHON ?= python3
VENV ?= .venv
CONDA ?= micromamba
BIN := $(VENV)/bin
# The matrices are small: more BLAS threads only get in each other's way.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo test test-executable lint docs figures bench bench-quick

demo: $(VENV)/installed-runtime
	$(ONE_THREAD) $(BIN)/pyomo-stackelberg solve paper --compare --plot paper.png

test: $(VENV)/installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2

test-executable: $(VENV)/installed-test $(VENV)/idaes/bin/ipopt
	IDAES_DATA=$(abspath $(VENV))/idaes $(ONE_THREAD) $(BIN)/python -m pytest -n 2 tests/executable

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

figures: $(VENV)/installed-runtime
	$(BIN)/python docs/figures/draw.py

# Both keep what they measure in .measurements/, and go on from there when they are run again.
bench: $(VENV)/installed-bench
	$(ONE_THREAD) $(BIN)/python -m benchmarks

bench-quick: $(VENV)/installed-bench
	$(ONE_THREAD) $(BIN)/python -m benchmarks --quick

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# The folder stands in for ~/.idaes, and this is the version of IPOPT that IDAES ships.
$(VENV)/idaes/bin/ipopt: | $(BIN)/pip
	$(CONDA) create --yes --quiet --prefix $(abspath $(VENV))/idaes --override-channels --channel conda-forge ipopt=3.13.2

$(VENV)/installed-runtime: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q pyomo_stackelberg
	@touch $@

$(VENV)/installed-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
