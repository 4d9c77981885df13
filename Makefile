PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, and each would compile the project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-swarms test-docs test-soak test-accuracy test-docker test-lan test-install test-limits ablation fuzz lint format

install: .venv/installed

# The demo does without the development tools.
.venv/installed-for-demo: EXTRAS := testbed
.venv/installed: EXTRAS := cluster,dev
.venv/installed-for-demo .venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@echo 'Installing into .venv. This happens once and takes a minute or two.'
	@# Python 3.11's own pip takes more than twice as long to choose the versions.
	test -x $(BIN)/pip || $(PYTHON) -m venv --upgrade-deps .venv
	@# Most of the libraries' files are never imported, and compiling them takes half the time.
	$(BIN)/pip install --disable-pip-version-check --no-compile --editable '.[$(EXTRAS)]'
	@touch .venv/installed-for-demo $@

demo: .venv/installed-for-demo
	@echo 'Starting the demo.'
	@$(BIN)/gossip-testbed demo

test: install
	$(BIN)/pytest --numprocesses=2 --dist=loadgroup $(ARGS)

# The slow suites. pyproject.toml describes their markers.
test-soak test-docker test-lan test-install test-limits: install
	$(BIN)/pytest -s -m $(@:test-%=%) $(ARGS)

test-swarms: install
	$(BIN)/pytest --numprocesses=2 --dist=loadgroup -m 'swarms and not accuracy' $(ARGS)

test-docs: install
	$(BIN)/pytest --numprocesses=2 -m docs $(ARGS)

test-accuracy: install
	$(BIN)/pytest --numprocesses=2 --dist=loadgroup -raP -m accuracy $(ARGS)

ablation: install
	@PYTHONPATH=tests $(BIN)/python -m accuracy.ablation $(ARGS)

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
