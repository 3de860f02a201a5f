import Fieldpass
import Foundation
import XCTest

/// OpenSSL's test server on loopback. Its certificate is its own CA, and lasts 30 days. It is no hub, so an
/// enrolment with it never ends. What a test can see is whether TLS let it be asked.
@MainActor
struct TlsServer {
  let port = freePort()
  let folder: URL

  var certificate: Data { get throws { try Data(contentsOf: file("certificate")) } }
  var link: EnrollmentLink { get throws { try madeUpLink(port: port) } }

  /// OpenSSL logs the client's traffic secret once the client has accepted the certificate.
  var wasTrusted: Bool {
    (try? String(contentsOf: file("secrets"), encoding: .utf8))?.contains("CLIENT_TRAFFIC_SECRET") == true
  }

  fileprivate func start() async throws -> Process {
    let (key, certificate) = (file("key").path, file("certificate").path)
    let making = try launch(
      "openssl",
      "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=hub -outform DER".components(
        separatedBy: " ")
        + ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
        + ["-keyout", key, "-out", certificate])
    try await eventually("a certificate is made") { !making.isRunning }
    return try launch(
      "openssl",
      ["s_server", "-www", "-accept", "127.0.0.1:\(port)", "-keylogfile", file("secrets").path]
        + ["-key", key, "-cert", certificate, "-certform", "DER"])
  }

  private func file(_ name: String) -> URL { folder.appendingPathComponent(name) }
}

/// A well-formed link to a port on loopback.
func madeUpLink(port: Int) throws -> EnrollmentLink {
  let digest = String(repeating: "A", count: 43)
  return try XCTUnwrap(EnrollmentLink("https://127.0.0.1:\(port)/enroll#s=\(digest)&k=\(digest)"))
}

extension XCTestCase {
  @MainActor
  func tlsServer() async throws -> TlsServer {
    let server = TlsServer(folder: try temporaryFolder())
    let pid = try await server.start().processIdentifier
    addTeardownBlock { kill(pid, SIGKILL) }
    return server
  }
}
