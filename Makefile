# Each target builds the virtual environment it needs. PYTHON=... chooses the interpreter.
PYTHON ?= $(shell sh scripts/find-python.sh)
PYTHON := $(PYTHON)
VERSION := $(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null)
VENV := .venv-$(VERSION)
PEERS := .venv-peers-$(VERSION)
BIN := $(VENV)/bin
# The commit that `make bench` times this checkout against.
RELEASE ?= 88bcda2

# Without cached bytecode every import takes three times as long.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install-test test test-quick test-slow ruff lint docs examples notebooks package bench coverage clean

demo: $(VENV)/installed
	$(BIN)/python scripts/demo.py build/demo

install-test: $(VENV)/installed-test

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(PYTEST_ARGS)

# The references, the invariances, and the quickest tests of each layer.
QUICK := tests/test_reference.py tests/test_invariances.py tests/test_package.py tests/test_docstrings.py bayesfrail \
	tests/io tests/formula tests/terms tests/model tests/optimize tests/classical tests/simulate \
	tests/distributions/test_distributions.py tests/ml/test_parametric.py tests/bayes/test_bayes.py
test-quick: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(QUICK) $(PYTEST_ARGS)

# The simulation studies.
test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m slow $(PYTEST_ARGS)

ruff: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

lint: ruff
	$(BIN)/mypy

# Builds the documentation site, afresh so that every warning is seen.
docs: $(VENV)/installed-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

# Runs the manual's examples, and writes their outputs and plots into its pages. PAGES=... picks some.
examples: $(VENV)/installed-test
	$(BIN)/python scripts/run_examples.py $(PAGES)

# Runs every notebook. NOTEBOOK_ARGS=--write also saves the new outputs.
notebooks: $(VENV)/installed-dev
	$(BIN)/python scripts/run_notebooks.py $(NOTEBOOK_ARGS)

package:
	sh scripts/check-package.sh "$(PYTHON)"

bench: $(VENV)/installed $(PEERS)/installed build/release-$(RELEASE)
	$(BIN)/python benchmarks/run.py --peers $(PEERS)/bin/python --release build/release-$(RELEASE) $(BENCH_ARGS)

coverage: $(VENV)/installed
	$(BIN)/python benchmarks/coverage_study.py
	$(BIN)/python benchmarks/coverage_levels.py
	$(BIN)/python benchmarks/coverage_events.py
	$(BIN)/python benchmarks/few_clusters.py
	$(BIN)/python benchmarks/coverage_defaults.py
	$(BIN)/python benchmarks/coverage_forecast.py

clean:
	rm -rf .venv-* build dist docs/generated

$(VENV)/pyvenv.cfg $(PEERS)/pyvenv.cfg:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
		{ echo "bayesfrail needs Python 3.11 or newer. Install one, or name it: make PYTHON=/path/to/python" >&2; exit 1; }
	"$(PYTHON)" -m venv $(@D)

$(VENV)/installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@ $(VENV)/installed

$(PEERS)/installed: benchmarks/peers.txt | $(PEERS)/pyvenv.cfg
	$(PEERS)/bin/python -m pip install -q -r $<
	touch $@

# Without its dependencies, so that it runs on the very same ones.
build/release-%: | $(VENV)/installed
	$(BIN)/python -m pip install -q --no-deps --target $@ "git+file://$(CURDIR)@$*"
