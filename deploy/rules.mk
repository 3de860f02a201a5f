# The deployment files and the release archive. It builds on verifiers/python/rules.mk and web/rules.mk.
# docs/deploy.md says what this does and does not run.

.PHONY: deploy-tools test-deploy lint-deploy

SUITES += test-deploy
lint: lint-deploy

deploy-tools:
	@scripts/need prometheus caddy compose systemd

test-deploy: build operator-app python-tools deploy-tools
	@$(WITH_PYTHON) export FIELDPASS_BIN="$${FIELDPASS_BIN:-$(abspath $(TARGET))/debug}" \
		PATH="$(abspath $(TARGET))/tools/debian/usr/bin:$$PATH" PYTHONDONTWRITEBYTECODE=1; \
		cd deploy/tests && pytest -q -rs -p no:cacheprovider

lint-deploy: python-tools
	@$(WITH_PYTHON) cd deploy/tests && ruff format --check && ruff check
