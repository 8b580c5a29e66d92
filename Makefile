PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-oldest lint docs pages benchmark gpu-check

demo: $(READY)
	$(BIN)/python examples/neural_surrogate.py

test: $(READY)
	$(BIN)/pytest -q -n 2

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
