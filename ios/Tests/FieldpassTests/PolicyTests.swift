import Fieldpass
import XCTest

final class PolicyTests: XCTestCase {
  @MainActor
  func testPhoneAnswersOfflineAfterARestartAndTheHubHoldsWhatThePoliciesRefuse() async throws {
    let (hub, phone, before) = try await enrolled()
    let technician = try await hub.adoptMaintenancePolicies(technician: op1)
    try await before.signIn(hint: op1)
    try await hub.stop()
    let agent = try phone.launch()

    let execute = "execute:work-orders"
    let order = WorkOrder(site: "north", assignedTo: technician)
    let allowed = try await agent.may(execute, resource: order, context: ["distance_m": 40])
    XCTAssert(allowed.allowed && allowed.policies == ["assigned-work"], "\(allowed)")
    expect(try await obstacle(agent, to: order, metresAway: 40), nil)
    expect(try await obstacle(agent, to: order, metresAway: 9000), "You must be within 5 km of the asset.")

    let refusals = [
      try await agent.may("read:work-orders", resourceJson: #"{"site": "south"}"#),
      try await agent.may("approve:work-orders"),
      try await agent.may(execute, resource: WorkOrder(site: "north", assignedTo: "x"), context: ["distance_m": 40]),
      try await agent.may(execute, resource: order),
    ]
    expect(refusals.map(\.basis), [.forbidden, .noPermission, .notPermitted, .undecidable])
    expect(refusals.filter(\.allowed), [])
    expect(refusals[0].policies, ["own-sites"])

    // An app that does not ask loses nothing.
    let work = { (metres: Int) in #"{"site": "north", "assigned_to": "\#(technician)", "distance_m": \#(metres)}"# }
    let near = try await agent.capture("work_done", json: work(40))
    let far = try await agent.capture("work_done", json: work(9000))
    try await hub.start()
    let report = try await agent.sync()
    expect([report.delivered, report.held], [1, 1])
    expect(try await hub.feedIds(), [near.id])
    expect(try await hub.heldIds(), [far.id])
    let entry = try await agent.queue().first { $0.id == far.id }
    expect(entry?.state, .held)
    expect(entry?.reason, "refused_by_policy")
  }

  @MainActor
  func testWithNoPoliciesTheRolesAnswerAndAQuestionThatCannotBeAskedThrows() async throws {
    let (_, _, agent) = try await signedIn()
    expect(try await agent.may("captures:write").allowed, true)
    expect(try await agent.may("approve:work-orders").basis, .noPermission)

    await expectFailure(.invalidInput) { try await agent.may("") }
    await expectFailure(.invalidInput) { try await agent.may("captures:write", resource: [1]) }
    await expectFailure(.invalidInput) { try await agent.may("captures:write", context: ["distance_m": Double.nan]) }
    await expectFailure(.invalidInput) { try await agent.may("captures:write", resourceJson: "{}", contextJson: "{") }
    try await agent.signOut()
    await expectFailure(.notAllowed(.signedOut)) { try await agent.may("captures:write") }
  }
}
