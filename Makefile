PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-oldest lint docs pages benchmark gpu-check

demo: $(READY)
	$(BIN)/python examples/neural_surrogate.py

test: $(READY)
	$(BIN)/pytest -q -n 2

# The core tests on the oldest versions that pyproject.toml allows. Its torch is a 5 GB install.
test-oldest: .venv-oldest/.ready
	.venv-oldest/bin/python -m pytest -q -n 2 --ignore tests/manual --ignore tests/devices

.venv-oldest/.ready: requirements-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q -r requirements-oldest.txt -e .
	touch $@

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/mkdocs build --strict

pages: $(READY)
	$(BIN)/python -m tools.pages

benchmark: $(READY)
	$(BIN)/python -m benchmarks.peers $(ARGS)

gpu-check: $(READY)
	$(BIN)/python -m benchmarks.gpu_check $(ARGS)

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -c "import sys; sys.version_info < (3, 11) and sys.exit('torchsa needs Python 3.11 or later: try make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -r requirements.txt -e .
	touch $@
