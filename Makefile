PYTHON ?= python3
# The release we develop on. `make test TORCH=torch==2.14.1` on a fresh clone tries another.
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin
CSRC := $(shell find csrc -type f)

.PHONY: build test lint clean

build: $(VENV)/.built

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet '$(TORCH)' 'setuptools>=77' 'nanobind>=3.1,<4'
	ISAMPLE_WERROR=1 $(BIN)/python setup.py --quiet build_ext --inplace
	$(BIN)/pip install --quiet --no-build-isolation --editable '.[dev]'
	touch $@

$(VENV)/.built: $(VENV)/.installed setup.py $(CSRC)
	ISAMPLE_WERROR=1 $(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

test: build
	$(BIN)/python -m pytest

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CSRC)

clean:
	rm -rf $(VENV) build *.egg-info torch_isample/*.so
