PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test cluster lint

demo: .venv/demo-ready
	$(BIN)/subpert demo

test: .venv/dev-ready
	$(BIN)/pytest -n 2

cluster: .venv/demo-ready
	$(BIN)/python -m deploy.cluster.up

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "subpert needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/demo-ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[plots]'
	@touch $@

.venv/dev-ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/demo-ready
