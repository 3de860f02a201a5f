import XCTest

@testable import Fieldpass

final class StreamTests: XCTestCase {
  @MainActor
  func testEachReaderFollowsTheStatusUntilItStops() async throws {
    let (hub, phone) = try await hubAndPhone()
    let agent = try phone.launch()
    agent.lifecycle.enteredForeground()
    let (brief, lasting) = (record(agent.statuses), record(agent.statuses).values)
    try await eventually("both hear at once") { !brief.values.value.isEmpty && !lasting.value.isEmpty }
    brief.reader.cancel()
    await brief.reader.value

    try await agent.enroll(confirmed: hub.link())
    try await eventually("it is enrolled") { lasting.value.last?.state == .signedOut }
    try await agent.signIn(hint: op1)
    try await hub.stop()
    try await agent.capture("reading", 1)
    try await eventually("one is pending") { lasting.value.last?.pending == 1 }
    expect(brief.values.value.map(\.state), [.unenrolled])
    expect(await agent.statuses.first { @Sendable _ in true }?.current?.email, op1)
  }

  @MainActor
  func testPinThatTimedOutInTheBackgroundIsAskedForOnReturn() async throws {
    let (hub, phone, agent) = try await signedIn()
    try await agent.setPin("2468")
    let statuses = record(agent.statuses).values
    try await eventually("the PIN is set") { statuses.value.last?.current?.hasPin == true }
    hub.setFrozen(true)
    phone.clock.hoursAhead.value = 1
    agent.lifecycle.enteredForeground()
    try await eventually("it is locked") { statuses.value.last?.state == .locked }
  }

  @MainActor
  func testProgressCountsAnAttachmentAndEndsWithTheReport() async throws {
    let (_, _, agent) = try await signedIn()
    let photo = CaptureAttachment.data(Data(count: 600_000), name: "meter.jpg", mediaType: "image/jpeg")
    try await agent.capture("reading", 1, attachments: [photo])
    let progress = record(agent.progress).values
    agent.lifecycle.enteredForeground()
    try await eventually("the report comes") {
      progress.value.contains { if case .synced(let report) = $0 { report.delivered == 1 } else { false } }
    }
    XCTAssert(progress.value.contains { if case .uploading(let sent, _) = $0 { sent > 0 } else { false } })
  }
}
