# Builds what needs Xcode. The package's tests run on Linux, in `make test-ios`.
name: iOS

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ios-${{ github.ref }}
  cancel-in-progress: true

jobs:
  build:
    runs-on: macos-15
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        policies: [false, true]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - name: Install the tools
        run: |
          rustup toolchain install stable --profile minimal --no-self-update
          rustup default stable
          brew install xcodegen

      - name: Build the XCFramework
        run: ios/scripts/build-xcframework ${{ matrix.policies && '--policies' || '' }}

      - name: Build the package
        working-directory: ios
        run: xcodebuild build -scheme Fieldpass -destination 'generic/platform=iOS' CODE_SIGNING_ALLOWED=NO

      - name: Build the sample, which links every slice
        working-directory: ios/Sample
        run: |
          xcodegen
          for platform in iOS 'iOS Simulator'; do
            xcodebuild build -project Meters.xcodeproj -scheme Meters \
              -destination "generic/platform=$platform" CODE_SIGNING_ALLOWED=NO
          done

      - uses: actions/upload-artifact@v4
        with:
          name: Fieldpass${{ matrix.policies && '-policies' || '' }}
          if-no-files-found: error
          path: |
            ios/Package.swift
            ios/Sources
            ios/Generated
