PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile --durations 10

# Without cached bytecode, every worker and subprocess of the tests would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint docs pictures

demo: .venv/all.stamp
	$(BIN)/dnsgp demo --overwrite

test: .venv/dev.stamp
	$(PYTEST)

# The same tests, with the lowest declared version of every dependency. pip takes too long to resolve these.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n -E 's/^ *"([A-Za-z0-9-]+)(\[.*\])?>=(.*)",$$/\1==\3/p' pyproject.toml > .venv-lowest/floors.txt
	.venv-lowest/bin/python -m pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --constraint .venv-lowest/floors.txt --editable ".[dev]"
	$(PYTEST:$(BIN)/%=.venv-lowest/bin/%)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev.stamp
	$(BIN)/mkdocs build --strict

pictures: .venv/dev.stamp
	$(BIN)/python docs/pictures.py

# uv installs in a fraction of pip's time, but does not read pip's settings, such as a private index.
.venv/%.stamp: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --editable ".[$*]" || $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
