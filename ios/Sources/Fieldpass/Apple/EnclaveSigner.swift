#if os(iOS)
  import CryptoKit
  import Foundation
  import Security

  /// Keys in the Secure Enclave. Only where there is none are they made in software: an Enclave that
  /// fails is an error, and no reason to settle for less.
  struct EnclaveSigner: Signer {
    /// A handle's first byte. The rest is a blob that only this Enclave can use, or the key itself.
    private enum Home: UInt8 {
      case enclave = 1
      case software = 2
    }

    private static var hasEnclave: Bool {
      #if targetEnvironment(simulator)
        return false
      #else
        return SecureEnclave.isAvailable
      #endif
    }

    func makeKey() throws -> (handle: Data, publicKey: Data) {
      guard Self.hasEnclave else {
        let key = P256.Signing.PrivateKey()
        return (Data([Home.software.rawValue]) + key.rawRepresentation, key.publicKey.x963Representation)
      }
      // No passcode or biometry is asked for: the key must sign in the background, for any operator.
      let protection = kSecAttrAccessibleAfterFirstUnlockThisDeviceOnly
      guard let access = SecAccessControlCreateWithFlags(nil, protection, .privateKeyUsage, nil) else {
        throw KeychainError(status: errSecParam)
      }
      let key = try SecureEnclave.P256.Signing.PrivateKey(accessControl: access)
      return (Data([Home.enclave.rawValue]) + key.dataRepresentation, key.publicKey.x963Representation)
    }

    func sign(_ message: Data, with handle: Data) throws -> Data {
      guard let first = handle.first, let home = Home(rawValue: first) else {
        throw KeychainError(status: errSecDecode)
      }
      let stored = Data(handle.dropFirst())
      switch home {
      case .enclave:
        let key = try SecureEnclave.P256.Signing.PrivateKey(dataRepresentation: stored)
        return try key.signature(for: message).rawRepresentation
      case .software:
        let key = try P256.Signing.PrivateKey(rawRepresentation: stored)
        return try key.signature(for: message).rawRepresentation
      }
    }
  }
#endif
