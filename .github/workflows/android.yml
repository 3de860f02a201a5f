name: Android

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: android-${{ github.ref }}
  cancel-in-progress: true

jobs:
  build:
    name: AARs and sample
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        policies: [false, true]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-java@v4
        with:
          distribution: temurin
          java-version: 17
      - uses: gradle/actions/setup-gradle@v4
        with:
          gradle-version: 8.14.3

      - name: Install Rust for Android
        run: |
          rustup update --no-self-update stable
          rustup default stable
          rustup target add aarch64-linux-android armv7-linux-androideabi x86_64-linux-android
          cargo install --locked cargo-ndk --version '^4'

      # Android Lint finds calls that are newer than the oldest Android supported.
      - name: Build
        working-directory: android
        run: >-
          gradle -Pfieldpass.policies=${{ matrix.policies }}
          publish :library:lintRelease :sample:lintRelease :sample:assembleRelease

      - name: Check that every 64-bit library in the sample loads with 16 KB pages
        shell: bash
        run: |
          unzip -q android/sample/build/outputs/apk/release/sample-release.apk 'lib/*' -d "$RUNNER_TEMP"
          for abi in arm64-v8a x86_64; do
            for name in libfieldpass_ffi.so libjnidispatch.so; do
              alignments=$(readelf --wide --segments "$RUNNER_TEMP/lib/$abi/$name" | awk '$1 == "LOAD" { print $NF }')
              for alignment in $alignments; do
                ((alignment >= 16384)) || { echo "$abi/$name is aligned to $alignment"; exit 1; }
              done
            done
          done

      - uses: actions/upload-artifact@v4
        with:
          name: android${{ matrix.policies && '-policies' || '' }}
          if-no-files-found: error
          path: |
            android/build/repository
            android/sample/build/outputs/apk/release/*.apk
