PYTHON ?= python3
BIN := .venv/bin
ON_SIMULATED_DEVICE := tests/solver/test_multipliers.py tests/solver/test_short_path.py
ON_DEVICE := $(ON_SIMULATED_DEVICE) tests/solver/test_solve.py tests/solver/test_gradients.py \
	tests/solver/test_derivatives.py tests/conic/test_smoothing_newton.py tests/imaging/test_blur.py \
	tests/imaging/test_restoration.py

.PHONY: demo test test-gpu docs floors

demo: .venv/installed
	$(BIN)/python apps/deblur/run.py

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses auto --maxprocesses 4
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --device simulated $(ON_SIMULATED_DEVICE) -k "not every_parameter"

# The same test code, with its tensors on the GPU.
test-gpu: .venv/installed
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --device cuda $(ON_DEVICE)
	$(BIN)/pytest tests/solver/test_devices.py tests/lcp/test_triton.py -k "cuda or real_gpu"

# The manual as a site, in build/site. A broken link or docstring is an error.
docs: .venv/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# The tests on the oldest releases that pyproject.toml allows. conda-forge has CPU builds of the older torch.
# Its Pillow lacks AVIF, so the wheel takes its place.
floors:
	micromamba create --yes --prefix ./.floors --override-channels --channel conda-forge \
		python=3.11 pip pytorch-cpu=2.6.0 torchvision=0.21.0 numpy=1.26.4 pillow=11.3.0
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > .floors/oldest.txt
	.floors/bin/pip install --constraint .floors/oldest.txt --editable ".[dev]"
	.floors/bin/pip install --constraint .floors/oldest.txt --force-reinstall --no-deps pillow
	.floors/bin/pytest --numprocesses auto --maxprocesses 4

.venv/docs-installed: .venv/installed
	$(BIN)/pip install --editable ".[docs]"
	touch $@

.venv/installed: pyproject.toml setup.py torchvip/_lcp/_compiled/_kernels.pyx
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@
