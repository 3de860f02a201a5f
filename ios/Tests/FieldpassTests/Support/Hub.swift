import Fieldpass
import Foundation
import FoundationNetworking
import XCTest

/// A JSON value, for looking into the hub's answers.
@dynamicMemberLookup
struct Json {
  let raw: Any?

  subscript(dynamicMember name: String) -> Json { Json(raw: (raw as? [String: Any])?[name]) }
  var text: String { raw as? String ?? "" }
  var list: [Json] { (raw as? [Any] ?? []).map(Json.init) }
}

/// A real `fieldpass demo` on loopback, and what its administrators and the app's backend do.
@MainActor
final class Hub {
  static let redirect = "com.example.meters:/callback"

  let port: Int
  private let data: URL
  private var process: Process?
  private var adminToken = ""
  private var serviceToken = ""

  var url: String { "http://127.0.0.1:\(port)" }

  init(data: URL) {
    self.data = data
    port = freePort()
  }

  func start() async throws {
    let binary = try XCTUnwrap(ProcessInfo.processInfo.environment["FIELDPASS_HUB"], "run `make test-ios`")
    let hub = try launch(binary, ["demo", "--listen", "127.0.0.1:\(port)", "--data", data.path])
    process = hub
    try await eventually("the hub serves") {
      guard hub.isRunning else { throw Unmet("the hub exited with \(hub.terminationStatus)") }
      return (try? await send("GET", "/readyz", token: "")) != nil
    }
    if adminToken.isEmpty { try await setUp() }
  }

  func stop() async throws {
    try await process.take()?.end()
  }

  /// While it is frozen, connections are accepted and never answered.
  func setFrozen(_ isFrozen: Bool) {
    if let process { kill(process.processIdentifier, isFrozen ? SIGSTOP : SIGCONT) }
  }

  func link() async throws -> EnrollmentLink {
    let text = try await linkText()
    return try XCTUnwrap(EnrollmentLink(text))
  }

  func linkText() async throws -> String {
    try await admin("POST", "/enrollments", ["app": "field", "plant": "north", "label": "Test phone"]).link.text
  }

  func revoke(_ device: String) async throws {
    try await admin("POST", "/devices/\(device)/revoke", ["reason": "lost"])
  }

  /// Gives the app the maintenance preset and the example policies. Returns the id of its technician at `north`.
  func adoptMaintenancePolicies(technician email: String) async throws -> String {
    let people = try await admin("GET", "/users?email=\(email)").items.list
    let id = try XCTUnwrap(people.first).id.text
    try await admin("POST", "/apps/field/presets", ["preset": "maintenance"])
    try await admin("PUT", "/governance", ["attributes": ["employment_type": "text", "sites": "set", "skills": "set"]])
    try await admin("POST", "/users/\(id)/grants", ["app": "field", "role": "field-technician", "plant": "north"])
    try await admin("POST", "/users/\(id)/attributes", ["sites": ["north"]])
    let folder = try XCTUnwrap(ProcessInfo.processInfo.environment["FIELDPASS_POLICY"], "run `make test-ios`")
    let read = { (name: String) in try Data(contentsOf: URL(fileURLWithPath: "\(folder)/\(name)")) }
    var book = try XCTUnwrap(json(read("vectors.json")).book.raw as? [String: Any])
    book["text"] = String(decoding: try read("examples/maintenance.cedar"), as: UTF8.self)
    try await admin("PUT", "/apps/field/policies", book)
    return id
  }

  func standing(of device: String) async throws -> String? {
    try await admin("GET", "/devices").items.list.first { $0.id.text == device }?.status.text
  }

  func heldIds() async throws -> [String] {
    try await admin("GET", "/quarantine").items.list.map(\.id.text)
  }

  func review(_ id: String, state: String, comment: String) async throws {
    try await asReviewer("\(id)/review", ["state": state, "comment": comment])
  }

