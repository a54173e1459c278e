PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-bounds lint benchmark clean

demo: .venv/.plot
	$(BIN)/python -m tools.demo "$(GENOMES)"

test: .venv/.test
	$(BIN)/obikmer compile
	$(BIN)/pytest -q -n auto --maxprocesses 8

# The tests of the kernels again, with every array index checked.
test-bounds: .venv/.test
	NUMBA_BOUNDSCHECK=1 $(BIN)/obikmer compile
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n auto --maxprocesses 8 -k 'not least_budget' \
		--ignore tests/test_crashes.py --ignore tests/test_cluster.py --ignore tests/test_cli.py

lint: .venv/.test .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.plot
	$(BIN)/python -m tools.benchmark $(SECTIONS)

clean:
	rm -rf .venv build demo benchmark-data *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Each of these marks an extra as installed.
.venv/.plot .venv/.test .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
