PYTHON_IN_VENV := .venv/bin/python
MPIEXEC := .venv/bin/mpiexec
# nproc would otherwise report OMP_NUM_THREADS, which Firedrake users set to 1.
RANKS ?= $(shell [ "$$(env -u OMP_NUM_THREADS nproc)" -ge 2 ] && echo 2 || echo 1)
OUT ?= results-demo
SERIAL := not parallel or parallel[1]
# These tests compile few kernels, so they are quick even before any are cached.
QUICK := tests/test_layout.py tests/runtime tests/linalg tests/observations tests/priors tests/inference/optimization \
	tests/inference/samplers/test_convergence.py tests/inference/test_steps.py tests/posterior/test_monte_carlo.py \
	tests/groundwater/test_site_file.py tests/groundwater/test_wells.py tests/groundwater/test_pumping.py

export OMP_NUM_THREADS := 1

.PHONY: help env demo test-quick test test-slow test-oldest lint docs

help:
	@echo "make env    install Firedrake and this package (a few minutes the first time)"
	@echo "make demo   install, then invert the example aquifer into $(OUT)/"
	@echo "make test   install, then run the tests; make test-slow runs the long variants"
	@echo "make test-quick    install, then run the direct tests of each part, in under two minutes"
	@echo "make test-oldest   run the tests with the oldest versions that pyproject.toml admits"
	@echo "make lint   install, then run ruff and mypy"
	@echo "make docs   install, then build the manual and the API reference into docs/_build/"

env:
	@./install.sh

demo: env
	$(MPIEXEC) -n $(RANKS) $(PYTHON_IN_VENV) -m rpickle_fd run rpickle_fd/groundwater/site/example/site.toml --out $(OUT)

test-quick: env
	$(PYTHON_IN_VENV) -m pytest -q -n $(RANKS) --dist loadfile -m "not slow and ($(SERIAL))" $(QUICK)

test: env
	$(PYTHON_IN_VENV) -m pytest -n $(RANKS) --dist loadfile -m "not slow and ($(SERIAL))"
	$(MPIEXEC) -n 2 $(PYTHON_IN_VENV) -m pytest -q -m "not slow and parallel[2]"

test-slow: env
	$(PYTHON_IN_VENV) -m pytest -n $(RANKS) -m "slow and ($(SERIAL))"
	$(MPIEXEC) -n 2 $(PYTHON_IN_VENV) -m pytest -q -m "slow and parallel[2]"

test-oldest: env
	grep -oP '"\K[a-z]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' >.venv/oldest.txt
	rm -rf .venv/oldest
	$(PYTHON_IN_VENV) -m pip install -q --prefix .venv/oldest -r .venv/oldest.txt
	PYTHONPATH=$$(echo $(CURDIR)/.venv/oldest/lib/*/site-packages) $(MAKE) test

lint: env
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	$(PYTHON_IN_VENV) -m mypy

docs: env
	$(PYTHON_IN_VENV) -m sphinx --fail-on-warning --fresh-env --quiet docs docs/_build
