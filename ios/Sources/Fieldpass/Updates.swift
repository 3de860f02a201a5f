import FieldpassCore
import Foundation

/// Passes what an observer of the agent hears to any number of streams.
final class Updates: Observer {
  private let statusFeed = Broadcast<Status>(isState: true)
  private let progressFeed = Broadcast<SyncProgress>(isState: false)

  var statuses: AsyncStream<Status> { statusFeed.stream() }
  var progress: AsyncStream<SyncProgress> { progressFeed.stream() }

  func onStatus(status: Status) { statusFeed.send(status) }
  func onProgress(progress: SyncProgress) { progressFeed.send(progress) }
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
