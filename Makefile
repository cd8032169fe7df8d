# `make demo` and `make test` need only Python 3.11 or later and make. Both set up .venv first.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

.PHONY: demo install test lint

# Each run gets a folder of its own: out/demo, out/demo-2, ...
demo: install
	@folder=out/demo; run=1; \
	while [ -e "$$folder" ]; do run=$$((run + 1)); folder=out/demo-$$run; done; \
	$(BIN)/mielab demo --out "$$folder"

install: $(VENV)/installed-core

test: $(VENV)/installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal $(PYTEST_ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# PyTorch goes in first and alone, so that nothing else can pull in another build of it.
$(VENV)/installed-torch: constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mielab needs Python 3.11 or later. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@echo "Installing PyTorch, which can take a few minutes."
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	@touch $@

$(VENV)/installed-core: $(VENV)/installed-torch pyproject.toml
	$(INSTALL) --editable .
	@touch $@

$(VENV)/installed-test: $(VENV)/installed-core
	$(INSTALL) --editable '.[test]'
	@touch $@

$(VENV)/installed-lint: $(VENV)/installed-test
	$(INSTALL) --editable '.[lint]'
	@touch $@
