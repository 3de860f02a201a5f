# The Node verifier, and the npm workspace that it shares with the examples, the interop tests and the benchmarks.

NODE_FOLDERS := verifiers/node examples/express examples/nextjs tests/interop bench/offboarding bench/peers web server/assets
NODE_TEST := FIELDPASS_BIN=$(abspath $(or $(FIELDPASS_BIN),$(TARGET)/debug)) node --test --test-reporter=spec --test-concurrency=2

.PHONY: npm-install node-packages test-verifier-node lint-node format-node example-express example-nextjs

SUITES += test-verifier-node
lint: lint-node

# Runs a command if there is a Node to run it with, and otherwise names what is missing.
with-node = @if verifiers/node/scripts/has-node; then $(1); else scripts/missing "Node 20.19 or later"; fi

npm-install:
	@verifiers/node/scripts/install

node-packages: npm-install
	$(call with-node,npx tsc --build verifiers/node tests/interop/kit examples/express bench/offboarding bench/peers)

example-express: node-packages

# Its build also checks its types.
example-nextjs: node-packages
	$(call with-node,npm run --silent build --workspace examples/nextjs)

test-verifier-node: build node-packages
	$(call with-node,$(NODE_TEST) verifiers/node/test/*.test.js)

lint-node: node-packages
	$(call with-node,git ls-files -z --cached --others --exclude-standard $(NODE_FOLDERS) eslint.config.js ':!*.md' \
		| xargs -0 npx prettier --check --ignore-unknown && npx eslint --max-warnings 0 $(NODE_FOLDERS))

format-node: node-packages
	$(call with-node,git ls-files -z --cached --others --exclude-standard $(NODE_FOLDERS) eslint.config.js ':!*.md' \
		| xargs -0 npx prettier --write --ignore-unknown --log-level warn)
