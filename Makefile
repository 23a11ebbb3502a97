PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
DEMO := out/demo
SEEDS := 0 1 2

.PHONY: install demo serve quick test lint docs bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) --editable '.[dev]'
	touch $@

# Simulate patients, train three members, and score their vote on the test patients. Then read a
# real ECG, which pydicom installs, with the shipped model.
demo: install
	rm -rf $(DEMO)
	$(BIN)/ecgjax data simulate --out $(DEMO)/data
	for seed in $(SEEDS); do \
		$(BIN)/python train.py demo --data $(DEMO)/data --out $(DEMO)/seed$$seed --set seed=$$seed || exit; \
	done
	$(BIN)/python evaluate.py $(SEEDS:%=$(DEMO)/seed%) --combine vote --out $(DEMO)/report
	cp "$$($(BIN)/python -c 'from pydicom import examples; print(examples.get_path("waveform"))')" $(DEMO)/real.dcm
	$(BIN)/ecgjax predict $(DEMO)/real.dcm --explain $(DEMO)/real.png

# The platform on the shipped models. SERVE takes options, and runs of your own.
serve: install
	mkdir -p out
	$(BIN)/ecgjax serve --database out/demo.db $(SERVE)

# The tests that need no training, browser or compiler for accelerators.
quick: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in out/manual.
docs: install
	$(BIN)/mkdocs build --strict

# PyTorch is for this comparison only. BENCH takes options, such as "--only drsl --eager".
bench: install
	$(PIP) torch==2.13.0
	PYTHONPATH=benchmarks $(BIN)/python -m versus $(BENCH)
