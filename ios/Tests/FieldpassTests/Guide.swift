// The code in docs/ios.md, which GuideTests and PolicyTests run. It sees only what an app sees.

import Fieldpass
import Foundation
import FoundationNetworking

// docs: begin first-shift
struct Reading: Encodable {
  let meter: String
  let kilopascals: Double
}

@MainActor
func firstShift(agent: FieldpassAgent, scanned: String, photo: Data, ask: @MainActor (String) async -> Bool)
  async throws
{
  guard let link = EnrollmentLink(scanned), await ask("Enrol this phone with \(link.hub)?") else { return }
  try await agent.enroll(confirmed: link)
  try await agent.signIn()

  // Durable when this returns, with or without a network. The agent sends it when it can.
  try await agent.capture(
    "reading", Reading(meter: "digester-one", kilopascals: 101.3),
    attachments: [.data(photo, name: "meter.jpg", mediaType: "image/jpeg")])
}
// docs: end

// docs: begin screens
@MainActor
func follow(_ agent: FieldpassAgent, show: (String) -> Void) async {
  for await status in agent.statuses {
    switch status.state {
    case .unenrolled: show("Enrol")
    case .signedOut, .expired: show("Sign in")
    case .locked: show(status.keys == .locked ? "Unlock the phone" : "PIN")
    case .active, .grace: show("Work, with \(status.pending) to send")
    case .revoked: show("Handing in, then erasing")
    }
  }
}
// docs: end

// docs: begin errors
func unlock(_ agent: FieldpassAgent, pin: String) async throws -> String? {
  do {
    try await agent.unlock(pin: pin)
    return nil
  } catch let error as FieldpassError {
    guard case .wrongPin = error.kind else { throw error }
    return error.localizedDescription
  }
}
// docs: end

// docs: begin reads
struct Order: Decodable {
  let task: String
}

func orders(_ agent: FieldpassAgent) async throws -> [Order] {
  try await agent.read("orders").map { try $0.decode(Order.self) }
}

func request(_ agent: FieldpassAgent, to url: URL) async throws -> URLRequest {
  try await agent.authorize(URLRequest(url: url))
}
// docs: end

// docs: begin may
struct WorkOrder: Encodable {
  let site: String
  let assignedTo: String

  enum CodingKeys: String, CodingKey {
    case site
    case assignedTo = "assigned_to"
  }
}

func obstacle(_ agent: FieldpassAgent, to order: WorkOrder, metresAway: Int) async throws -> String? {
  let decision = try await agent.may("execute:work-orders", resource: order, context: ["distance_m": metresAway])
  return decision.allowed ? nil : decision.message
}
// docs: end
