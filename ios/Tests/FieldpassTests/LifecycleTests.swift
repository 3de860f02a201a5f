import XCTest

@testable import Fieldpass

final class LifecycleTests: XCTestCase {
  private static let idle = BackgroundPlan(refresh: 900, upload: nil)
  private static let atOnce = BackgroundPlan(refresh: 0, upload: 0)

  func testPlanFollowsWhatIsLeftToDo() {
    expect(BackgroundPlan(state: .unenrolled, pending: 3, retryAfter: nil), BackgroundPlan(refresh: nil, upload: nil))
    expect(BackgroundPlan(state: .revoked, pending: 0, retryAfter: nil), Self.atOnce)
    for state in [AgentState.signedOut, .locked, .active, .grace, .expired] {
      expect(BackgroundPlan(state: state, pending: 0, retryAfter: nil), Self.idle)
      expect(BackgroundPlan(state: state, pending: 1, retryAfter: nil), Self.atOnce)
    }
    expect(BackgroundPlan(state: .active, pending: 1, retryAfter: 120), BackgroundPlan(refresh: 120, upload: 120))
    expect(BackgroundPlan(state: .active, pending: 0, retryAfter: 3600), BackgroundPlan(refresh: 3600, upload: nil))
  }

  @MainActor
  func testForegroundSendsAndHearsOfARevocationByItself() async throws {
    let (hub, phone) = try await hubAndPhone()
    let agent = try phone.launch()
    agent.lifecycle.enteredForeground()
    let device = try await agent.enroll(confirmed: hub.link())
    try await agent.signIn(hint: op1)
    let captured = try await agent.capture("reading", 1)
    try await eventually("it is delivered") { try await hub.feedIds() == [captured.id] }

    try await hub.revoke(device)
    try await eventually("it is wiped") { try await hub.standing(of: device) == "wiped" }
    expect(phone.system.plans, [])
  }

  @MainActor
  func testAppIsSuspendedWithNothingOpenAndCarriesOnAfterwards() async throws {
    let (hub, phone, agent) = try await signedIn()
    agent.lifecycle.enteredForeground()
    let first = try await agent.capture("reading", 1)
    XCTAssertNotEqual(phone.system.openFiles, [])

    try await phone.leaveApp()
    expect(try await hub.feedIds(), [first.id])
    expect(phone.system.openAtSuspension.last, [])
    expect(phone.system.plans.last, Self.idle)

    let second = try await agent.capture("reading", 2)
    expect(phone.system.openAtSuspension.last, [])
    expect(phone.system.plans.last, Self.atOnce)
    expect(try await agent.status().pending, 1)
    agent.lifecycle.enteredForeground()
    try await eventually("it is delivered") { try await hub.feedIds() == [first.id, second.id] }
  }

  @MainActor
  func testLaunchInTheBackgroundLeavesNothingOpen() async throws {
    let phone = Phone(folder: try temporaryFolder())
    let agent = try phone.launch()
    await agent.lifecycle.launched()
    expect(await agent.statuses.first { @Sendable _ in true }?.state, .unenrolled)
    expect(phone.system.openAtSuspension, [[]])
  }

  @MainActor
  func testTimeRunningOutStopsASyncBeforeTheHandlerReturns() async throws {
    let (hub, phone, agent) = try await signedIn()
    try await agent.capture("reading", 1)
    hub.setFrozen(true)
    let sync = try await phone.whileCallingHub { Task { try await agent.sync() } }

    try XCTUnwrap(phone.system.expire)()
    XCTAssertNil(phone.system.expire)
    expect(phone.system.openAtSuspension.last, [])
    await expectFailure(.cancelled) { try await sync.value }
    expect(phone.system.plans.last, Self.atOnce)
  }

  @MainActor
  func testWithNoTimeGrantedCapturesWorkAndSyncsWait() async throws {
    let (_, phone, agent) = try await signedIn()
    phone.system.grantsTime = false
    try await agent.capture("reading", 1)
    await expectFailure(.cancelled) { try await agent.sync() }
    expect(try await agent.status().pending, 1)
    phone.system.grantsTime = true
    expect(try await agent.sync().delivered, 1)
  }

