# The Swift package on Linux. See docs/ios.md.

.PHONY: ios-tools test-ios lint-ios

SUITES += test-ios
lint: lint-ios

IOS_BUILT = $(abspath $(TARGET)/debug)
IOS_BINDINGS = $(abspath $(GENERATED)/swift)
# Both jobs build in ios/.build. The Android and iOS tests pick their hubs' ports from one range.
ios_job = scripts/one-at-a-time phones \
	ios/scripts/with-swift --share "$(IOS_BUILT)" --share "$(IOS_BINDINGS)" --share "$(abspath policy)" \
	ios/scripts/linux $(1) "$(IOS_BUILT)" "$(IOS_BINDINGS)"

ios-tools:
	@ios/scripts/with-swift true

test-ios: bindings ios-tools
	ios/scripts/check-docs
	$(call ios_job,test)

lint-ios: bindings ios-tools
	$(call ios_job,lint)
