import XCTest

@testable import Fieldpass

final class SignInTests: XCTestCase {
  @MainActor
  func testLinkThatDropsAfterTheBrowserDoesNotCostTheSignIn() async throws {
    let (hub, phone) = try await hubAndPhone()
    phone.sleep = { _ in try await hub.start() }
    let agent = try phone.launch()
    try await agent.enroll(confirmed: hub.link())
    phone.sheet.person = { url in
      let redirect = try await Browser().walk(url)
      try await hub.stop()
      return redirect
    }
    expect(try await agent.signIn(hint: op1).email, op1)
  }

  @MainActor
  func testBrowserIsPrivateUnlessTheAppSaysOtherwise() async throws {
    let (_, phone, agent) = try await signedIn()
    expect(phone.sheet.wasPrivate, true)
    expect(try await agent.signIn(hint: op2, privateBrowser: false).email, op2)
    expect(phone.sheet.wasPrivate, false)
  }

  @MainActor
  func testReleasedSignaturesCanStillBeNamed() async throws {
    let (_, phone, agent) = try await signedIn()
    let signIn = agent.signIn(hint:)
    expect(try await signIn(op2).email, op2)
    expect(phone.sheet.wasPrivate, true)
    #if os(iOS)
      _ = FieldpassAgent.start(redirect:extraRoots:)
    #endif
  }

  @MainActor
  func testLinkThatStaysDownEndsInTryLater() async throws {
    let (hub, phone, agent) = try await enrolled()
    phone.sheet.person = nil
    let signIn = Task { try await agent.signIn(hint: op1) }
    try await eventually("the sheet opens") { phone.sheet.isOpen }
    let redirect = try await Browser().walk(XCTUnwrap(phone.sheet.shown))
    try await hub.stop()

    await expectFailure(.tryLater(after: nil)) { try await agent.open(redirect) }
    await expectCancelled(signIn)
    expect(phone.sheet.isOpen, false)
  }

  @MainActor
  func testOnlyTheAwaitedRedirectClosesTheSheet() async throws {
    let (_, phone, agent) = try await enrolled()
    phone.sheet.person = nil
    let signIn = Task { try await agent.signIn(hint: op1) }
    try await eventually("the sheet opens") { phone.sheet.isOpen }

    expect(try await agent.open(XCTUnwrap(URL(string: "com.example.meters:/orders?id=7"))), .unrelated)
    await expectFailure(.invalidInput) {
      try await agent.open(XCTUnwrap(URL(string: "\(Hub.redirect)?code=made-up&state=made-up")))
    }
    expect(phone.sheet.isOpen, true)

    _ = try await agent.open(Browser().walk(XCTUnwrap(phone.sheet.shown)))
    await expectFailure(.cancelled) { try await signIn.value }
    expect(try await agent.status().current?.email, op1)
  }

  @MainActor
  func testOperatorOfAnotherPlantIsToldWhy() async throws {
    let (_, _, agent) = try await enrolled()
    let message = await expectFailure(.denied(code: "wrong_plant")) {
      try await agent.signIn(hint: "op1.south@example.com")
    }
    XCTAssert(message.contains("plant"), message)
    expect(try await agent.status().state, .signedOut)
  }

  @MainActor
  func testRedirectThatTheSheetCouldNotCatchIsRefusedAtLaunch() async throws {
    let phone = Phone(folder: try temporaryFolder())
    for redirect in ["", "https://example.com/callback", "meters:/callback", "com.Example:/a", "com.example:/a?b"] {
      await expectFailure(.invalidInput) { try phone.launch(redirect: redirect) }
    }
  }
}
