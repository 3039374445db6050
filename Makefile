PYTHON ?= python3
NEWEST_PYTHON ?= >=3.13
NOTEBOOKS ?= notebooks/*.ipynb
BIN := .venv/bin
# Python compiles the few modules that are used, which is far quicker than pip compiling them all.
INSTALL := $(BIN)/pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
SIDE_BY_SIDE := -n 2 --dist worksteal

.PHONY: install demo test test-slow test-embed test-lowest test-newest lint docs notebooks notebook-outputs bench bench-shards bench-partitions bench-checks bench-links race stress mutations fuzz drill drill-slurm

install: .venv/.installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

# Only the operator's schemas are read from dask-kubernetes, so its own dependencies are left out.
.venv/.dev-installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --no-deps dask-kubernetes
	touch .venv/.installed $@

.venv/.docs-installed: .venv/.installed
	$(INSTALL) --editable '.[docs]'
	touch $@

.venv/.embed-installed: .venv/.dev-installed
	$(INSTALL) --editable '.[embed]' playwright $(TORCH)
	touch $@

.venv/.notebooks-installed: .venv/.installed
	$(INSTALL) --editable '.[notebooks]'
	touch $@

demo: .venv/.installed
	$(BIN)/sspch demo

test: .venv/.dev-installed
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "not slow and not embed"

test-slow: .venv/.dev-installed
	$(BIN)/pytest $(SIDE_BY_SIDE) -m slow

test-embed: .venv/.embed-installed
	$(BIN)/pytest $(SIDE_BY_SIDE) -m embed tests/embedding tests/link/test_review.py tests/project/test_docs.py tests/project/test_docstrings.py

# The lowest declared version of each dependency, on the lowest Python; and the newest of both.
test-lowest: RESOLUTION := lowest-direct
test-lowest: VERSION := 3.11
test-newest: RESOLUTION := highest
test-newest: VERSION := $(NEWEST_PYTHON)
test-lowest test-newest: .venv/.dev-installed
	$(BIN)/uv venv --quiet --clear --python '$(VERSION)' .venv/$@
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/$@ --resolution $(RESOLUTION) --editable '.[dev]'
	$(BIN)/uv pip install --quiet --python .venv/$@ --no-deps dask-kubernetes
	.venv/$@/bin/pytest $(SIDE_BY_SIDE) -m "not embed" $(TESTS)

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.docs-installed
	$(BIN)/typer sspch_dist.cli utils docs --name sspch --title "Command reference" --output docs/site/commands.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site
	cp build/site/README.html build/site/index.html

notebooks: .venv/.notebooks-installed
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks $(JUPYTER_FLAGS)

# Needs SSPCH_DATA_DIR, for the paper's notebook.
notebook-outputs: .venv/.notebooks-installed
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace --ExecutePreprocessor.record_timing=False $(NOTEBOOKS)

bench: .venv/.dev-installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/hamming_search.py
	$(BIN)/python benchmarks/serving.py
	$(BIN)/python benchmarks/commands.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/loose.py growth nothing simulation
	$(BIN)/python benchmarks/scale_out.py simulation
	$(BIN)/python benchmarks/replicas.py simulation
	$(BIN)/python benchmarks/ingest.py

# embedding-reader needs older libraries, and so an environment of its own.
bench-shards: .venv/.dev-installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/reader
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/reader embedding-reader
	EMBEDDING_READER_PYTHON=.venv/reader/bin/python $(BIN)/python benchmarks/shards.py $(PARTS)

# Needs SSPCH_DATA_DIR.
bench-partitions: .venv/.dev-installed
	$(BIN)/python benchmarks/partitions.py $(PARTS)

# Needs SSPCH_DATA_DIR.
bench-checks: .venv/.dev-installed
	$(BIN)/python benchmarks/checks.py $(PARTS)

# Needs SSPCH_DATA_DIR. Splink gets an environment of its own.
bench-links: .venv/.dev-installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/splink
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv/splink 'splink>=5' pandas pyarrow scikit-learn
	PEERS_PYTHON=.venv/splink/bin/python $(BIN)/python benchmarks/links.py $(PARTS)

# Needs SSPCH_DATA_DIR.
race: .venv/.installed
	$(INSTALL) --editable '.[peers]' $(TORCH)
	$(BIN)/python benchmarks/race.py

# Needs root, for network namespaces.
drill: .venv/.dev-installed
	$(BIN)/python tests/support/multi_host.py --namespaces

drill-slurm: .venv/.dev-installed
	$(BIN)/python tests/support/slurm_drill.py

stress: .venv/.dev-installed
	$(BIN)/python tests/support/stress.py 1000

mutations: .venv/.dev-installed
	$(BIN)/python tests/support/mutations.py

fuzz: .venv/.dev-installed
	$(BIN)/python tests/support/fuzz.py
