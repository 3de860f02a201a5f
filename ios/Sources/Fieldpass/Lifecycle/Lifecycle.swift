import FieldpassCore
import Foundation

/// Keeps the agent in step with the app: watching in the foreground, and paused before suspension.
///
/// The agent is awake while the app is in the foreground or some call holds it. In the background,
/// holds run on time that the system has granted, and that time is handed back only once the agent
/// has paused. So the app is not frozen with a lock held or a file open.
@MainActor
final class Lifecycle {
  /// Where a hold's time in the background comes from.
  enum Grant {
    case assertion
    case scheduledTask
  }

  private let core: Agent
  private let updates: Updates
  private let platform: Platform

  private var isForeground = false
  private var hasAssertion = false
  private var holds: [UUID: (grant: Grant, cancellation: Cancellation)] = [:]
  private var retryAfter: TimeInterval?
  /// Only in the foreground. An observer reads the store on a thread of its own, which `pause` does not
  /// wait for, so in the background the status is read and passed on just before each pause.
  private var observation: Observation?
  private var watching: Task<Void, Never>?
  /// The last of a chain, so that a pause and a resume never overtake each other.
  private var settling: Task<Void, Never>?

  private var wantsAwake: Bool { isForeground || !holds.isEmpty }

  init(core: Agent, updates: Updates, platform: Platform) {
    self.core = core
    self.updates = updates
    self.platform = platform
  }

  /// The system may launch the app in the background and suspend it with no further word.
  func launched() async {
    try? await holding { _ in }
  }

  func enteredForeground() {
    guard !isForeground else { return }
    isForeground = true
    endAssertion()
    settle()
    // It reports at once: a PIN may have timed out, or a lease ended, while the app was frozen.
    observation = try? core.observe(observer: updates)
    restartWatch()
  }

  /// Sends what it can in the time left, and then pauses.
  func enteredBackground() {
    isForeground = false
    observation = nil
    watching?.cancel()
    // Taken now: the app may be suspended as soon as this returns.
    let cancellation = Cancellation()
    let hold = acquire(.assertion, cancellation)
    Task { [watching] in
      await watching?.value
      await settle().value
      _ = await sync(cancellation)
      await release(hold)
    }
  }

  /// One run of a scheduled task, which is cancelled when its time is up. Returns whether all was sent.
  func runScheduledTask() async -> Bool {
    (try? await holding(on: .scheduledTask) { await self.sync($0) }) ?? false
  }

  func networkChanged(isUsable: Bool) {
    if isUsable { core.nudge() }
  }

  /// `watch` ends on a phone that is not enrolled, so each enrolment starts it again.
  func restartWatch() {
    watching?.cancel()
    guard isForeground else { return }
    watching = Task { [core, sleep = platform.sleep] in
      let cancellation = Cancellation()
      // It rides out every outage by itself, and so fails only on a fault, such as the clock's.
      repeat {
        do {
          _ = try await cancellation.followingTask { try await core.watch(cancellation: cancellation) }
          return
        } catch AgentError.Failed {
          try? await sleep(.seconds(5))
        } catch {
          return
        }
      } while !Task.isCancelled
    }
  }

  /// Runs `work` with the agent awake. Its cancellation fires with the task's, or when time runs out.
  nonisolated func holding<Value: Sendable>(
    on grant: Grant = .assertion, _ work: @Sendable (Cancellation) async throws -> Value
  ) async throws -> Value {
    let cancellation = Cancellation()
    let hold = await acquire(grant, cancellation)
    await settle().value
    do {
      let value = try await cancellation.followingTask { try await work(cancellation) }
      await release(hold)
      return value
    } catch {
      await release(hold)
      throw error
    }
  }

  private func sync(_ cancellation: Cancellation) async -> Bool {
    // Asked for first, since an app that is killed in mid-sync gets no later chance.
    platform.background.schedule(.cautious)
    retryAfter = nil
    do {
      _ = try await core.sync(cancellation: cancellation)
      return true
    } catch {
      if case AgentError.TryLater(_, let asked) = error { retryAfter = asked }
      return false
    }
  }

  private func acquire(_ grant: Grant, _ cancellation: Cancellation) -> UUID {
    let hold = UUID()
    holds[hold] = (grant, cancellation)
    if grant == .assertion, !isForeground, !hasAssertion {
      hasAssertion = platform.background.beginAssertion { [weak self] in self?.assertionExpired() }
      // With no time to run in, nothing may wait on the network. Work on the disk goes ahead.
      if !hasAssertion { cancellation.cancel() }
    }
    return hold
  }

  private func release(_ hold: UUID) async {
    holds[hold] = nil
    await settle().value
  }

  @discardableResult
  private func settle() -> Task<Void, Never> {
    let task = Task { [earlier = settling] in
      await earlier?.value
      if !wantsAwake { await takeStock() }
      guard !wantsAwake else { return core.resume() }
      try? await core.pause()
      if !wantsAwake { endAssertion() }
    }
    settling = task
    return task
  }

  /// Tells the streams where things stand, and the system when to wake the app.
  private func takeStock() async {
    let status = try? await core.status()
    if let status, !isForeground { updates.onStatus(status: status) }
    let plan = status.map { BackgroundPlan(state: $0.state, pending: $0.pending, retryAfter: retryAfter) }
    platform.background.schedule(plan ?? .cautious)
  }

  /// The system wants the assertion ended before this returns, so the pause is waited for here.
  private func assertionExpired() {
    for (id, hold) in holds where hold.grant == .assertion {
      hold.cancellation.cancel()
      holds[id] = nil
    }
    if !wantsAwake {
      let paused = DispatchSemaphore(value: 0)
      Task.detached(priority: .userInitiated) { [core] in
        try? await core.pause()
        paused.signal()
        // If this came too late to be waited for, the app may be awake again by now.
        await self.resumeIfWanted()
      }
      _ = paused.wait(timeout: .now() + 2)
    }
    endAssertion()
  }

  private func resumeIfWanted() {
    if wantsAwake { settle() }
  }

  private func endAssertion() {
    if hasAssertion { platform.background.endAssertion() }
    hasAssertion = false
  }
}

extension Cancellation {
  /// The generated calls do not notice a task's cancellation, so it is passed to Rust through this.
  fileprivate func followingTask<Value: Sendable>(_ work: @Sendable () async throws -> Value) async rethrows -> Value {
    try await withTaskCancellationHandler(operation: work, onCancel: { self.cancel() })
  }
}
