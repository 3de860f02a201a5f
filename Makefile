# `make test` runs everything, and installs what it needs on a new machine.

TARGET := $(or $(CARGO_TARGET_DIR),target)
GENERATED := $(TARGET)/bindings

.PHONY: build release package bindings demo test test-rust lint lint-rust bench simulate mutants fuzz

build:
	@scripts/need rust
	cargo build --workspace --locked

demo: operator-app
	@scripts/need rust
	cargo build --locked -p fieldpass -p fieldpass-agent -p fieldpass-tests
	@$(TARGET)/debug/demo-story $(TARGET)/demo web/app/dist

test: test-rust lint

test-rust: build
	@scripts/need postgresql keyring clamd s3
	@verifiers/python/venv $(TARGET)/tools/schemathesis tests/schemathesis/requirements.txt
	@verifiers/python/venv $(TARGET)/tools/peers tests/peers/requirements.txt
	cargo test --workspace --locked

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
	$(TARGET)/debug/fieldpass-bindgen generate --no-format --metadata-no-deps --language kotlin \
		--out-dir $(GENERATED)/kotlin $(TARGET)/debug/libfieldpass_ffi.so
	$(TARGET)/debug/fieldpass-bindgen generate --no-format --metadata-no-deps --language swift \
		--out-dir $(GENERATED)/swift $(TARGET)/debug/libfieldpass_ffi.so

# Each part in another language adds its own tests and linters to `test` and `lint`.
-include android/rules.mk ios/rules.mk
-include verifiers/node/rules.mk verifiers/python/rules.mk examples/rules.mk tests/interop/rules.mk
-include web/rules.mk deploy/rules.mk bench/peers/rules.mk