  func amend(_ id: String, _ payload: [String: Any], reason: String) async throws {
    try await asReviewer("\(id)/amend", ["payload": payload, "reason": reason])
  }

  func feed() async throws -> [Json] {
    try json(await send("GET", "/api/v1/apps/field/captures", token: serviceToken)).items.list
  }

  func feedIds() async throws -> [String] {
    try await feed().map(\.id.text)
  }

  func download(_ attachment: Json) async throws -> Data {
    try await send("GET", String(attachment.url.text.dropFirst(url.count)), token: serviceToken)
  }

  func publish(order key: String, _ body: [String: Any]) async throws {
    let path = "/api/v1/apps/field/collections/orders/\(key)"
    try await send("PUT", path, token: serviceToken, body: ["plant": "north", "body": body])
  }

  func isActive(_ token: String) async throws -> Bool {
    try json(await send("POST", "/api/v1/tokens/validate", token: serviceToken, body: ["token": token]))
      .active.raw as? Bool == true
  }

  /// Signs in to the console as the Owner, and registers the app's redirect.
  private func setUp() async throws {
    serviceToken = try json(Data(contentsOf: data.appendingPathComponent("demo.json"))).apps.field.service_token.text
    adminToken = try await consoleToken(for: "it@example.com")

    let app = try await admin("GET", "/apps").items.list.first { $0.id.text == "field" }
    var rules = try XCTUnwrap(app?.rules.raw as? [String: Any])
    rules["redirects"] = [Self.redirect]
    try await admin("PUT", "/apps/field", rules)
  }

  private func consoleToken(for email: String) async throws -> String {
    // The verifier and its challenge are the example in RFC 7636, appendix B.
    let client = ["client_id": "console", "redirect_uri": "http://127.0.0.1:9/callback"]
    let query = client.merging([
      "response_type": "code", "scope": "openid", "state": "state", "provider": "entra",
      "login_hint": email, "code_challenge_method": "S256",
      "code_challenge": "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM",
    ]) { $1 }
    let back = try await Browser().walk(address("/oauth/authorize?\(formEncoded(query))"))
    let code = URLComponents(string: back.absoluteString)?.queryItems?.first { $0.name == "code" }?.value
    let grant = client.merging([
      "grant_type": "authorization_code", "code": try XCTUnwrap(code),
      "code_verifier": "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk",
    ]) { $1 }
    let tokens = try await Exchange.send(URLRequest(post: address("/oauth/token"), form: grant))
    return try json(tokens.body).access_token.text
  }

  private func asReviewer(_ path: String, _ body: [String: Any]) async throws {
    let token = try await consoleToken(for: "head.north@example.com")
    try await send("POST", "/api/v1/admin/captures/\(path)", token: token, body: body)
  }

  @discardableResult
  private func admin(_ method: String, _ path: String, _ body: [String: Any]? = nil) async throws -> Json {
    let reply = try await send(method, "/api/v1/admin\(path)", token: adminToken, body: body)
    return reply.isEmpty ? Json(raw: nil) : try json(reply)
  }

  @discardableResult
  private func send(_ method: String, _ path: String, token: String, body: [String: Any]? = nil) async throws -> Data {
    var request = URLRequest(url: try address(path))
    request.httpMethod = method
    request.httpBody = try body.map { try JSONSerialization.data(withJSONObject: $0) }
    request.allHTTPHeaderFields = ["Authorization": "Bearer \(token)", "Content-Type": "application/json"]
    let (head, reply) = try await Exchange.send(request)
    guard head.statusCode < 300 else {
      throw Unmet("\(method) \(path): \(head.statusCode) \(String(decoding: reply, as: UTF8.self))")
    }
    return reply
  }

  private func address(_ path: String) throws -> URL {
    try XCTUnwrap(URL(string: url + path))
  }

  private func json(_ data: Data) throws -> Json {
    Json(raw: try JSONSerialization.jsonObject(with: data))
  }
}
