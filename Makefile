# Each target sets up its own virtual environment, with the tested versions of all dependencies.
# PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= $(VENV)-lowest
GPU_VENV ?= $(VENV)-gpu
TORCH_VENV ?= $(VENV)-torch
INSTALL = $(BIN)/pip install -q -c constraints.txt
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow test-long test-torch test-lowest test-gnuradio lint constraints settings-table docs figures benchmarks gpu-compile

run: $(VENV)/.installed
	$(BIN)/iqi-sionna run experiments/severe-imbalance.toml --out results/severe-imbalance

test: $(VENV)/.installed-dev
	$(PYTEST)

# XLA never frees compiled code. A process that holds much of it is slow, and can pass Linux's limit
# on memory maps.
define test_in_parts
$(PYTEST) -m $(1) tests/layers tests/channels
$(PYTEST) -m $(1) tests/links
$(PYTEST) -m $(1) tests/simulation
$(PYTEST) -m $(1) $(addprefix --ignore=tests/,layers channels links simulation)
endef

test-slow: $(VENV)/.installed-dev
	$(call test_in_parts,'slow and not long')
	$(PYTEST) -m 'statistical and not long'

test-long: $(VENV)/.installed-dev $(TORCH_VENV)/.installed-dev
	$(call test_in_parts,long)
	$(ON_TORCH) -m 'not gnuradio'

# On Sionna 2. Some tests start the other environment, to compare the two backends.
ON_TORCH = TENSORFLOW_PYTHON=$(abspath $(BIN))/python OMP_NUM_THREADS=1 $(TORCH_VENV)/bin/pytest -q \
	-n auto --maxprocesses 4 --dist loadfile

# A part of the tests, with the reference BERs and one compiled link.
test-torch: $(VENV)/.installed-dev $(TORCH_VENV)/.installed-dev
	$(ON_TORCH) -m 'not long and not statistical' tests/on_torch tests/links tests/backend \
		tests/test_counts.py tests/test_stored.py tests/layers/test_layer_contract.py \
		tests/layers/test_manual_equations.py tests/channels/test_named_tdl.py tests/layers/test_ldpc.py
	$(ON_TORCH) --dist load -m statistical tests/links/test_reference_ber.py -k 'qpsk_rows or 8psk'

$(TORCH_VENV)/.installed-dev: pyproject.toml packaging/torch/pyproject.toml packaging/torch/constraints.txt
	$(PYTHON) -m venv $(TORCH_VENV)
	$(TORCH_VENV)/bin/pip install -q -c packaging/torch/constraints.txt -e 'packaging/torch[dev]'
	touch $@

# The quick tests with each direct dependency at its lower bound. The test tools have no bounds, so
# they are installed apart. uv does not read pip's settings: give it a mirror in UV_DEFAULT_INDEX.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install -q uv hypothesis pytest pytest-xdist
	$(LOWEST)/bin/uv pip install -q --python $(LOWEST)/bin/python --resolution lowest-direct \
		--reinstall-package iqi-sionna '.[cluster]'
	$(MAKE) test VENV=$(LOWEST) --assume-old=$(LOWEST)/.installed-dev

# It needs GNU Radio, as from Debian's package. GNURADIO_PYTHON names the Python that has it.
test-gnuradio: $(VENV)/.installed-dev
	$(BIN)/pytest -q -s -m gnuradio

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy iqi_sionna
	$(BIN)/lint-imports --no-cache

# Pins the newest versions that pyproject.toml allows, but keeps PyTorch's. Run it with the oldest
# supported Python, since later ones have all of its versions. Then run .ci/run.
define pin
$(PYTHON) -m venv --clear $(LOWEST)
$(LOWEST)/bin/pip install -q $(2)
sed -i.old '2,$$d' $(1) && rm $(1).old
$(LOWEST)/bin/pip freeze --exclude-editable | sed 's/+cpu//' >> $(1)
endef

constraints:
	$(call pin,constraints.txt,-e '.[dev]' -e '.[docs]')
	$(call pin,packaging/torch/constraints.txt,$(shell grep ^torch= packaging/torch/constraints.txt) -e 'packaging/torch[dev]')

settings-table: $(VENV)/.installed
	$(BIN)/python tools/settings_table.py

# The manual, with the tutorial run, into docs/_build/html. A warning is an error.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q --fail-on-warning --fresh-env docs docs/_build/html

# Compiles for an A100 without a GPU. JAX's compiler and its CUDA libraries get an environment of their
# own. CASES picks rows of the table, as in CASES="wl 'wl, coded'".
gpu-compile: $(VENV)/.installed $(GPU_VENV)/.installed
	$(BIN)/python benchmarks/gpu/export.py results/gpu-compile $(CASES)
	$(GPU_VENV)/bin/python benchmarks/gpu/compile.py results/gpu-compile

$(GPU_VENV)/.installed: benchmarks/gpu/requirements.txt
	$(PYTHON) -m venv --clear $(GPU_VENV)
	$(GPU_VENV)/bin/pip install -q -r $<
	touch $@

# The paper's nine figures, into results/paper.
figures: $(VENV)/.installed
	$(BIN)/iqi-sionna run experiments/paper/*.toml --out results/paper
	$(BIN)/python experiments/paper_claims.py results/paper

benchmarks: $(VENV)/.installed $(TORCH_VENV)/.installed-dev
	for name in speed sionna_2 memory; do $(TORCH_VENV)/bin/python benchmarks/$$name.py || exit 1; done
	$(BIN)/python benchmarks/release.py --python $(TORCH_VENV)/bin/python --cases wl pair coded
	for name in speed decoder edits sync smoother sweep axes command_line release slow_paths deep_fades memory recordings correction; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e '.[docs]'
	touch $(VENV)/.installed $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e '.[dev]'
	touch $(VENV)/.installed $@
