// Stand-ins for the parts of iOS that the agent uses.

import FieldpassCore
import Foundation

@testable import Fieldpass

final class MemoryKeychain: Keychain {
  let items = Locked<[[String]: Data]>([:])
  /// The `OSStatus` that every call fails with.
  let refusal = Locked<Int32?>(nil)
  /// The same, for the next call alone.
  let nextRefusal = Locked<Int32?>(nil)

  var deviceItems: Int { items.value.keys.filter { $0.first != "fieldpass-probe" }.count }

  func add(_ data: Data, service: String, account: String) throws {
    try access { items in
      guard items[[service, account]] == nil else { throw KeychainError(status: -25299) }
      items[[service, account]] = data
    }
  }

  func read(service: String, account: String) throws -> Data {
    guard let data = try access({ $0[[service, account]] }) else { throw KeychainError(status: -25300) }
    return data
  }

  func removeAll(service: String) throws {
    try access { items in
      guard items.keys.contains(where: { $0.first == service }) else { throw KeychainError(status: -25300) }
      items = items.filter { $0.key.first != service }
    }
  }

  private func access<Value>(_ work: (inout [[String]: Data]) throws -> Value) throws -> Value {
    if let status = nextRefusal.update({ $0.take() }) ?? refusal.value { throw KeychainError(status: status) }
    return try items.update(work)
  }
}

/// The system's clock, which a test can break, move on or restart.
final class TestClock: HostClock {
  let isBroken = Locked(false)
  let hoursAhead = Locked<Int64>(0)
  let restarts = Locked(0)
  private let system = SystemClock()

  func read() throws -> ClockReading {
    if isBroken.value { throw Unmet("the clock is broken") }
    let (now, ahead) = (try system.read(), hoursAhead.value * 3_600_000)
    return ClockReading(
      wallMillis: now.wallMillis + ahead, elapsedMillis: now.elapsedMillis + ahead,
      boot: "\(now.boot) \(restarts.value)")
  }
}

/// The phone's network settings.
final class FakeNetwork: HostNetwork {
  /// The port of a proxy on loopback.
  let proxyPort = Locked<UInt16?>(nil)
  let ownRoots = Locked<[Data]>([])
  let isBlocked = Locked(false)

  func routes(origin: String) throws -> [NetworkRoute] {
    proxyPort.value.map { [.httpProxy(host: "127.0.0.1", port: $0, username: nil, password: nil)] } ?? []
  }

  func rootsFor(host: String, chain: [Data], atMillis: Int64) throws -> [Data] { ownRoots.value }

  func isLocalAndBlocked(host: String, port: UInt16) throws -> Bool { isBlocked.value }
}

@MainActor
final class FakeBackground: BackgroundSystem {
  var grantsTime = true
  private(set) var expire: (@MainActor @Sendable () -> Void)?
  private(set) var plans: [BackgroundPlan] = []
  /// What the agent had open each time that it let the app be suspended.
  private(set) var openAtSuspension: [[String]] = []
  private let folder: URL

  init(folder: URL) {
    self.folder = folder
  }

  var openFiles: [String] {
    let descriptors = (try? FileManager.default.contentsOfDirectory(atPath: "/proc/self/fd")) ?? []
    return descriptors.compactMap { try? FileManager.default.destinationOfSymbolicLink(atPath: "/proc/self/fd/\($0)") }
      .filter { $0.hasPrefix(folder.path) }
  }

  func beginAssertion(expired: @escaping @MainActor @Sendable () -> Void) -> Bool {
    precondition(expire == nil, "an assertion would be leaked")
    if grantsTime { expire = expired }
    return grantsTime
  }

  func endAssertion() {
    precondition(expire != nil, "there is no assertion to end")
    expire = nil
    openAtSuspension.append(openFiles)
  }

  func schedule(_ plan: BackgroundPlan) {
    plans.append(plan)
  }
}

@MainActor
final class FakeSheet: SignInBrowser {
  /// What the person does with the sheet. Without it, it stays open until it is closed.
  var person: (@MainActor (URL) async throws -> URL?)? = { try await Browser().walk($0) }
  private(set) var shown: URL?
  private(set) var wasPrivate: Bool?
  private var waiting: CheckedContinuation<URL?, Never>?

  var isOpen: Bool { waiting != nil }

  func visit(_ url: URL, untilScheme scheme: String, isPrivate: Bool) async throws -> URL? {
    shown = url
    wasPrivate = isPrivate
    if let person { return try await person(url) }
    return await withCheckedContinuation { waiting = $0 }
  }

  func close() {
    waiting.take()?.resume(returning: nil)
  }
}
