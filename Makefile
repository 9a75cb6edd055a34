PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow validate docs site notebooks lint bench api

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/ssm-jax demo --out out/demo

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

slow: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

validate: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 -m validate

docs: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 -m docs

$(VENV)/.site-installed: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[site]"
	touch $@

site: $(VENV)/.site-installed
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

notebooks: $(VENV)/.installed
	$(BIN)/python -m notebooks.run

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

api: $(VENV)/.installed
	$(BIN)/python docs/generate_api.py

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks
