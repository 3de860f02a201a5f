import XCTest

@testable import Fieldpass

final class CaptureTests: XCTestCase {
  @MainActor
  func testFileCanBeDeletedAsSoonAsItIsCaptured() async throws {
    let (hub, _, agent) = try await signedIn()
    let file = try temporaryFolder().appendingPathComponent("log of pump 3.txt")
    try Data("all well".utf8).write(to: file)
    try await agent.capture(
      "log", ["at": Date(timeIntervalSince1970: 0)], attachments: [.file(file, mediaType: "text/plain")])
    try FileManager.default.removeItem(at: file)
    expect(try await agent.queue().map(\.state), [.queued])

    try await agent.sync()
    expect(try await agent.queue().map(\.state), [.delivered])
    let feed = try await hub.feed()
    let attachment = try XCTUnwrap(feed.first?.attachments.list.first)
    expect(feed.map(\.payload.at.text), ["1970-01-01T00:00:00Z"])
    expect(attachment.name.text, "log of pump 3.txt")
    expect(try await hub.download(attachment), Data("all well".utf8))
  }

  @MainActor
  func testBadInputStoresNothing() async throws {
    let (_, phone, agent) = try await signedIn()
    let attachments: [CaptureAttachment] = [
      .file(phone.folder.appendingPathComponent("absent"), mediaType: "text/plain"),
      .file(try XCTUnwrap(URL(string: "https://example.com/photo")), mediaType: "image/jpeg"),
      .data(Data("never-sealed".utf8), name: "photo", mediaType: "no type"),
    ]
    for attachment in attachments {
      await expectFailure(.invalidInput) { try await agent.capture("reading", 1, attachments: [attachment]) }
    }
    await expectFailure(.invalidInput) { try await agent.capture("reading", json: "{") }
    await expectFailure(.invalidInput) { try await agent.capture("reading", Double.nan) }
    expect(try await agent.queue(), [])
    expect(try phone.holds("never-sealed"), false)
  }

  @MainActor
  func testCaptureOfACancelledTaskIsStillQueued() async throws {
    let (_, _, agent) = try await signedIn()
    let capture = Task { try await agent.capture("reading", 1) }
    capture.cancel()
    let captured = try await capture.value
    expect(try await agent.queue().map(\.id), [captured.id])
  }

  @MainActor
  func testUnsealedBytesOfAKilledCaptureAreRemovedAtLaunch() async throws {
    let phone = Phone(folder: try temporaryFolder())
    let staging = phone.folder.appendingPathComponent("staging")
    try FileManager.default.createDirectory(at: staging, withIntermediateDirectories: true)
    try Data("never-sealed".utf8).write(to: staging.appendingPathComponent("left"))
    _ = try await phone.launch().status()
    expect(try phone.holds("never-sealed"), false)
  }

  func testFullDiskIsNamedAsSuch() {
    expect(FieldpassError(sorting: CocoaError(.fileWriteOutOfSpace)).kind, .diskFull)
    expect(FieldpassError(sorting: CocoaError(.fileWriteNoPermission)).kind, .failed)
  }
}
