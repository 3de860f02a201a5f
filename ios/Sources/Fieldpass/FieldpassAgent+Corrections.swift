// An operator's own captures: their values, their corrections and their reviews. None of it needs a network.

import FieldpassCore
import Foundation

extension FieldpassAgent {
  /// The operator's own captures with their values, newest first. It does not put off the idle lock.
  public func recent(limit: Int = 50) async throws -> [CaptureDetail] {
    try await call { core, _ in try await core.recent(limit: UInt32(clamping: limit)) }
  }

  /// One of the operator's own captures: one that this phone keeps, or one that a reviewer has returned.
  public func show(_ id: String) async throws -> CaptureDetail {
    try await call { core, _ in try await core.show(id: id) }
  }

  /// Queues the whole corrected value of a capture, and returns once it is durable. The earlier attachments
  /// still stand, so give only new ones. `reason` is at most 500 characters.
  @discardableResult
  public func amend(
    _ id: String, _ value: some Encodable & Sendable, attachments: [CaptureAttachment] = [], reason: String? = nil
  ) async throws -> Captured {
    try await amend(id, json: encoded(value, as: "correction"), attachments: attachments, reason: reason)
  }

  /// The same, for a value that is JSON already.
  @discardableResult
  public func amend(
    _ id: String, json: String, attachments: [CaptureAttachment] = [], reason: String? = nil
  ) async throws -> Captured {
    try await call { [staging] core, _ in
      try await staging.withFiles(for: attachments) {
        try await core.amend(id: id, json: json, attachments: $0, reason: reason)
      }
    }
  }

  /// As `amend`, for a capture that should never have been made.
  @discardableResult
  public func withdraw(_ id: String, reason: String? = nil) async throws -> Captured {
    try await call { core, _ in try await core.withdraw(id: id, reason: reason) }
  }

  /// What reviewers have said of the operator's captures, newest first. It does not put off the idle lock.
  public func reviews() async throws -> [ReviewedCapture] {
    try await call { core, _ in try await core.reviews() }
  }
}

extension CaptureDetail {
  /// Decodes the capture's JSON. A capture writes dates as RFC 3339, so a value with dates needs a decoder
  /// whose `dateDecodingStrategy` is `.iso8601`.
  public func decode<Value: Decodable>(_ type: Value.Type, with decoder: JSONDecoder = .init()) throws -> Value {
    try decoder.decode(type, from: Data(json.utf8))
  }
}
