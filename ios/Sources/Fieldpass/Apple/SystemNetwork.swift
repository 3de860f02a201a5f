#if os(iOS)
  import FieldpassCore
  import Foundation
  import Network
  import Security

  /// Tells the agent of the phone's network settings. It is called on the agent's threads, where it may block.
  final class SystemNetwork: HostNetwork {
    private let trustsPhoneCAs: Bool

    init(trustsPhoneCAs: Bool) {
      self.trustsPhoneCAs = trustsPhoneCAs
    }

    func routes(origin: String) throws -> [NetworkRoute] {
      URL(string: origin).map(SystemProxies.routes(to:)) ?? []
    }

    /// iOS does not list its CAs. So it is asked to verify the chain, and the root that it used is returned.
    func rootsFor(host: String, chain: [Data], atMillis: Int64) throws -> [Data] {
      guard trustsPhoneCAs else { return [] }
      let certificates = chain.compactMap { SecCertificateCreateWithData(nil, $0 as CFData) }
      let policy = SecPolicyCreateSSL(true, host as CFString)
      let date = Date(timeIntervalSince1970: Double(atMillis) / 1000)
      var created: SecTrust?
      guard SecTrustCreateWithCertificates(certificates as CFArray, policy, &created) == errSecSuccess,
        let trust = created,
        SecTrustSetVerifyDate(trust, date as CFDate) == errSecSuccess,
        SecTrustSetNetworkFetchAllowed(trust, false) == errSecSuccess,
        SecTrustEvaluateWithError(trust, nil),
        let root = (SecTrustCopyCertificateChain(trust) as? [SecCertificate])?.last
      else { return [] }
      return [SecCertificateCopyData(root) as Data]
    }

    /// Only a connection of the Network framework says that the permission is why it waits (Apple's TN3179).
    func isLocalAndBlocked(host: String, port: UInt16) throws -> Bool {
      guard let port = NWEndpoint.Port(rawValue: port) else { return false }
      let connection = NWConnection(host: NWEndpoint.Host(host), port: port, using: .tcp)
      let settled = DispatchSemaphore(value: 0)
      connection.stateUpdateHandler = { @Sendable state in
        switch state {
        case .waiting, .ready, .failed: settled.signal()
        default: break
        }
      }
      connection.start(queue: DispatchQueue(label: "fieldpass.local-network"))
      defer { connection.cancel() }
      _ = settled.wait(timeout: .now() + 2)
      return connection.currentPath?.unsatisfiedReason == .localNetworkDenied
    }
  }
#endif
