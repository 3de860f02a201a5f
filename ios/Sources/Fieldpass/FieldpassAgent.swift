import FieldpassCore
import Foundation

/// The app's one agent. Make it with `start` at launch; from then on it syncs by itself.
///
/// Its calls throw ``FieldpassError``. Cancelling a task stops a call that waits on the network, which
/// then throws `CancellationError`. A call that only uses the disk, as a capture does, runs to its end.
public final class FieldpassAgent: Sendable {
  let core: Agent
  let lifecycle: Lifecycle
  let platform: Platform
  let redirect: Redirect
  let staging: Staging
  private let updates = Updates()

  @MainActor
  init(redirect: String, extraRoots: [Data], platform: Platform) throws {
    self.redirect = try Redirect(redirect)
    self.platform = platform
    let folder = platform.folder.appendingPathComponent("agent").path
    let setup = Setup(folder: folder, appVersion: platform.appVersion, extraRoots: extraRoots)
    do {
      core = try Agent.withNetwork(
        setup: setup, keys: platform.keys, clock: platform.clock, network: platform.network)
    } catch {
      throw FieldpassError(sorting: error)
    }
    staging = Staging(folder: platform.folder.appendingPathComponent("staging"))
    lifecycle = Lifecycle(core: core, updates: updates, platform: platform)
  }

  /// The latest status, and then each change. Every access makes a stream of its own.
  public var statuses: AsyncStream<Status> { updates.statuses }

  /// What syncs do from now on, while the app is in the foreground.
  public var progress: AsyncStream<SyncProgress> { updates.progress }

  /// Needs no network, and works in every state.
  public func status() async throws -> Status {
    try await call { core, _ in try await core.status() }
  }

  /// Enrols with a link whose hub the person has seen and agreed to, and returns the device's id.
  /// It is safe to repeat with the same link.
  @discardableResult
  public func enroll(confirmed link: EnrollmentLink) async throws -> String {
    // The first use of the local network can fail while iOS asks the person whether to allow it.
    let device = try await retrying(after: [1, 2, 4, 8], onlyFor: "local_network") {
      try await $0.enroll(link: link.text, cancellation: $1)
    }
    await lifecycle.restartWatch()
    return device
  }

  /// The way out of keys that keep failing: the phone can then enrol again, and its unsent work goes to a
  /// reviewer. It is refused while the keys work or are only locked. Ask the person first.
  public func abandonKeys() async throws {
    try await call { core, _ in try await core.abandonKeys() }
  }

  /// Syncs now, and succeeds when nothing is left to send. Only a "Send now" button needs it.
  @discardableResult
  public func sync() async throws -> Report {
    try await call { try await $0.sync(cancellation: $1) }
  }

  /// As `call`. While the hub is not reached, it tries again after each of `waits`, in seconds.
  func retrying<Value: Sendable>(
    after waits: [TimeInterval], onlyFor outageCode: String? = nil,
    _ work: @Sendable (Agent, Cancellation) async throws -> Value
  ) async throws -> Value {
    var waits = waits[...]
    while true {
      do {
        return try await call(work)
      } catch let error as FieldpassError {
        guard outageCode == nil || outageCode == error.outageCode else { throw error }
        guard case .tryLater(let asked) = error.kind, let wait = waits.popFirst(), asked ?? 0 < 60 else { throw error }
        try await platform.sleep(.seconds(max(wait, asked ?? 0)))
      }
    }
  }

  func call<Value: Sendable>(_ work: @Sendable (Agent, Cancellation) async throws -> Value) async throws -> Value {
    do {
      return try await lifecycle.holding { [core] in try await work(core, $0) }
    } catch AgentError.Cancelled where Task.isCancelled {
      throw CancellationError()
    } catch {
      throw FieldpassError(sorting: error)
    }
  }
}
