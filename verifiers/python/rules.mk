# The Python verifier, tested against the real hub and agent.

.PHONY: python-tools test-verifier-python lint-verifier-python

PYTHON_TOOLS := $(abspath $(TARGET))/tools/python
# Runs the rest of a recipe's line, unless Python is missing, which `python-tools` has then said.
WITH_PYTHON := [ -d $(PYTHON_TOOLS) ] || exit 0; export PATH="$(PYTHON_TOOLS)/bin:$$PATH" RUFF_NO_CACHE=true;

SUITES += test-verifier-python
lint: lint-verifier-python

python-tools:
	@verifiers/python/venv $(PYTHON_TOOLS) verifiers/python/requirements.txt

test-verifier-python: build python-tools
	@$(WITH_PYTHON) export FIELDPASS_BIN="$${FIELDPASS_BIN:-$(abspath $(TARGET))/debug}"; \
		cd verifiers/python && pytest -q -p no:cacheprovider

lint-verifier-python: python-tools
	@$(WITH_PYTHON) cd verifiers/python && ruff format --check && ruff check && \
		mypy --cache-dir $(PYTHON_TOOLS)/mypy/verifier
	@$(WITH_PYTHON) cd tests/peers && ruff format --check && ruff check
