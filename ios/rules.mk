# The Swift package on Linux. See docs/ios.md.

.PHONY: test-ios lint-ios

test: test-ios
lint: lint-ios

IOS_BUILT = $(abspath $(TARGET)/debug)
IOS_BINDINGS = $(abspath $(GENERATED)/swift)
ios_job = ios/scripts/with-swift --share "$(IOS_BUILT)" --share "$(IOS_BINDINGS)" --share "$(abspath policy)" \
	ios/scripts/linux $(1) "$(IOS_BUILT)" "$(IOS_BINDINGS)"

test-ios: bindings
	ios/scripts/check-docs
	$(call ios_job,test)

lint-ios: bindings
	$(call ios_job,lint)
