SHELL := bash
PYTHON ?= python3
JOBS ?= 2
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-plain test-oldest lint verify bench papers
.PHONY: kroese-nicola miretskiy miretskiy-tables miretskiy-figures obal-sanders goricheva sztrik-kim

demo: $(INSTALLED)
	$(BIN)/rare-sim run configs/fluid_breakdown.yaml configs/mmpp_breakdown.yaml

test: $(INSTALLED)-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

# A part of the tests on plain numba, which takes over on a release of numba that is not yet tested.
test-plain: $(INSTALLED)-dev
	RARE_SIM_PLAIN_NUMBA=1 $(BIN)/pytest -q -n 2 --dist worksteal tests/numerics

lint: $(INSTALLED)-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# Each folder of tests is a part. One that has passed is not run again until the code changes.
PARTS := $(sort $(patsubst tests/%/,%,$(dir $(wildcard tests/*/test_*.py))))
VERIFIED := $(shell find rare_sim tests configs -type f -not -path '*/__pycache__/*')

verify:
	$(MAKE) --keep-going $(patsubst %,.verify/%.passed,$(or $(ONLY),$(PARTS)))

# pytest exits with 5 if the folder has no long checks.
.verify/%.passed: $(VERIFIED) | $(INSTALLED)-dev
	@mkdir -p .verify
	set -o pipefail; $(BIN)/pytest -v -rfP --durations 0 --durations-min 60 -n $(JOBS) --dist worksteal \
		-m verify tests/$* | tee .verify/$*.log || test $$? = 5
	touch $@

# The oldest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --editable '.[dev,cluster]' \
		$$(sed -nE '/^(dependencies|cluster) /,/]$$/s/.*"([^">]+)>=([0-9.]+).*/\1==\2.*/p' pyproject.toml | grep -vE '^(ciw|stormpy)')
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal

# Storm has no wheel for some platforms, and the other benchmarks do not need it.
# Start-up is timed with fresh bytecode, and GillesPy2 looks for SCons on the PATH.
bench: $(INSTALLED)
	-$(BIN)/pip install --quiet --editable '.[bench,cluster]'
	$(BIN)/python -m compileall -q rare_sim
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python benchmarks/run.py $(ONLY)

papers: kroese-nicola miretskiy obal-sanders goricheva sztrik-kim

kroese-nicola: $(INSTALLED)
	$(BIN)/rare-sim run configs/fluid_breakdown.yaml configs/mmpp_breakdown.yaml --out results/papers --plot

miretskiy: miretskiy-tables miretskiy-figures

miretskiy-tables: $(INSTALLED)
	$(BIN)/rare-sim run configs/tandem_second_bottleneck.yaml configs/tandem_first_bottleneck.yaml \
		configs/slowdown_mild.yaml configs/slowdown_strong.yaml --out results/papers

miretskiy-figures: $(INSTALLED)
	$(BIN)/python figures/tandem.py results/papers

obal-sanders: $(INSTALLED)
	$(BIN)/rare-sim run configs/performability_tails.yaml --out results/papers
	$(BIN)/python figures/performability.py results/papers

goricheva: $(INSTALLED)
	$(BIN)/rare-sim run configs/brownian_*.yaml --out results/papers
	$(BIN)/python figures/gaussian.py results/papers

sztrik-kim: $(INSTALLED)
	$(BIN)/rare-sim run configs/fast_arrivals.yaml configs/fast_service.yaml --out results/papers
	$(BIN)/python figures/finite_source.py results/papers

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q rare_sim
	touch $@

$(INSTALLED)-dev: $(INSTALLED)
	$(BIN)/pip install --quiet --editable '.[dev,cluster]'
	touch $@
