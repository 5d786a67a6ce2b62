PYTHON ?= $(shell python3 scripts/find_python.py)
SEED ?= 1
BIN := .venv/bin
INSTALLED := .venv/.installed
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal
TEST_PROGRAMS := $(BIN)/promtool $(BIN)/espeak-ng
NPM := npm --prefix clients/typescript --loglevel error
NODE_MODULES := clients/typescript/node_modules/.package-lock.json
WANTED := --no-deps --requirement requirements.lock --editable .

# The stack is many Python processes. Without their cache, each takes three times as long to start.
unexport PYTHONDONTWRITEBYTECODE
export GRPC_VERBOSITY ?= ERROR

.DEFAULT_GOAL := help
.PHONY: help setup run demo unit test test-short test-long lint format protos reference bench interop chaos fuzz lock wheel

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-10s %s\n", $$1, $$2}' Makefile

setup: $(INSTALLED) ## Create .venv and install everything

run: setup ## Start the whole stack on http://127.0.0.1:8000 (ARGS="--port 9000")
	@exec $(BIN)/coinslot up $(ARGS)

demo: setup ## Play one metered session on a throw-away stack, into jam.wav
	@$(BIN)/coinslot demo --throwaway $(ARGS)

unit: setup $(TEST_PROGRAMS) ## Run the tests that need no server
	$(PYTEST) -m "not server and not long" $(ARGS)

# Side by side, because mypy would leave one core idle.
test: setup ## Run lint and test-short
	@$(MAKE) --no-print-directory --jobs 2 --keep-going lint test-short

# Three workers keep two cores busy, because these tests often wait for a server.
test-short: setup $(TEST_PROGRAMS) ## Run every test but the long ones (ARGS="-k grace")
	$(PYTEST) --numprocesses 3 -m "not long" $(ARGS)

# A file's long tests share processes that are slow to start, so each file stays on one worker.
test-long: setup $(TEST_PROGRAMS) $(BIN)/faketime $(BIN)/chromium $(NODE_MODULES) ## Run the long tests: real processes, chaos, fuzzing, installs
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m long $(ARGS)

lint: setup $(NODE_MODULES) ## Run ruff, mypy, import-linter, buf, Biome and tsc
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python -m scripts.protos lint
	$(NPM) run lint

format: setup $(NODE_MODULES) ## Format Python, protos and TypeScript
	$(BIN)/ruff check --fix-only --quiet
	$(BIN)/ruff format
	$(BIN)/buf format --write
	$(NPM) run format

protos: setup ## Regenerate services/coinslot/api from protos/
	$(BIN)/python -m scripts.protos generate

reference: setup ## Regenerate docs/settings.md and the chart's list of settings
	$(BIN)/python -m scripts.reference

bench: setup $(BIN)/espeak-ng ## Measure the speed ratios of docs/performance.md
	$(BIN)/python -m tests.bench $(ARGS)

# The time limit of a test leaves out its fixtures, which download the programs.
interop: setup ## Test against other makers' real programs, which it installs (needs micromamba)
	$(BIN)/pytest --override-ini timeout_func_only=true tests/interop $(ARGS)

chaos: setup $(BIN)/faketime ## Audit the stack under 500 faults (SEED=7 ARGS="--faults 100")
	$(BIN)/python -m tests.faults.chaos --seed $(SEED) $(ARGS)

fuzz: setup ## Run schemathesis at length (SEED=7)
	FUZZ_SEED=$(SEED) FUZZ_EXAMPLES=25 $(BIN)/pytest --quiet --capture=no tests/hostile/test_schemathesis.py

lock: ## Pin the dependencies of pyproject.toml in requirements.lock
	$(BIN)/uv pip compile pyproject.toml --universal --python-version 3.11 --all-extras \
		--group dev --no-header --no-annotate --quiet --output-file requirements.lock

wheel: setup ## Build dist/coinslot-*.whl
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Coinslot needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	@echo "Installing into .venv; the first time takes a minute or two."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(PIP) --constraint requirements.lock uv
	@# uv is several times faster, but knows nothing of a mirror that pip was told about.
	@$(BIN)/uv pip install --quiet --native-tls --python $(BIN)/python $(WANTED) 2>/dev/null \
		|| $(PIP) --no-compile $(WANTED)
	@touch $@

$(NODE_MODULES): clients/typescript/package-lock.json
	@command -v npm >/dev/null || { echo "The TypeScript client needs Node 20 or later, with npm."; exit 1; }
	$(NPM) ci --no-audit --no-fund

# Programs that only tests need, from the distribution. They are unpacked here, and not installed.
$(BIN)/promtool: | $(INSTALLED)
	@scripts/fetch-program $@ promtool prometheus || echo "Without promtool, the alerts' tests are skipped."

$(BIN)/espeak-ng: | $(INSTALLED)
	@scripts/fetch-program $@ espeak-ng || echo "Without espeak-ng, the tests of speech are skipped."

$(BIN)/chromium: | $(INSTALLED)
	@scripts/fetch-program $@ chromium || echo "Without Chromium, the console's browser test is skipped."

$(BIN)/faketime: | $(INSTALLED)
	@scripts/fetch-program $@ faketime || echo "Without libfaketime, no test steps a process's clock."
