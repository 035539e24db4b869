# Each target installs what it needs: system packages by scripts/setup, the rest into .venv.
# docs/development.md describes them. ARGS goes to the program that a target runs.

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip
# An editable install has no bytecode. Where Python may not write it, each start would compile.
COMPILE := $(BIN)/python -m compileall -q bindings sdk integrations benchmarks
# The release that the tests run on. Where pip has a CPU build of it, that spares several GB.
TORCH ?= torch==2.13.0
export PATH := $(CURDIR)/$(BIN):$(PATH)

# A change to any of these needs the extension built, or the dependencies installed, again.
BUILD_INPUTS := pyproject.toml setup.py $(wildcard bindings/*.py) \
	$(shell find bindings -name '*.c' -o -name '*.h')

.PHONY: demo test lint format bench bench-full soak simulate test-spark35 \
	wheel check-wheel check-install clean

demo: .venv/base.stamp
	$(BIN)/shufflecast demo $(ARGS)

test: .venv/all.stamp
	scripts/isolated $(BIN)/pytest $(ARGS)

lint: .venv/all.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

format: .venv/all.stamp
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

bench: .venv/data.stamp
	scripts/isolated $(BIN)/shufflecast-bench report --quick $(ARGS)

bench-full: .venv/data.stamp
	scripts/isolated $(BIN)/shufflecast-bench report $(ARGS)

soak: .venv/base.stamp
	scripts/setup lab
	scripts/isolated $(BIN)/shufflecast-bench soak $(ARGS)

simulate: .venv/all.stamp
	$(BIN)/python -m tests.paxos.protocol.simulator --schedules 100000 $(ARGS)

test-spark35: .venv/all.stamp
	$(PIP) install --quiet --upgrade --target build/spark35 'pyspark==3.5.*'
	PYTHONPATH="$(CURDIR)/build/spark35" scripts/isolated $(BIN)/pytest tests/spark $(ARGS)

wheel: .venv/wheel.stamp
	scripts/build-wheel

check-wheel: wheel
	scripts/setup root
	scripts/check-wheel

check-install:
	scripts/setup build lab
	scripts/check-install

clean:
	rm -rf .venv build dist *.egg-info
	find bindings -name '*.so' -delete

.venv/pyvenv.cfg:
	scripts/setup build
	$(PYTHON) -m venv .venv
	$(PIP) install --quiet --upgrade pip

.venv/base.stamp: $(BUILD_INPUTS) | .venv/pyvenv.cfg
	scripts/setup build
	$(PIP) install --quiet --editable .
	$(COMPILE)
	touch $@

.venv/all.stamp: $(BUILD_INPUTS) scripts/setup | .venv/pyvenv.cfg
	scripts/setup build lab test
	$(PIP) install --quiet --editable '.[mpi,spark,torch,openflow,bench,dev]' $(TORCH)
	$(COMPILE)
	touch $@ .venv/base.stamp

# Benchmarks run without a network, so their data is fetched first.
.venv/data.stamp: .venv/all.stamp
	$(BIN)/python -m shufflecast_bench.newsgroups
	touch $@

.venv/wheel.stamp: | .venv/pyvenv.cfg
	scripts/setup build
	$(PIP) install --quiet auditwheel build patchelf
	touch $@
