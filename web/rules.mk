# The browser agent and the operator app. It builds on verifiers/node/rules.mk.

.PHONY: web-agent web-browser operator-app test-web lint-web

SUITES += test-web
lint: lint-web
# ESLint reads the agent's types when it checks the app.
lint-node: web-agent

web-agent: npm-install
	$(call with-node,npx tsc --build web/agent)

operator-app: web-agent
	$(call with-node,node web/app/build.js)

lint-web: web-agent
	$(call with-node,npx tsc --project web/app && npx tsc --project web/app/worker)

# scripts/need has named Chromium if it is missing.
WEB_SUITES = unit $(if $(CHROMIUM)$(shell command -v chromium || command -v chromium-browser),app agent)

test-web: build node-packages web-agent web-browser
	$(call with-node,$(NODE_TEST) $(WEB_SUITES:%=web/tests/%/*.test.js))

web-browser:
	@$(if $(CHROMIUM),,scripts/need chromium)
