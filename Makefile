PYTHON ?= python3
BIN := .venv/bin
PEER := .venv-peer/bin/python
READY := .venv/.installed

.PHONY: install demo federation test lint docs sweep lowest bench peer

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement constraints.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/torchdual demo

federation: $(READY)
	$(BIN)/python -m recipes.federation

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

docs: $(READY)
	$(BIN)/mkdocs build

sweep: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m recipes.sweep

# Every "name>=version" of the package and of its extra "formats" becomes "name==version".
lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^formats/p' pyproject.toml | grep -oE '[a-z-]+>=[0-9.]+' | sed 's/>=/==/' > .venv-lowest/pins
	.venv-lowest/bin/pip install --quiet --requirement constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/pins --editable ".[test]"
	OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2

bench: $(READY)
	$(BIN)/python -m recipes.bench $(if $(wildcard $(PEER)),--peer $(PEER))

# decent-bench needs Python 3.13 and is under the AGPL, so it gets an environment of its own.
peer:
	python3.13 -m venv .venv-peer
	.venv-peer/bin/pip install --quiet decent-bench==0.3.0

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
