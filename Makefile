PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALLED = $(VENV)/.installed
# Tests run in two processes, whose BLAS threads would only get in each other's way.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: install demo docs test test-lowest test-install test-hpc test-hosts test-kills lint benchmark

install: $(INSTALLED)

# The demo and the site do without the test tools, VTK and MPI, which take long to install.
$(INSTALLED): EXTRAS = [dev]
$(INSTALLED)-docs: EXTRAS = [docs]
$(INSTALLED) $(INSTALLED)-docs $(INSTALLED)-demo: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".$(EXTRAS)"
	$(BIN)/python -m compileall -q cnm_dask
	touch $@

demo: $(INSTALLED)-demo
	$(BIN)/cnm-dask demo --overwrite

docs: $(INSTALLED)-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# pip cannot resolve to the lowest versions; uv can.
test-lowest: $(INSTALLED)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable ".[dev]"
	$(ONE_THREAD) .venv-lowest/bin/python -m pytest --numprocesses 2 --dist loadfile

test-install:
	PYTHON=$(PYTHON) tests/install.sh

test-hpc: $(INSTALLED)
	tests/hpc/single_node.sh $(BIN)/python -m pytest tests/hpc/test_batch_systems.py

test-hosts: $(INSTALLED)
	tests/hosts/isolated.sh $(BIN)/python -m pytest tests/hosts/test_across_hosts.py
	tests/hpc/single_node.sh $(BIN)/python -m pytest tests/hpc/test_batch_systems.py -k job_script

test-kills: $(INSTALLED)
	$(BIN)/python -m pytest -rP --show-capture=stdout tests/hosts/test_kills.py

benchmark: $(INSTALLED) .venv-peers/.installed
	$(BIN)/python benchmarks/whole_job.py
	$(BIN)/python benchmarks/rivals.py
	$(BIN)/python benchmarks/peers.py .venv-peers/bin/python

.venv-peers/.installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet xeofs flowtorch-fluid scikit-learn zarr "dask[array]"
	-.venv-peers/bin/python -m pip install --quiet pyloworder
	touch $@

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
