// What a signed-in operator does: capture, read, ask what they may do, and call the app's own API.

import FieldpassCore
import Foundation

#if canImport(FoundationNetworking)
  import FoundationNetworking
#endif

extension FieldpassAgent {
  /// Queues a value, and returns once it is durable. Needs no network. Dates are written as RFC 3339.
  @discardableResult
  public func capture(
    _ kind: String, _ value: some Encodable & Sendable, attachments: [CaptureAttachment] = []
  ) async throws -> Captured {
    try await capture(kind, json: encoded(value, as: "capture"), attachments: attachments)
  }

  /// Queues one JSON value of up to 256 KiB, which reaches the app's feed byte for byte.
  @discardableResult
  public func capture(_ kind: String, json: String, attachments: [CaptureAttachment] = []) async throws -> Captured {
    try await call { [staging] core, _ in
      try await staging.withFiles(for: attachments) { try await core.capture(kind: kind, json: json, attachments: $0) }
    }
  }

  /// Where the phone's recent captures stand, newest first.
  public func queue(limit: Int = 50) async throws -> [QueueEntry] {
    try await call { core, _ in try await core.queue(limit: UInt32(clamping: limit)) }
  }

  /// A collection's documents, in order of key. Needs no network.
  public func read(_ collection: String) async throws -> [Document] {
    try await call { core, _ in try await core.read(collection: collection) }
  }

  public func read(_ collection: String, key: String) async throws -> Document? {
    try await call { core, _ in try await core.readOne(collection: collection, key: key) }
  }

  /// Whether the operator's roles, and the app's policies if it has any, allow an action. `resource` and
  /// `context` must encode as JSON objects. Needs no network. An app with policies needs the framework
  /// from `build-xcframework --policies`.
  public func may(
    _ action: String, resource: some Encodable & Sendable = [String: String](),
    context: some Encodable & Sendable = [String: String]()
  ) async throws -> Decision {
    try await may(action, resourceJson: encoded(resource, as: "resource"), contextJson: encoded(context, as: "context"))
  }

  /// The same, for facts that are JSON already, as a document's are.
  public func may(_ action: String, resourceJson: String, contextJson: String = "{}") async throws -> Decision {
    try await call { core, _ in
      try Decision(generated: await core.may(action: action, resource: resourceJson, context: contextJson))
    }
  }

  /// The request with its `Authorization` and `DPoP` headers, which are good for sending it once.
  /// `nonce` is the API's last `DPoP-Nonce`, if it uses them.
  public func authorize(_ request: URLRequest, nonce: String? = nil) async throws -> URLRequest {
    let (method, url) = (request.httpMethod ?? "GET", request.url?.absoluteString ?? "")
    let headers = try await call { try await $0.headers(method: method, url: url, nonce: nonce, cancellation: $1) }
    var request = request
    request.setValue(headers.authorization, forHTTPHeaderField: "Authorization")
    request.setValue(headers.dpop, forHTTPHeaderField: "DPoP")
    return request
  }
}

func encoded(_ value: some Encodable, as name: String) throws -> String {
  let encoder = JSONEncoder()
  encoder.dateEncodingStrategy = .iso8601
  encoder.outputFormatting = [.sortedKeys, .withoutEscapingSlashes]
  do { return String(decoding: try encoder.encode(value), as: UTF8.self) } catch {
    throw FieldpassError(.invalidInput, "The \(name) cannot be written as JSON. \(error.localizedDescription)")
  }
}
