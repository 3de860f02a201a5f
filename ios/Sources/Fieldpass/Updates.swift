import FieldpassCore
import Foundation

/// Shares one observer of the agent among any number of streams.
final class Updates: @unchecked Sendable {
  /// Apart from `Updates`, because Rust keeps its observer alive for as long as the observation.
  private final class Relay: Observer {
    let statuses = Broadcast<Status>(isState: true)
    let progress = Broadcast<SyncProgress>(isState: false)

    func onStatus(status: Status) { statuses.send(status) }
    func onProgress(progress step: SyncProgress) { progress.send(step) }
  }

  private let core: Agent
  private let relay = Relay()
  private let lock = NSLock()
  private var observation: Observation

  init(core: Agent) throws {
    self.core = core
    observation = try core.observe(observer: relay)
  }

  var statuses: AsyncStream<Status> { relay.statuses.stream() }
  var progress: AsyncStream<SyncProgress> { relay.progress.stream() }

  /// Has the status read again, which a new observation does at once.
  func refresh() {
    lock.withLock {
      if let next = try? core.observe(observer: relay) { observation = next }
    }
  }
}

/// Never blocks its sender: a slow reader misses the older values.
private final class Broadcast<Value: Equatable & Sendable>: @unchecked Sendable {
  /// A state is given to each new reader, and is not sent twice in a row. An event is neither.
  private let isState: Bool
  private let lock = NSLock()
  private var readers: [UUID: AsyncStream<Value>.Continuation] = [:]
  private var current: Value?

  init(isState: Bool) {
    self.isState = isState
  }

  deinit {
    for reader in readers.values { reader.finish() }
  }

  func stream() -> AsyncStream<Value> {
    AsyncStream(bufferingPolicy: .bufferingNewest(isState ? 1 : 64)) { reader in
      let id = UUID()
      // Not on the cancelling thread, which holds a lock of the reader's task that `yield` may need.
      reader.onTermination = { [weak self] _ in Task { [weak self] in self?.remove(id) } }
      lock.withLock {
        readers[id] = reader
        if let current { reader.yield(current) }
      }
    }
  }

  func send(_ value: Value) {
    lock.withLock {
      guard value != current else { return }
      if isState { current = value }
      for reader in readers.values { reader.yield(value) }
    }
  }

  private func remove(_ id: UUID) {
    lock.withLock { readers[id] = nil }
  }
}
