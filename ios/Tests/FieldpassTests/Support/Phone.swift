import Foundation
import XCTest

@testable import Fieldpass

let op1 = "op1.north@example.com"
let op2 = "op2.north@example.com"

/// What outlives a run of the app: its folder, the Keychain and the clock. And the run in hand.
@MainActor
final class Phone {
  let folder: URL
  let keychain = MemoryKeychain()
  let signer = LibcryptoSigner()
  let clock = TestClock()
  let network = FakeNetwork()
  var sleep: @Sendable (Duration) async throws -> Void = { _ in try await Task.sleep(for: .milliseconds(20)) }
  private(set) var sheet = FakeSheet()
  private(set) var system: FakeBackground
  private var running: FieldpassAgent?

  init(folder: URL) {
    self.folder = folder
    system = FakeBackground(folder: folder)
  }

  /// Starts the app afresh. It is in the background, so it syncs only when a test says so.
  func launch(redirect: String? = nil, extraRoots: [Data] = []) throws -> FieldpassAgent {
    sheet = FakeSheet()
    system = FakeBackground(folder: folder)
    let platform = Platform(
      folder: folder, appVersion: "tests/1", keys: DeviceKeys(keychain: keychain, signer: signer), clock: clock,
      network: network, browser: sheet, background: system, sleep: sleep)
    let agent = try FieldpassAgent(redirect: redirect ?? Hub.redirect, extraRoots: extraRoots, platform: platform)
    running = agent
    return agent
  }

  /// Starts `action`, and returns once the agent has signed a request for it.
  func whileCallingHub<Value>(_ action: () -> Value) async throws -> Value {
    let before = signer.signatures.value
    let value = action()
    try await eventually("a request is signed") { signer.signatures.value > before }
    return value
  }

  func holds(_ text: String) throws -> Bool {
    try FileManager.default.subpathsOfDirectory(atPath: folder.path).contains { path in
      (try? Data(contentsOf: folder.appendingPathComponent(path)))?.range(of: Data(text.utf8)) != nil
    }
  }

  /// Leaves the app, and returns once it lets itself be suspended.
  func leaveApp() async throws {
    running?.lifecycle.enteredBackground()
    try await eventually("the assertion ends") { system.expire == nil }
  }
}

extension XCTestCase {
  func temporaryFolder() throws -> URL {
    let folder = FileManager.default.temporaryDirectory.appendingPathComponent("fieldpass-\(UUID().uuidString)")
    try FileManager.default.createDirectory(at: folder, withIntermediateDirectories: true)
    addTeardownBlock { try FileManager.default.removeItem(at: folder) }
    return folder
  }

  /// A hub and a phone of the test's own.
  @MainActor
  func hubAndPhone() async throws -> (Hub, Phone) {
    let (hub, phone) = (Hub(data: try temporaryFolder()), Phone(folder: try temporaryFolder()))
    addTeardownBlock {
      try await hub.stop()
      try await phone.leaveApp()
    }
    try await hub.start()
    return (hub, phone)
  }

  @MainActor
  func enrolled() async throws -> (Hub, Phone, FieldpassAgent) {
    let (hub, phone) = try await hubAndPhone()
    let agent = try phone.launch()
    try await agent.enroll(confirmed: hub.link())
    return (hub, phone, agent)
  }

  @MainActor
  func signedIn() async throws -> (Hub, Phone, FieldpassAgent) {
    let (hub, phone, agent) = try await enrolled()
    try await agent.signIn(hint: op1)
    return (hub, phone, agent)
  }
}
