PYTHON ?= python3
VENV ?= .venv
PEERS = $(VENV)-peers
PYTEST = $(VENV)/bin/pytest -n auto --maxprocesses 6 --dist loadscope
# Tests that train, or that hold the tuned paths to account, run with XLA's optimisers on.
OPTIMISED = tests/engines/test_tuned_paths.py tests/cli

.PHONY: demo test test-slow test-all lint docs benchmark

demo: $(VENV)/.core
	$(VENV)/bin/semistruct demo

test: SELECT = -m 'not slow and not exhaustive'
test-slow: SELECT = -m 'slow and not exhaustive'
test test-slow test-all: $(VENV)/.test
	$(PYTEST) $(SELECT) --quick-compile $(addprefix --ignore ,$(OPTIMISED))
	$(PYTEST) $(SELECT) $(OPTIMISED)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.test
	$(VENV)/bin/python docs/build_api.py
	$(VENV)/bin/python docs/build_picture.py

benchmark: $(PEERS)/.ready
	$(PEERS)/bin/python -m benchmarks

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.core
	$(VENV)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@

# SuPar's own requirements are heavy, and its structures need none of them.
$(PEERS)/.ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --editable . -r benchmarks/requirements.txt
	$(PEERS)/bin/python -m pip install --quiet --no-deps supar==1.1.4
	touch $@
