PYTHON ?= python3
# The Flink job server must match the SDK's version, so both are pinned to this one.
BEAM := apache-beam==2.77.0

# The tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs integration reference clean

demo: .venv-demo/ready
	.venv-demo/bin/python -m pipeline --runner=DirectRunner --save_sketch

test: .venv/ready
	.venv/bin/python -m pytest -q -n 3 --dist worksteal -p tests.quick -m 'not slow'

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-logo

docs: .venv/ready-docs
	.venv/bin/mkdocs build --strict

integration: .venv/ready-integration
	.venv/bin/python -m pytest -q -n 3 --dist worksteal -p tests.quick -m slow
	.venv/bin/python -m pytest -q --durations=15 -n 3 --dist loadgroup -m 'not alone' tests/integration
	.venv/bin/python -m pytest -q -m alone tests/integration

reference: .venv/ready
	.venv/bin/python -m infra.reference
	.venv/bin/python -m infra.dataflow.metadata > infra/dataflow/metadata.json

clean:
	rm -rf .venv .venv-demo output site

# Makes the target's virtual environment and installs $(1) into it, with uv, which takes seconds where pip takes minutes.
define install
	test -x $(@D)/bin/uv || { $(PYTHON) -m venv $(@D) && $(@D)/bin/pip install --quiet --disable-pip-version-check uv; }
	$(@D)/bin/uv pip install --quiet --compile-bytecode --python $(@D)/bin/python '$(BEAM)' --editable '$(1)'
	touch $@
endef

.venv-demo/ready: pyproject.toml
	$(call install,.)

.venv/ready: pyproject.toml
	$(call install,.[dev])

.venv/ready-docs: .venv/ready
	$(call install,.[docs])

.venv/ready-integration: .venv/ready
	$(call install,.[integration])
