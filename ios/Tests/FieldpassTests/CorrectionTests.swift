import XCTest

@testable import Fieldpass
@testable import SampleModel

final class CorrectionTests: XCTestCase {
  @MainActor
  func testCaptureIsAmendedAndWithdrawnOfflineAndOnlyByItsAuthor() async throws {
    let (hub, _, agent) = try await signedIn()
    try await hub.stop()
    let first = try await agent.capture("reading", json: #"{"kpa": 1010.30}"#).id
    let photo = CaptureAttachment.data(Data([1]), name: "dial.jpg", mediaType: "image/jpeg")
    let second = try await agent.amend(first, ["kpa": 101], attachments: [photo], reason: "Extra digit").id
    let third = try await agent.withdraw(second, reason: "Wrong pump").id

    let original = try await agent.show(first)
    expect([original.json, original.amendedBy], [#"{"kpa": 1010.30}"#, second])
    expect(original.canAmend, false)
    expect(try await agent.show(second).decode([String: Int].self), ["kpa": 101])
    expect(try await agent.show(second).attachments, ["dial.jpg"])
    expect(try await agent.recent().map(\.reason), ["Wrong pump", "Extra digit", nil])
    let refusal = await expectFailure(.invalidInput) { try await agent.withdraw(first) }
    expect(refusal.contains(second), true)

    try await hub.start()
    try await agent.signIn(hint: op2)
    expect(try await agent.recent(), [])
    await expectFailure(.notAllowed(.active)) { try await agent.show(first) }
    try await agent.sync()
    expect(try await hub.feedIds(), [first, second, third])
    expect(try await hub.feed().map(\.amends.text), ["", first, second])
  }

  @MainActor
  func testReviewersAmendmentIsShownAndClosesTheCapture() async throws {
    let (hub, _, agent) = try await signedIn()
    let id = try await agent.capture("reading", ["kpa": 1010]).id
    try await agent.sync()
    try await hub.amend(id, ["kpa": 101], reason: "The photo says 101")
    expect(try await agent.sync().pulled, 1)

    let review = try await agent.show(id).review
    expect(review?.state, .amended)
    expect([review?.comment, review?.correctedJson], ["The photo says 101", #"{"kpa":101}"#])
    expect(try await agent.reviews().map(\.needsAction), [false])
    await expectFailure(.invalidInput) { try await agent.amend(id, 1) }
  }

  @MainActor
  func testSampleShowsAReturnedReadingUntilItIsCorrected() async throws {
    let (hub, _, agent) = try await signedIn()
    agent.lifecycle.enteredForeground()
    let model = MetersModel(agent: agent)
    let following = Task { await model.followStatus() }
    defer { following.cancel() }
    expect(await model.save(meter: "one", pressure: "1010", photo: nil), true)
    try await eventually("it is delivered") { model.correctable.map(\.state) == [.delivered] }
    let id = try XCTUnwrap(model.correctable.first?.id)

    try await hub.review(id, state: "returned", comment: "Ten times too high")
    try await eventually("the note shows") { model.notes.map(\.review.comment) == ["Ten times too high"] }
    expect(await model.amend(id, pressure: "101", reason: " "), false)
    expect(await model.amend(id, pressure: "101", reason: "Extra digit"), true)
    try await eventually("the note goes") { model.notes.isEmpty }
    try await eventually("the correction is delivered") { try await hub.feed().last?.amends.text == id }
    expect(try await hub.feed().map(\.payload.meter.text), ["one", "one"])

    try await agent.signOut()
    try await eventually("the values are hidden") { model.correctable.isEmpty }
  }
}
