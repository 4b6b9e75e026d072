PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check

.PHONY: demo test test-slow lint docs wheel-check floor-check

demo: .venv/installed
	$(BIN)/python -m workflows.demo

test: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/check_docstrings.py

docs: .venv/installed
	$(PIP) install --editable ".[docs]"
	$(BIN)/mkdocs build

wheel-check: .venv/installed
	bash .ci/check-install $(BIN)/python
	$(BIN)/python .ci/check_wheels.py

floor-check: .venv/installed
	bash .ci/check-floors $(BIN)/python

# uv takes a fraction of pip's time, but reads none of pip's settings, such as a site's own index.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) install uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[dev]" || $(PIP) install --editable ".[dev]"
	touch $@
