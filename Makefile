PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow validate docs site notebooks lint bench gpu-check gpu-bench api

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

# The plugin goes beside the environment, where JAX would otherwise look for a GPU at every start.
$(VENV)/cuda/.installed: $(VENV)/.installed
	version=$$($(BIN)/python -c "from importlib.metadata import version; print(version('jaxlib'))") && \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $(VENV)/cuda \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version \
		"nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*"
	touch $@

gpu-check: $(VENV)/cuda/.installed
	PYTHONPATH=$(VENV)/cuda XLA_FLAGS=--xla_gpu_cuda_data_dir=$(VENV)/cuda/nvidia/cu13 \
		$(BIN)/python -m benchmarks.gpu $(FLAGS)

# It installs nothing: it runs on a PYTHON that is given, or else on the environment if there is one.
GPU_PYTHON := $(if $(filter file,$(origin PYTHON)),$(wildcard $(BIN)/python))

gpu-bench:
	$(or $(GPU_PYTHON),$(PYTHON)) -m benchmarks.gpu.bench $(FLAGS)
