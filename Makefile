PYTHON ?= python3
BIN := .venv/bin

.PHONY: run install test lint docs

run: install
	$(BIN)/python train.py fit --config configs/lqr_5d.yaml

install: .venv/installed

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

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
