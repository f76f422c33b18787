PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv pip install --quiet --compile-bytecode
LOCKED_UV = "$$(grep '^uv==' requirements.lock)"
QUICK_TESTS := read result promises resume model engine flows/test_cli.py
SHORT_TESTS := promises model read/test_times.py read/test_zarr.py engine/test_added_rows.py
TEST_TOOLS := geopandas gpxpy hypothesis mpmath odfpy openpyxl pytest pytest-xdist sympy
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)

.PHONY: demo test lint install lock floor newest api bench paper clean

# Compiling the bytecode of all that is installed takes far longer than that of what the demo imports.
demo: .venv/runnable
	PYTHONDONTWRITEBYTECODE= $(BIN)/gmmf demo -o demo

# A third process keeps both cores busy while another waits for a server, or for a kernel to compile.
test: install
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 3 --dist loadgroup --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

# Giving the environment a pip takes seconds, so it waits for `make install` where Python's own will do.
.venv/bin/uv:
	$(PYTHON) -m venv --without-pip .venv
	$(PYTHON) -m pip --python .venv install --quiet $(LOCKED_UV) 2> /dev/null || \
		{ $(BIN)/python -m ensurepip > /dev/null && $(BIN)/python -m pip install --quiet $(LOCKED_UV); }

.venv/runnable: requirements.lock pyproject.toml | .venv/bin/uv
	$(BIN)/uv pip install --quiet --python .venv --constraint requirements.lock -e .
	touch $@

.venv/installed: requirements.lock pyproject.toml | .venv/bin/uv
	$(UV) --python .venv -r requirements.lock -e .
	$(BIN)/python -m ensurepip --default-pip > /dev/null
	touch .venv/runnable $@

lock: install
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock

# The lowest versions that pyproject.toml allows. The tools of the tests come after, and may change none.
floor: .venv/bin/uv
	rm -rf .venv-floor
	$(PYTHON) -m venv --without-pip .venv-floor
	$(BIN)/uv pip install --quiet --python .venv-floor --resolution lowest-direct -r pyproject.toml -e . \
		--extra geopackage --extra zarr
	$(BIN)/uv pip freeze --quiet --python .venv-floor --exclude-editable > .venv-floor/lowest.txt
	$(BIN)/uv pip install --quiet --python .venv-floor -c .venv-floor/lowest.txt $(TEST_TOOLS)
	PREFECT_HOME=.venv-floor/prefect .venv-floor/bin/gmmf demo -o .venv-floor/demo
	.venv-floor/bin/pytest -q $(addprefix tests/,$(QUICK_TESTS))

# The newest versions that pyproject.toml allows, on the newest Python here, from a wheel built with them.
newest: .venv/bin/uv
	rm -rf .venv-newest
	$(NEWEST_PYTHON) -m venv --without-pip .venv-newest
	.venv-newest/bin/python --version
	$(BIN)/uv build --quiet --wheel --python .venv-newest --out-dir .venv-newest/dist
	$(BIN)/uv pip install --quiet --python .venv-newest "$$(ls .venv-newest/dist/*.whl)[geopackage,zarr]" $(TEST_TOOLS)
	cd .venv-newest && PYTHONDONTWRITEBYTECODE= PREFECT_HOME=prefect bin/gmmf demo -o demo
	PYTHONDONTWRITEBYTECODE= .venv-newest/bin/pytest -q -n 2 --dist loadgroup $(addprefix tests/,$(SHORT_TESTS))

api: install
	$(BIN)/python docs/make_api.py

# The peers get an environment of their own. Their list is complete, and overrides what they ask of numpy.
.venv-bench/installed: .venv/installed benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(UV) --python .venv-bench -r requirements.lock -e .
	$(UV) --python .venv-bench --no-deps -r benchmarks/requirements.txt
	touch $@

# For some rows alone: make bench ROWS="k m"
bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.speed $(ROWS)

paper: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.paper

clean:
	rm -rf .venv .venv-bench .venv-floor .venv-newest demo
