import XCTest

@testable import Fieldpass

/// Certificates, proxies and the local network.
final class NetworkTests: XCTestCase {
  @MainActor
  private func outageCode(_ agent: FieldpassAgent, _ link: EnrollmentLink) async throws -> String? {
    do {
      try await agent.enroll(confirmed: link)
      throw Unmet("it enrolled")
    } catch let error as FieldpassError {
      expect(error.kind, .tryLater(after: nil))
      return error.outageCode
    }
  }

  @MainActor
  private func expectDistrust(_ agent: FieldpassAgent, of server: TlsServer) async throws {
    try await eventually("the certificate is refused") {
      try await outageCode(agent, server.link) == "untrusted_certificate"
    }
    expect(server.wasTrusted, false)
  }

  @MainActor
  private func expectTrust(_ agent: FieldpassAgent, in server: TlsServer) async throws {
    let link = try server.link
    let enrolment = Task { try await agent.enroll(confirmed: link) }
    try await eventually("the handshake ends") { server.wasTrusted }
    await expectCancelled(enrolment)
  }

  @MainActor
  func testPrivateCertificateIsTrustedAsAnExtraRoot() async throws {
    let server = try await tlsServer()
    let phone = Phone(folder: try temporaryFolder())
    try await expectDistrust(phone.launch(), of: server)
    try await expectTrust(phone.launch(extraRoots: [server.certificate]), in: server)
  }

  @MainActor
  func testPhonesOwnCAIsTrustedAndAWrongDateIsNamed() async throws {
    let server = try await tlsServer()
    let phone = Phone(folder: try temporaryFolder())
    let agent = try phone.launch()
    try await expectDistrust(agent, of: server)

    phone.network.ownRoots.value = [try server.certificate]
    phone.clock.hoursAhead.value = 90 * 24
    expect(try await outageCode(agent, server.link), "check_date")
    phone.clock.hoursAhead.value = 0
    try await expectTrust(agent, in: server)
  }

  @MainActor
  func testProxyThatIsDownIsNamedOnlyIfADirectConnectionFailsToo() async throws {
    let server = try await tlsServer()
    let phone = Phone(folder: try temporaryFolder())
    let agent = try phone.launch()
    try await expectDistrust(agent, of: server)
    phone.network.proxyPort.value = UInt16(freePort())
    expect(try await outageCode(agent, server.link), "proxy")

    phone.network.ownRoots.value = [try server.certificate]
    try await expectTrust(agent, in: server)
  }

  @MainActor
  func testEnrolmentWaitsOnlyWhileTheLocalNetworkIsBlocked() async throws {
    let phone = Phone(folder: try temporaryFolder())
    let link = try madeUpLink(port: freePort())
    let waits = Locked(0)
    phone.sleep = { _ in waits.update { $0 += 1 } }
    phone.network.isBlocked.value = true
    expect(try await outageCode(phone.launch(), link), "local_network")
    expect(waits.value, 4)

    // The person allows it during the first wait. What is left is an ordinary outage.
    phone.sleep = { [network = phone.network] _ in
      waits.update { $0 += 1 }
      network.isBlocked.value = false
    }
    expect(try await outageCode(phone.launch(), link), nil)
    expect(waits.value, 5)
  }

  func testRetryCarriesItsOutageCode() {
    expect(SyncProgress.retrying(after: 1, text: "Check the date [check_date].").outageCode, "check_date")
    expect(SyncProgress.retrying(after: 1, text: "It did not answer.").outageCode, nil)
  }
}
