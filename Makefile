# `make quick` is the check after an edit. `make test` runs everything, and installs what it needs on a new machine.
# docs/testing.md describes both.

TARGET := $(or $(CARGO_TARGET_DIR),target)
GENERATED := $(TARGET)/bindings
# What `make test` runs besides `lint`. Each rules.mk adds its own.
SUITES := test-rust

# Huge pages make rustc about a fifth faster. Its allocator, jemalloc, has them only on Linux.
ifeq ($(shell uname -s),Linux)
export MALLOC_CONF ?= thp:always,metadata_thp:always
endif

.PHONY: build release package bindings demo quick test stages test-rust rust-test-tools released-agent lint lint-rust
.PHONY: bench simulate mutants fuzz

# Every debug build names the whole workspace. With `-p`, dependencies get other features and are compiled again.
build:
	@scripts/need rust
	cargo build --workspace --locked

demo: operator-app
	@scripts/need rust
	cargo build --workspace --locked --bin fieldpass --bin fieldpass-agent --bin demo-story
	@$(TARGET)/debug/demo-story $(TARGET)/demo web/app/dist

# AREA=hub or AREA=hub::refresh runs one part of tests/suite.
quick:
	@scripts/need rust
	@scripts/quick "$(AREA)"

# JOBS=1 runs one stage at a time.
test:
	@scripts/run-stages $(MAKE_COMMAND) stages

test-rust: build rust-test-tools released-agent
	cargo test --workspace --locked --no-fail-fast

rust-test-tools:
	@scripts/need postgresql pgbouncer keyring clamd faketime tinyproxy tutorial
	@verifiers/python/venv $(TARGET)/tools/s3 tests/s3/requirements.txt
	@verifiers/python/venv $(TARGET)/tools/schemathesis tests/schemathesis/requirements.txt
	@verifiers/python/venv $(TARGET)/tools/peers tests/peers/requirements.txt

# It comes after the build, whose compiled dependencies it uses.
released-agent: build
	@scripts/released-agent $(TARGET)

lint: lint-rust

lint-rust:
	@scripts/need rust
	cargo fmt --all --check
	@scripts/mutants --check
	cargo clippy --workspace --all-targets --features fieldpass-fuzz/fuzzing --locked -- -D warnings

release:
	@scripts/need rust
	cargo build --release --locked --no-default-features -p fieldpass -p fieldpass-agent -p fieldpass-tests -p fieldpass-bench

package: operator-app
	@scripts/need rust
	cargo build --release --locked -p fieldpass -p fieldpass-agent
	@scripts/package $(TARGET)/release $(TARGET)/package

# ONLY=refresh,storm runs some parts of the Rust benchmarks: docs/benchmarks.md names them.
bench: release bench-peers
	@scripts/need postgresql
	cargo build --profile mobile --locked -p fieldpass-bindings --features policies
	cp $(TARGET)/mobile/libfieldpass_ffi.so $(TARGET)/mobile/with-policies.so
	cargo build --profile mobile --locked -p fieldpass-bindings
	$(TARGET)/release/fieldpass-bench $(TARGET) $(TARGET)/mobile/libfieldpass_ffi.so $(TARGET)/mobile/with-policies.so
	@$(MAKE) --no-print-directory bench-offboarding

FIRST ?= 0
RUNS ?= 10000
simulate: release
	$(TARGET)/release/simulate $(FIRST) $(RUNS)

mutants:
	@scripts/mutants $(TARGET)

# Seconds for each target.
EACH ?= 60
fuzz:
	@scripts/fuzz $(TARGET)/fuzz $(EACH)

# Kotlin and Swift for the debug library, which the platform tests load.
bindings: build
	@rm -rf $(GENERATED)
	$(TARGET)/debug/fieldpass-bindgen generate --no-format --metadata-no-deps --language kotlin \
		--out-dir $(GENERATED)/kotlin $(TARGET)/debug/libfieldpass_ffi.so
	$(TARGET)/debug/fieldpass-bindgen generate --no-format --metadata-no-deps --language swift \
		--out-dir $(GENERATED)/swift $(TARGET)/debug/libfieldpass_ffi.so

# Each part in another language adds its own tests to SUITES, and its linters to `lint`.
-include android/rules.mk
-include verifiers/node/rules.mk verifiers/python/rules.mk examples/rules.mk
-include web/rules.mk tests/interop/rules.mk ios/rules.mk deploy/rules.mk bench/peers/rules.mk

stages: $(SUITES) lint

# scripts/run-stages sets STAGE_TIMES. Each target is then a stage, which is timed and may run beside any other
# that it does not depend on.
ifdef STAGE_TIMES
SHELL := scripts/stage-shell
export STAGE = $@
# Clippy would hold cargo's lock while the suites wait for their build.
lint-rust: | bindings
# ESLint reads types that this build writes.
lint-node: | example-nextjs
endif
