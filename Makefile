PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
DEMO := out/demo
SEEDS := 0 1 2

.PHONY: install demo serve test lint bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable '.[dev]'
	touch $@

# Simulate patients, train three members, and score their vote on the test patients.
demo: install
	rm -rf $(DEMO)
	$(BIN)/ecgjax data simulate --out $(DEMO)/data
	for seed in $(SEEDS); do \
		$(BIN)/python train.py demo --data $(DEMO)/data --out $(DEMO)/seed$$seed --set seed=$$seed || exit; \
	done
	$(BIN)/python evaluate.py $(SEEDS:%=$(DEMO)/seed%) --combine vote --out $(DEMO)/report

# The platform on the demo's ensemble, which it trains if need be. SERVE takes options.
serve: install
	test -f $(DEMO)/report/report.html || $(MAKE) demo
	$(BIN)/ecgjax serve $(SEEDS:%=$(DEMO)/seed%) --database out/demo.db $(SERVE)

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# PyTorch is for this comparison only. BENCH takes options, such as "--only drsl --eager".
bench: install
	$(PIP) torch==2.13.0
	PYTHONPATH=benchmarks $(BIN)/python -m versus $(BENCH)
