PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest

demo: .venv/installed
	$(BIN)/python examples/plate_with_hole.py

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal -m "not long"

# The tests again, with the lowest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n auto --dist worksteal

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	grep -v setuptools pyproject.toml | sed -nE 's/.*"([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' >.venv-lowest/lowest.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/lowest.txt -e '.[dev]'
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
