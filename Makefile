PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-soak test-accuracy test-docker test-lan test-install fuzz lint format

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[testbed,dev]'
	@touch $@

demo: install
	@$(BIN)/gossip-testbed demo

test: install
	$(BIN)/pytest $(ARGS)

# The slow suites. pyproject.toml describes their markers.
test-soak test-accuracy test-docker test-lan test-install: install
	$(BIN)/pytest -s -m $(@:test-%=%) $(ARGS)

fuzz: install
	$(BIN)/pytest -k fuzzed --hypothesis-profile=fuzz --timeout=3600 $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
