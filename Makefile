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

# The tests that depend on PETSc's scalars.
SCALARS := mri/problems mri/test_sensitivity.py mri/test_response.py test_examples.py \
	resonator/test_fields.py $(patsubst %,mri/search/test_%.py,condensation inexact many)
test-complex: .venv-complex/.ready
	.venv-complex/bin/python $(PYTEST) -m "not slow or both_builds" $(SCALARS:%=tests/%) \
		tests/resonator/test_command.py::test_users_mesh_on_two_ranks $(ARGS)

# NumPy and SciPy alone: the tests that need more skip themselves. The long ones that need no more
# than those would only repeat `make test`.
LONG := branch_points conditioning free_bodies gate hard_spectra invariance kernels large nearest \
	planted reference scalar singularities stability verdicts
test-bare: .venv-bare/.ready
	.venv-bare/bin/python $(PYTEST) -m "not slow" $(LONG:%=--ignore tests/mri/search/test_%.py) $(ARGS)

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
