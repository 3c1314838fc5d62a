PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run install test test-cluster bench chaos lint wheel-check constraints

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

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses=logical --maxprocesses=4 --dist=loadgroup

test-cluster: .venv/installed-dev  ## Needs root, and Debian's slurm-wlm, munge, iproute2 and chromium.
	slurm/throwaway $(BIN)/python -m pytest -m cluster tests/cluster

bench: .venv/installed-dev  ## The speed table. PARTS can name some of its parts.
	$(BIN)/python -m benchmarks.speed $(PARTS)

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
