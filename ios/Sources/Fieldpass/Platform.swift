// All that the agent needs from the phone. Apple/ implements it, and so do the tests.

import FieldpassCore
import Foundation

struct Platform: Sendable {
  /// Ours alone, and kept out of backups.
  var folder: URL
  var appVersion: String
  var keys: any HostKeys
  var clock: any HostClock
  var network: any HostNetwork
  var browser: any SignInBrowser
  var background: any BackgroundSystem
  var sleep: @Sendable (Duration) async throws -> Void = { try await Task.sleep(for: $0) }
}

@MainActor
protocol SignInBrowser: Sendable {
  /// Returns the address that the browser came back to, or `nil` if it was closed first. A private
  /// browser shares no cookies with anything.
  func visit(_ url: URL, untilScheme scheme: String, isPrivate: Bool) async throws -> URL?
  func close()
}

@MainActor
protocol BackgroundSystem: Sendable {
  /// Asks not to be suspended until `endAssertion`. `expired` must end it before it returns.
  /// Returns false if the system has no time to give.
  func beginAssertion(expired: @escaping @MainActor @Sendable () -> Void) -> Bool
  func endAssertion()
  /// Replaces whatever was scheduled before.
  func schedule(_ plan: BackgroundPlan)
}
