PYTHON ?= python3
BIN := .venv/bin
IS_RECENT := import sys; sys.exit(sys.version_info < (3, 11))
# A .venv is set up again if it is missing, was made by an old Python, or was left without pip.
NEW_VENV := $(shell $(BIN)/python -c 'import pip; $(IS_RECENT)' 2>/dev/null || echo new-venv)
BASE := .image_cache/base

.PHONY: run test test-long compiled lint benchmarks image new-venv

run: .venv/installed
	$(BIN)/primex launch --topology grid40

# Three workers keep two cores busy, since many tests wait for processes.
test: compiled
	$(BIN)/python -m pytest -m "not long" --numprocesses 3 --dist worksteal

test-long: compiled
	$(BIN)/python -m pytest -m long --numprocesses 3 --dist loadfile

# The tests start hundreds of commands, and with PYTHONDONTWRITEBYTECODE set each would compile the source.
compiled: .venv/installed-dev
	@$(BIN)/python -m compileall -q agents coordinator primex primex_app topologies

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks

image: .venv/installed-dev $(BASE).tar
	$(BIN)/python -m pytest --capture=no tests/deployment/built_image.py

# Stands in for the Dockerfile's FROM image: this machine's Debian release, from the mirror that apt uses.
$(BASE).tar:
	@[ "$$(id -u)" = 0 ] && command -v buildah >/dev/null && command -v debootstrap >/dev/null || \
	  { echo "make image needs root on Debian, and: apt-get install buildah debootstrap iproute2 nftables" >&2; exit 1; }
	rm -rf --one-file-system $(BASE) && mkdir -p $(BASE)
	release=$$(. /etc/os-release && echo $$VERSION_CODENAME) && \
	mirror=$$(apt-get indextargets --format '$$(REPO_URI)' 'Label: Debian' "Codename: $$release" | head -n 1) && \
	debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates \
	  $$release $(BASE) "$${mirror:?apt knows no Debian mirror. Run apt-get update.}"
	tar --create --file $@.part --directory $(BASE) --exclude './dev/*' --exclude '*.deb' .
	rm -rf --one-file-system $(BASE) && mv $@.part $@

new-venv:
	@$(PYTHON) -c '$(IS_RECENT)' 2>/dev/null || { \
	  echo "primex needs Python 3.11 or later, but $(PYTHON) is $$($(PYTHON) --version 2>/dev/null || echo older or missing)." \
	    "Name another, as in: make run PYTHON=python3.12" >&2; exit 1; }
	@rm -f .venv/bin/python .venv/bin/python3 .venv/installed .venv/installed-dev
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(NEW_VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# pip would compile every package's own tests too, and on one core. A file that does not compile is no loss.
.venv/installed-dev: pyproject.toml $(NEW_VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	@$(BIN)/python -m compileall -qq -j 0 -x '/(tests|plotly|mypy|mypyc)/' .venv/lib || true
	@touch $@ .venv/installed
