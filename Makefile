# Each target sets up what it needs in .venv. To choose the interpreter: make PYTHON=python3.12 test
PYTHON ?= python3
RUN := .venv/bin/python

.PHONY: demo test bench lint docs figures oldest

demo: .venv/has-plot
	$(RUN) docs/demo.py

test: .venv/has-dev
	$(RUN) -m pytest -n auto $(ARGS)

bench: .venv/has-dev
	$(RUN) -m tests.benchmarks $(ARGS)

lint: .venv/has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: .venv/has-docs
	$(RUN) -m sphinx -q --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

# The manual's figures are drawn by its own examples.
figures: .venv/has-dev
	$(RUN) -m tests.test_docs

# Old libraries use calls that their own newer dependencies deprecate.
oldest: | .venv/bin/pip
	$(RUN) -m venv --clear .venv/oldest
	$(RUN) .ci/lower_bounds.py > .venv/oldest/pins.txt
	.venv/oldest/bin/pip install --quiet --disable-pip-version-check -c .venv/oldest/pins.txt --editable '.[dev]'
	.venv/oldest/bin/python -m pytest -n auto -W ignore::DeprecationWarning $(ARGS)

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("msxr needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12 demo")'
	$(PYTHON) -m venv .venv

# A stamp for each extra, so that it is installed again only when the requirements change.
.venv/has-%: pyproject.toml | .venv/bin/pip
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
