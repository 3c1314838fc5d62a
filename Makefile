PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
ON_CLUSTER := slurm/throwaway $(BIN)/python -m pytest -m cluster
HALF := $(addprefix tests/cluster/test_,released.py sites.py slurm.py ui.py)

.PHONY: run install test studies test-cluster cluster-one cluster-two bench calibrate chaos lint wheel-check constraints

run: install  ## Learn the main job.
	$(BIN)/bridges run ou

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 is needed: set PYTHON.")'
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@

# Compiled code is kept for the next time, as a run keeps its own. `TEST_CACHE=` starts afresh.
TEST_CACHE ?= $(CURDIR)/.test_cache
IN_CACHE := import os; from pipeline.engine import cache; cache.choose(); print(os.environ[cache.VARIABLE])

test: .venv/installed-dev
	$(if $(TEST_CACHE),JAX_COMPILATION_CACHE_DIR="$$(XDG_CACHE_HOME='$(TEST_CACHE)' $(BIN)/python -c '$(IN_CACHE)')") \
	$(BIN)/python -m pytest --numprocesses=$$(($$(nproc) + 1)) --maxprocesses=4 --dist=loadgroup --no-loadscope-reorder

studies: .venv/installed-dev  ## The tests that are too long for every change.
	$(BIN)/python -m pytest -m study

test-cluster: .venv/installed-dev  ## Needs root, and Debian's slurm-wlm, munge, iproute2 and chromium.
	$(MAKE) --jobs=2 --output-sync --keep-going cluster-one cluster-two

# These tests often wait, so two clusters share them.
cluster-one:
	$(ON_CLUSTER) $(HALF)

cluster-two:
	$(ON_CLUSTER) tests/cluster $(addprefix --ignore=,$(HALF))

bench: .venv/installed-dev  ## The speed table. PARTS can name some of its parts.
	$(BIN)/python -m benchmarks.speed $(PARTS)

calibrate: .venv/installed-dev  ## Stated errors against right answers. OPTIONS can be --first=200.
	$(BIN)/python -m benchmarks.calibrate $(OPTIONS)

chaos: .venv/installed-dev  ## Needs root. OPTIONS can be, say, --faults=20 --seed=2.
	unshare --net --mount sh -c 'ip link set lo up && $(BIN)/python -m benchmarks.chaos $(OPTIONS)'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/installed-dev  ## Run the main job from a wheel and a git URL, away from the checkout.
	bash .ci/wheel-check

constraints: .venv/installed-dev  ## Pin what is installed now.
	$(BIN)/python -m pip freeze --exclude-editable --exclude uv > constraints.txt
