# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
# Pinned for development only: on Linux a bare `torch` pulls several GB of CUDA libraries.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test test-sweep test-simulated lint docs package gpu-check bench

demo: $(VENV)/.examples
	$(BIN)/python examples/fair_classifier.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup

# The same tests, with more seeds and steps where they sample a family.
test-sweep: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup --sweep

# Each route, checkpoints and each example's quick mode, on an accelerator simulated in host memory.
test-simulated: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --device sim tests/test_accelerator.py tests/test_examples.py tests/argmin_layer \
		tests/around/test_around.py tests/declarations/test_upper_bound.py tests/regions tests/run/test_checkpoints.py \
		tests/problem/test_sample_rows.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

package: $(VENV)/.dev
	$(BIN)/python -m build
	.ci/check-package $(BIN)/python

# Writes gpu-report.txt.
gpu-check: $(VENV)/.dev
	PYTHONPATH=. $(BIN)/python .ci/gpu_check.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.cutest
	$(BIN)/python -m benchmarks.cutest.larger
	$(BIN)/python -m benchmarks.midsize
	$(BIN)/python -m pip install --quiet --no-deps qpth  # it pins an old NumPy, and runs with the new one
	$(BIN)/python -m benchmarks.layers
	$(BIN)/python -m benchmarks.race
	$(BIN)/python -m benchmarks.zoo
	$(BIN)/python -m benchmarks.kinks
	$(BIN)/python -m benchmarks.equations
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.minibatch
	$(BIN)/python -m benchmarks.fine_tuning
	$(BIN)/python -m benchmarks.minibatch_peers
	$(BIN)/python -m benchmarks.beyond
	$(BIN)/python -m benchmarks.trsqp_pinn

$(VENV)/.examples $(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet '$(TORCH)' --editable '.[$*]'
	touch $@
