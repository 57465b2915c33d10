PYTHON ?= python3

.PHONY: demo test lint docs benchmark clean

# Runs the Python example in the README.
demo: .venv-demo/installed
	@sed -n '/^```python$$/,/^```$$/p' README.md | grep -v '^```' | .venv-demo/bin/python -

# The workers fill the cores, and more BLAS threads make some tests five times slower.
test: .venv-test/installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -n auto --dist worksteal

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-test/installed
	.venv-test/bin/sphinx-build -q -W --keep-going docs docs/_build

benchmark: .venv-benchmark/installed
	.venv-benchmark/bin/python -m benchmarks.speed

clean:
	rm -rf .venv-demo .venv-test .venv-benchmark docs/_build docs/api docs/examples

.venv-test/installed: EXTRAS = [test,lint,docs]
.venv-benchmark/installed: EXTRAS = [benchmark]

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.$(EXTRAS)'
	touch $@