  @MainActor
  func testQuickReturnsToTheForegroundLeaveTheAgentAwake() async throws {
    let (hub, phone, agent) = try await signedIn()
    for _ in 0..<20 {
      agent.lifecycle.enteredBackground()
      await Task.yield()
      agent.lifecycle.enteredForeground()
    }
    let captured = try await agent.capture("reading", 1)
    try await eventually("it is delivered") { try await hub.feedIds() == [captured.id] }
    XCTAssertNil(phone.system.expire)
  }

  @MainActor
  func testScheduledTaskAsksForAnotherUntilAllIsSent() async throws {
    let (hub, phone, agent) = try await signedIn()
    let captured = try await agent.capture("reading", 1)
    hub.setFrozen(true)
    let expiring = try await phone.whileCallingHub { Task { await agent.lifecycle.runScheduledTask() } }
    expiring.cancel()
    expect(await expiring.value, false)
    expect(phone.system.plans.last, Self.atOnce)

    hub.setFrozen(false)
    expect(await agent.lifecycle.runScheduledTask(), true)
    expect(try await hub.feedIds(), [captured.id])
    expect(phone.system.plans.last, Self.idle)
  }

  @MainActor
  func testScheduledTaskOutlivesAnExpiredAssertion() async throws {
    let (hub, phone, agent) = try await signedIn()
    hub.setFrozen(true)
    let scheduled = try await phone.whileCallingHub { Task { await agent.lifecycle.runScheduledTask() } }
    try await agent.capture("reading", 1)
    try XCTUnwrap(phone.system.expire)()
    hub.setFrozen(false)
    expect(await scheduled.value, true)
  }

  @MainActor
  func testCancellingATaskStopsItsSync() async throws {
    let (hub, phone, agent) = try await signedIn()
    let captured = try await agent.capture("reading", 1)
    hub.setFrozen(true)
    await expectCancelled(try await phone.whileCallingHub { Task { try await agent.sync() } })

    hub.setFrozen(false)
    try await agent.sync()
    expect(try await hub.feedIds(), [captured.id])
  }

  /// A watch that was only paused would wake with the agent, and send the capture.
  @MainActor
  func testLeavingTheForegroundCancelsTheWatch() async throws {
    let (_, phone, agent) = try await signedIn()
    try await phone.whileCallingHub { agent.lifecycle.enteredForeground() }
    try await phone.leaveApp()
    let signatures = phone.signer.signatures.value
    for number in 1...10 { try await agent.capture("reading", number) }
    expect(try await agent.status().pending, 10)
    expect(phone.signer.signatures.value, signatures)
  }

  /// A nudge starts the back-off afresh. Without one, each would be at least as long as the last.
  @MainActor
  func testReturnOfTheNetworkCutsTheBackOffShort() async throws {
    let (hub, _, agent) = try await signedIn()
    try await hub.stop()
    let progress = record(agent.progress).values
    let backOffs = { progress.value.compactMap { if case .retrying(let after, _) = $0 { after } else { nil } } }
    agent.lifecycle.enteredForeground()
    try await eventually("it backs off further") { backOffs().contains { $0 > 1 } }
    try await eventually("it starts afresh") {
      agent.lifecycle.networkChanged(isUsable: true)
      return try XCTUnwrap(backOffs().last) <= 1
    }
  }

  @MainActor
  func testWatchComesBackAfterAFault() async throws {
    let (hub, phone, before) = try await signedIn()
    let captured = try await before.capture("reading", 1)
    phone.clock.isBroken.value = true
    phone.sleep = { [clock = phone.clock] _ in clock.isBroken.value = false }
    try phone.launch().lifecycle.enteredForeground()
    try await eventually("it is delivered") { try await hub.feedIds() == [captured.id] }
  }
}
