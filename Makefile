PYTHON ?= python3

.PHONY: demo test lint benchmark clean

# Runs the Python example in the README.
demo: .venv-demo/installed
	@sed -n '/^```python$$/,/^```$$/p' README.md | grep -v '^```' | .venv-demo/bin/python -

test: .venv-test/installed
	.venv-test/bin/python -m pytest

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

benchmark: .venv-benchmark/installed
	.venv-benchmark/bin/python benchmarks/speed.py
	.venv-benchmark/bin/python benchmarks/inference.py

clean:
	rm -rf .venv-demo .venv-test .venv-benchmark

.venv-test/installed: EXTRAS = [test,lint]
.venv-benchmark/installed: EXTRAS = [benchmark]

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.$(EXTRAS)'
	touch $@
