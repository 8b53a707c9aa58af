PYTHON ?= python3

# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint bench

# ARGS passes flags on: make run ARGS="--boxes 40"
run: .venv-run/installed
	@.venv-run/bin/boxfleet run $(ARGS)

test: .venv/installed
	.venv/bin/pytest -n 3 --dist loadgroup $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/installed
	.venv/bin/python -m benchmarks $(ARGS)

.venv-run/installed: pyproject.toml boxfleet/version.py
	$(PYTHON) -m venv .venv-run
	.venv-run/bin/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed: pyproject.toml boxfleet/version.py
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
