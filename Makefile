# Each target first builds the environment that it needs.
#   make run RANKS=4 ARGS="--wavenumber 12"
#   make test ARGS="-k greedy"

RANKS ?= $(shell [ "$$(nproc)" -ge 2 ] && echo 2 || echo 1)
ARGS ?=
RECIPE := pyproject.toml constraints.txt scripts/setup.sh
PYTEST := -m pytest -n auto --dist worksteal

.PHONY: run test test-slow test-complex test-bare lint bench setup clean

run: .venv/.ready
	.venv/bin/mpirun -n $(RANKS) .venv/bin/python -m helmholtz_resonator $(ARGS)

test: .venv/.ready
	.venv/bin/python $(PYTEST) -m "not slow" $(ARGS)

# The long sweeps, and the checks on two hosts and under Open MPI.
test-slow: .venv/.ready
	.venv/bin/python $(PYTEST) -m slow $(ARGS)

# Without the longer tests that never reach PETSc, which are the same on either build.
NO_PETSC := checker hard_spectra invariance scalar singularities verdicts
test-complex: .venv-complex/.ready
	.venv-complex/bin/python $(PYTEST) -m "not slow" \
		$(NO_PETSC:%=--ignore tests/mri/search/test_%.py) --ignore tests/mri/io $(ARGS)

# NumPy and SciPy alone: the tests that need more skip themselves.
test-bare: .venv-bare/.ready
	.venv-bare/bin/python $(PYTEST) -m "not slow" $(ARGS)

lint: .venv/.ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: .venv/.ready .venv-complex/.ready
	.venv/bin/python -m benchmarks $(ARGS)

setup: .venv/.ready

clean:
	rm -rf .venv .venv-* build dist *.egg-info

.venv/.ready: $(RECIPE)
	bash scripts/setup.sh real .venv

.venv-%/.ready: $(RECIPE)
	bash scripts/setup.sh $* .venv-$*
