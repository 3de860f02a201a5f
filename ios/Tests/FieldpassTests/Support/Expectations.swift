import Fieldpass
import XCTest

/// Something that the test relies on did not happen.
struct Unmet: Error, CustomStringConvertible {
  let description: String

  init(_ description: String) {
    self.description = description
  }
}

/// Waits for a condition. The bound only keeps a broken test from hanging.
@MainActor
func eventually(_ what: String, _ condition: @MainActor () async throws -> Bool) async throws {
  for _ in 0..<3000 {
    if try await condition() { return }
    try await Task.sleep(for: .milliseconds(20))
  }
  throw Unmet("never happened: \(what)")
}

/// Unlike `XCTAssertEqual`, it can be given an `await`.
func expect<Value: Equatable>(_ value: Value, _ expected: Value, file: StaticString = #filePath, line: UInt = #line) {
  XCTAssertEqual(value, expected, file: file, line: line)
}

@MainActor @discardableResult
func expectFailure<Value>(
  _ kind: FieldpassError.Kind, file: StaticString = #filePath, line: UInt = #line,
  _ work: @MainActor () async throws -> Value
) async -> String {
  do {
    let value = try await work()
    XCTFail("gave \(value), and not \(kind)", file: file, line: line)
    return ""
  } catch {
    XCTAssertEqual((error as? FieldpassError)?.kind, kind, "\(error)", file: file, line: line)
    return error.localizedDescription
  }
}

func expectCancelled<Value>(_ task: Task<Value, any Error>, file: StaticString = #filePath, line: UInt = #line) async {
  task.cancel()
  switch await task.result {
  case .failure(is CancellationError): break
  case let other: XCTFail("ended with \(other)", file: file, line: line)
  }
}

/// Keeps all that a stream yields.
func record<Value: Sendable>(_ stream: AsyncStream<Value>) -> (values: Locked<[Value]>, reader: Task<Void, Never>) {
  let values = Locked<[Value]>([])
  return (values, Task { for await value in stream { values.update { $0.append(value) } } })
}
