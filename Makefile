PYTHON ?= $(shell command -v python3.11 >/dev/null && python3.11 -c "" 2>/dev/null && echo python3.11 || echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint stubs

# More flags go in ARGS, as in: make demo ARGS="--set protocol.aggregator=mean"
demo: .venv/has-demo
	$(BIN)/tagma run examples/mnist.toml $(ARGS)

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Generated code refuses an older protobuf runtime, and this generator goes with the oldest that we support.
stubs:
	$(PYTHON) -m venv .venv-stubs
	.venv-stubs/bin/python -m pip install --quiet --disable-pip-version-check grpcio-tools==1.70.0
	.venv-stubs/bin/python -m grpc_tools.protoc -I proto --python_out=proto --pyi_out=proto \
		proto/tagma_proto/v1/coordinator.proto

.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[$*]"
	touch $@
