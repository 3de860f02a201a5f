# The Kotlin library and its sample, on a plain JVM. docs/android.md says what that does and does not show.

.PHONY: test-android lint-android

test: test-android
lint: lint-android

test-android: bindings
	@android/scripts/test $(abspath $(TARGET)/debug) $(abspath $(GENERATED)/kotlin)

lint-android:
	@android/scripts/lint
