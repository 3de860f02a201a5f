import XCTest

@testable import Fieldpass
@testable import SampleModel

/// Runs what a newcomer reads first: the guide's code, and the sample app's model.
final class GuideTests: XCTestCase {
  @MainActor
  func testGuide() async throws {
    let (hub, phone) = try await hubAndPhone()
    let agent = try phone.launch()
    agent.lifecycle.enteredForeground()
    phone.sheet.person = { try await Browser().walk(XCTUnwrap(URL(string: "\($0)&login_hint=\(op1)"))) }
    let screen = Locked("")
    let following = Task { await follow(agent) { screen.value = $0 } }
    defer { following.cancel() }

    try await firstShift(agent: agent, scanned: hub.linkText(), photo: Data([1])) { _ in true }
    try await eventually("it is delivered") { try await hub.feed().map(\.payload.meter.text) == ["digester-one"] }
    try await eventually("nothing waits") { screen.value == "Work, with 0 to send" }

    try await hub.publish(order: "7", ["task": "Grease the pump"])
    try await eventually("it is pulled") { try await orders(agent).map(\.task) == ["Grease the pump"] }
    expect(try await agent.read("orders", key: "7")?.key, "7")
    expect(try await agent.read("orders", key: "8"), nil)
    let signed = try await request(agent, to: XCTUnwrap(URL(string: "https://api.example.com/orders")))
    expect(signed.value(forHTTPHeaderField: "DPoP")?.split(separator: ".").count, 3)

    try await agent.setPin("2468")
    expect(try await unlock(agent, pin: "1357"), "That PIN is wrong. You have 4 tries left.")
    expect(try await unlock(agent, pin: "2468"), nil)
  }

  @MainActor
  func testSampleKeepsTheFormUntilTheReadingIsQueued() async throws {
    let (hub, phone) = try await hubAndPhone()
    let model = MetersModel(agent: try phone.launch())
    let following = Task { await model.followStatus() }
    defer { following.cancel() }
    expect(await model.save(meter: "one", pressure: "1", photo: nil), false)
    XCTAssertNotNil(model.problem)

    let link = URL(string: try await hub.linkText())
    await model.opened(try XCTUnwrap(link))
    await model.perform { try await $0.enroll(confirmed: XCTUnwrap(model.linkToConfirm)) }
    await model.perform { try await $0.signIn(hint: op1) }
    expect(await model.save(meter: "one", pressure: "high", photo: nil), false)
    expect(await model.save(meter: "one", pressure: "101,5", photo: Data([1])), true)
    await model.sendNow()
    try await eventually("it shows as delivered") { model.queue.map(\.state) == [.delivered] }
    expect(try await hub.feed().map { $0.payload.kilopascals.raw as? Double }, [101.5])
  }
}
