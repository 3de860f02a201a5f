import Foundation

/// Items that stay on this phone, and can be read from its first unlock until it restarts.
protocol Keychain: Sendable {
  func add(_ data: Data, service: String, account: String) throws
  func read(service: String, account: String) throws -> Data
  func removeAll(service: String) throws
}

/// An `OSStatus` from Keychain Services.
enum KeychainError: Error {
  case locked
  case duplicateItem
  case itemNotFound
  case other(status: Int32)

  init(status: Int32) {
    switch status {
    case -25291, -25308: self = .locked  // errSecNotAvailable, errSecInteractionNotAllowed
    case -25299: self = .duplicateItem
    case -25300: self = .itemNotFound
    default: self = .other(status: status)
    }
  }
}

/// P-256 keys, each known by a handle that is kept in the Keychain.
protocol Signer: Sendable {
  /// The public key is 65 bytes: 4, then x and y.
  func makeKey() throws -> (handle: Data, publicKey: Data)
  /// ECDSA over SHA-256, as r and then s.
  func sign(_ message: Data, with handle: Data) throws -> Data
}
