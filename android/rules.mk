# The Kotlin library and its sample, on a plain JVM. docs/android.md says what that does and does not show.

.PHONY: android-tools test-android lint-android

SUITES += test-android
lint: lint-android

# Two runs of Maven must not download at once. The Android and iOS tests pick their hubs' ports from one range.
android-tools:
	@scripts/one-at-a-time maven android/scripts/install

test-android: bindings android-tools
	@scripts/one-at-a-time phones scripts/one-at-a-time maven \
		android/scripts/test $(abspath $(TARGET)/debug) $(abspath $(GENERATED)/kotlin)

lint-android:
	@scripts/one-at-a-time maven android/scripts/lint
