PYTHON ?= python3
BIN := .venv/bin

PYTEST := -m pytest -n 2 --dist worksteal

.PHONY: run install test test-slow test-all test-floors test-newest score gpu-check lint docs

run: install
	$(BIN)/python train.py fit --config configs/lqr_5d.yaml

install: .venv/installed

test: install
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: install
	$(BIN)/python $(PYTEST) -m slow

test-all: install
	$(BIN)/python $(PYTEST)

# The quick tests on the lowest and on the highest versions that pyproject.toml allows.
test-floors: RESOLUTION := lowest-direct
test-newest: RESOLUTION := highest
test-floors test-newest: install
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) .venv/$@
	$(BIN)/uv pip install --quiet --python .venv/$@ --resolution $(RESOLUTION) \
		--requirements pyproject.toml --extra test --editable .
	.venv/$@/bin/python $(PYTEST) -m "not slow"

# As in: make score ARGS="--fresh 7", or ARGS="options put_* --seeds 11 12".
score: install
	set -f; $(BIN)/python -m benchmarks run $(ARGS)

# It installs nothing, since a machine with a GPU comes with its own torch.
gpu-check:
	$(if $(wildcard .venv/installed),$(BIN)/python,$(PYTHON)) -m benchmarks.device

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build
	$(BIN)/jupyter execute examples/desk.ipynb

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
