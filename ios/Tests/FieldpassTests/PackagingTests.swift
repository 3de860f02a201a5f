import Foundation
import XCTest

/// What App Store Connect will look at. Whether it accepts it can only be seen from a Mac.
final class PackagingTests: XCTestCase {
  func testFrameworksMinimumVersionIsNotBelowAnyAppsTarget() throws {
    let ios = URL(fileURLWithPath: #filePath).appendingPathComponent("../../..").standardized
    let data = try Data(contentsOf: ios.appendingPathComponent("FieldpassFFI.plist"))
    let info = try PropertyListDecoder().decode([String: String].self, from: data)
    XCTAssertGreaterThanOrEqual(try XCTUnwrap(info["MinimumOSVersion"].flatMap { Double($0) }), 100)

    let script = try String(contentsOf: ios.appendingPathComponent("scripts/build-xcframework"), encoding: .utf8)
    XCTAssert(script.contains("cp ios/FieldpassFFI.plist \"$bundle/Info.plist\""))
    XCTAssertFalse(script.contains("MinimumOSVersion"))
  }
}
