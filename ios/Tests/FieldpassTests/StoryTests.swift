import FoundationNetworking
import XCTest

@testable import Fieldpass

final class StoryTests: XCTestCase {
  @MainActor
  func testFromEnrolmentToWipe() async throws {
    let (hub, phone) = try await hubAndPhone()
    var agent = try phone.launch()
    expect(try await agent.status().state, .unenrolled)
    let device = try await agent.enroll(confirmed: hub.link())
    expect(try await agent.status().state, .signedOut)

    // The app is killed while the browser has the sign-in. Another instance finishes it, once.
    phone.sheet.person = { _ in nil }
    await expectFailure(.cancelled) { try await agent.signIn(hint: op1) }
    let redirect = try await Browser().walk(XCTUnwrap(phone.sheet.shown))
    agent = try phone.launch()
    guard case .signedIn(let person) = try await agent.open(redirect) else { return XCTFail("nobody signed in") }
    expect(person.email, op1)
    await expectFailure(.invalidInput) { try await agent.open(redirect) }

    // With no hub, a capture is queued and sealed, and nobody is signed out.
    try await hub.stop()
    let photo = Data(String(repeating: "a-photo-of-the-meter", count: 20_000).utf8)
    let first = try await agent.capture(
      "reading", ["meter": "digester-one"], attachments: [.data(photo, name: "meter.jpg", mediaType: "image/jpeg")])
    await expectFailure(.tryLater(after: nil)) { try await agent.sync() }
    for secret in ["digester-one", "a-photo-of-the-meter", op1] { expect(try phone.holds(secret), false) }

    // The phone restarts nine hours later, and the app is launched before the first unlock.
    phone.clock.restarts.value += 1
    phone.clock.hoursAhead.value = 9
    phone.keychain.refusal.value = -25308
    agent = try phone.launch()
    var status = try await agent.status()
    XCTAssert((status.state, status.keys, status.pending) == (.locked, .locked, 1), "\(status)")
    await expectFailure(.keysLocked) { try await agent.capture("reading", 1) }
    await expectFailure(.keysLocked) { try await agent.sync() }
    phone.keychain.refusal.value = nil
    status = try await agent.status()
    XCTAssert((status.state, status.timeUncertain, status.pending) == (.grace, true, 1), "\(status)")

    try await hub.start()
    expect(try await agent.sync().delivered, 1)
    expect(try await agent.sync().delivered, 0)
    expect(try await agent.status().state, .active)
    expect(try await hub.feedIds(), [first.id])
    let delivered = try await hub.feed()[0]
    expect([delivered.payload.meter.text, delivered.operator.email.text], ["digester-one", op1])
    expect(try await hub.download(XCTUnwrap(delivered.attachments.list.first)), photo)

    let request = try await agent.authorize(URLRequest(url: XCTUnwrap(URL(string: "https://api.example.com/orders"))))
    let token = try XCTUnwrap(request.value(forHTTPHeaderField: "Authorization")).replacing("DPoP ", with: "")
    expect(try await hub.isActive(token), true)

    // Revoked: the unsent work goes to a reviewer, and then all is erased.
    let unsent = try await agent.capture("reading", ["meter": "flare-stack"])
    try await hub.revoke(device)
    expect(try await hub.isActive(token), false)
    let report = try await agent.sync()
    XCTAssert((report.delivered, report.held, report.wiped) == (0, 1, true), "\(report)")
    expect(try await hub.heldIds(), [unsent.id])
    expect(try await hub.feedIds(), [first.id])
    expect(try await hub.standing(of: device), "wiped")
    expect(phone.keychain.deviceItems, 0)
    expect(try phone.holds(device), false)
    expect(phone.system.plans.last, BackgroundPlan(refresh: nil, upload: nil))
    await expectFailure(.notAllowed(.unenrolled)) { try await agent.capture("reading", 1) }
  }

  @MainActor
  func testPhoneThatLostItsKeysEnrolsAgainAndHandsItsWorkToAReviewer() async throws {
    let (hub, phone, before) = try await signedIn()
    let unsent = try await before.capture("reading", 1)
    phone.keychain.items.value = [:]

    let agent = try phone.launch()
    expect(try await agent.status().keys, .gone)
    await expectFailure(.keysGone) { try await agent.sync() }
    try await agent.enroll(confirmed: hub.link())
    expect(try await agent.sync().held, 1)
    expect(try await hub.heldIds(), [unsent.id])
  }

  @MainActor
  func testReinstallThatKeepsTheKeychainIsUnenrolled() async throws {
    let (hub, phone, _) = try await signedIn()
    let reinstalled = Phone(folder: try temporaryFolder())
    reinstalled.keychain.items.value = phone.keychain.items.value

    let agent = try reinstalled.launch()
    expect(try await agent.status().state, .unenrolled)
    try await agent.enroll(confirmed: hub.link())
    expect(try await agent.status().state, .signedOut)
  }

  @MainActor
  func testShiftChangeNeedsThePinAndKeepsEachAuthor() async throws {
    let (hub, _, agent) = try await signedIn()
    await expectFailure(.invalidInput) { try await agent.setPin("1") }
    try await agent.setPin("2468")
    try await agent.capture("reading", 1)
    try await agent.signIn(hint: op2)
    try await agent.capture("reading", 2)

    await expectFailure(.notAllowed(.locked)) { try await agent.switchOperator(to: op1) }
    let message = await expectFailure(.wrongPin(triesLeft: 4)) { try await agent.switchOperator(to: op1, pin: "0000") }
    expect(message, "That PIN is wrong. You have 4 tries left.")
    try await agent.switchOperator(to: op1, pin: "2468")
    try await agent.lock()
    await expectFailure(.notAllowed(.locked)) { try await agent.capture("reading", 3) }
    try await agent.unlock(pin: "2468")
    try await agent.capture("reading", 3)

    try await agent.signOut(op2)
    expect(try await agent.status().operators.map(\.email), [op1])
    try await agent.signOut()
    expect(try await agent.sync().state, .signedOut)
    expect(try await hub.feed().map(\.operator.email.text), [op1, op2, op1])
  }
}
