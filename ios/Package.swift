// swift-tools-version: 6.0
// Generated/ is filled by scripts/build-xcframework on a Mac, and by scripts/linux for the tests.

import PackageDescription

// Swift 5 mode with complete checking: an isolation annotation that differs between Apple's SDKs is
// then a warning, where in Swift 6 mode it could stop an app's build or trap in a system callback.
var checks: [SwiftSetting] = [.enableUpcomingFeature("StrictConcurrency")]

#if os(Linux)
  checks.append(.unsafeFlags(["-warnings-as-errors"]))
  let platformTargets: [Target] = [
    .systemLibrary(name: "FieldpassFFI", path: "Generated/include/FieldpassFFI"),
    .systemLibrary(name: "Libcrypto", path: "Tests/Libcrypto"),
    .target(name: "SampleModel", dependencies: ["Fieldpass"], path: "Sample/Model", swiftSettings: checks),
    .testTarget(
      name: "FieldpassTests",
      dependencies: ["Fieldpass", "Libcrypto", "SampleModel"],
      swiftSettings: checks,
      linkerSettings: [
        .linkedLibrary("fieldpass_ffi"),
        // Swift 6.0's Observation library for Linux names a runtime function that is not exported.
        .unsafeFlags(["-Xlinker", "--allow-shlib-undefined"]),
      ]
    ),
  ]
#else
  let platformTargets: [Target] = [
    .binaryTarget(name: "FieldpassFFI", path: "Generated/FieldpassFFI.xcframework")
  ]
#endif

let package = Package(
  name: "Fieldpass",
  platforms: [.iOS(.v16)],
  products: [.library(name: "Fieldpass", targets: ["Fieldpass"])],
  targets: platformTargets + [
    .target(name: "FieldpassCore", dependencies: ["FieldpassFFI"], path: "Generated/FieldpassCore"),
    .target(
      name: "Fieldpass",
      dependencies: ["FieldpassCore"],
      resources: [.copy("PrivacyInfo.xcprivacy")],
      swiftSettings: checks
    ),
  ],
  swiftLanguageModes: [.v5]
)
