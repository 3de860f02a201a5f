import XCTest

@testable import Fieldpass

final class EnrollmentTests: XCTestCase {
  func testHubThatIsShownIsTheHubThatIsCalled() throws {
    let link = try XCTUnwrap(EnrollmentLink(" https://Hub.Example.com:8443/enroll?utm_source=mail#s=a&k=b\n"))
    expect(link.hub, "hub.example.com:8443")
    expect(link.text, "https://hub.example.com:8443/enroll#s=a&k=b")
    expect(EnrollmentLink("http://[::1]:8080/enroll#s=a&k=b")?.hub, "[::1]:8080")
  }

  func testLinkThatCouldDisguiseItsHubIsNotALink() {
    let disguises = [
      "https://hub.example.com@other.example/enroll#s=a", "https://other.example\\@hub.example.com/enroll#s=a",
      "https://hub%2eexample.com/enroll#s=a", "https://hub.ex\u{0430}mple.com/enroll#s=a",
      "https://hub.exa\u{0301}mple.com/enroll#s=a", "https://hub.example.com\t.other.example/enroll#s=a",
      "https://other.example/hub.example.com/enroll#s=a", "ftp://hub.example.com/enroll#s=a",
      "https://hub.example.com/enroll", "",
    ]
    for text in disguises { XCTAssertNil(EnrollmentLink(text), text) }
  }

  func testSecretStaysOutOfLogs() throws {
    let link = try XCTUnwrap(EnrollmentLink("https://hub.example.com/enroll#s=the-secret&k=b"))
    var logged = "\(link) \(String(reflecting: link)) \(OpenedLink.needsConfirmation(link))"
    dump(link, to: &logged)
    XCTAssertFalse(logged.contains("the-secret"), logged)
  }

  @MainActor
  func testLinkFromOutsideDoesNothingUntilItIsConfirmed() async throws {
    let (hub, phone) = try await hubAndPhone()
    let agent = try phone.launch()
    let url = URL(string: try await hub.linkText())
    guard case .needsConfirmation(let link) = try await agent.open(XCTUnwrap(url)) else { return XCTFail("not asked") }
    expect(link.hub, "127.0.0.1:\(hub.port)")
    expect(try await agent.status().state, .unenrolled)
    expect(phone.keychain.deviceItems, 0)

    let device = try await agent.enroll(confirmed: link)
    expect(try await agent.enroll(confirmed: link), device)
    let other = try Phone(folder: temporaryFolder()).launch()
    await expectFailure(.refused(code: "link_used")) { try await other.enroll(confirmed: link) }
  }
}
