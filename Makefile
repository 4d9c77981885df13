PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, and each would compile the project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-system test-accuracy test-torch lint format

install: .venv/installed

# The demo does without the development tools.
.venv/installed-for-demo: EXTRAS := testbed
.venv/installed: EXTRAS := cluster,dev
.venv/installed-for-demo .venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	@echo 'Installing into .venv. This happens once and takes a minute or two.'
	@# Python 3.11's own pip takes more than twice as long to choose the versions.
	test -x $(BIN)/pip || $(PYTHON) -m venv --upgrade-deps .venv
	@# Most of the libraries' files are never imported, and compiling them takes half the time.
	$(BIN)/pip install --disable-pip-version-check --no-compile --constraint constraints.txt --editable '.[$(EXTRAS)]'
	@touch .venv/installed-for-demo $@

demo: .venv/installed-for-demo
	@echo 'Starting the demo.'
	@$(BIN)/gossip-testbed demo

PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadgroup

test: install
	$(PYTEST) $(ARGS)

# ONLY narrows a group by pyproject.toml's markers, as in ONLY='docker and not slow'.
test-system: GROUP := system and not (accuracy or torch)
test-accuracy: GROUP := accuracy
test-system test-accuracy: install
	$(PYTEST) -m '$(GROUP)$(if $(ONLY), and ($(ONLY)))' $(ARGS)

# PyTorch's CPU build comes from conda-forge, and so has an environment of its own.
build/torch/installed: pyproject.toml constraints.txt
	micromamba create --yes --quiet --prefix $(abspath $(@D)) --override-channels --channel conda-forge \
		python=3.11 pip pytorch-cpu
	$(@D)/bin/pip install --quiet --no-compile --root-user-action ignore --constraint constraints.txt \
		--editable '.[testbed]' hypothesis pytest pytest-asyncio pytest-timeout pytest-xdist
	@touch $@

test-torch: build/torch/installed
	build/torch/bin/pytest --numprocesses=2 --dist=load tests/pytorch -m 'torch$(if $(ONLY), and ($(ONLY)))' $(ARGS)

# The linters read no code to find a package, so they need one folder with its name.
build/lint/gossip_learning:
	mkdir -p $@ && touch $@/__init__.py
	for folder in peer protocol readers testbed; do ln -s ../../../$$folder $@; done

lint: install build/lint/gossip_learning
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=build/lint $(BIN)/lint-imports

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
