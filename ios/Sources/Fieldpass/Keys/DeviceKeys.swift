import FieldpassCore
import Foundation

/// The agent's keys, with every failure sorted into locked, gone or failed.
///
/// "Gone" sends the phone back to enrolment and its unsent work to a reviewer, so it is said only of
/// an item that is missing from a Keychain that provably works.
final class DeviceKeys: HostKeys {
  private static let signingKey = "signing-key"
  private static let probe = "fieldpass-probe"

  private let keychain: any Keychain
  private let signer: any Signer

  init(keychain: any Keychain, signer: any Signer) {
    self.keychain = keychain
    self.signer = signer
  }

  func create(alias: String) throws -> Data {
    try sortingErrors {
      let key = try signer.makeKey()
      try keychain.add(key.handle, service: alias, account: Self.signingKey)
      return key.publicKey
    }
  }

  func sign(alias: String, message: Data) throws -> Data {
    try sortingErrors { try signer.sign(message, with: read(alias, Self.signingKey)) }
  }

  /// The secret itself goes into the Keychain. The agent's folder gets only the item's name.
  func wrap(alias: String, secret: Data) throws -> Data {
    let account = UUID().uuidString
    try sortingErrors { try keychain.add(secret, service: alias, account: account) }
    return Data(account.utf8)
  }

  func unwrap(alias: String, wrapped: Data) throws -> Data {
    try sortingErrors { try read(alias, String(decoding: wrapped, as: UTF8.self)) }
  }

  func erase(alias: String) throws {
    try sortingErrors {
      // Otherwise a locked Keychain's "not found" would pass for a finished wipe.
      try requireUnlocked()
      do { try keychain.removeAll(service: alias) } catch KeychainError.itemNotFound {}
    }
  }

  private func read(_ alias: String, _ account: String) throws -> Data {
    do { return try keychain.read(service: alias, account: account) } catch KeychainError.itemNotFound {}
    try requireUnlocked()
    // Asked again, since the first unlock may have come between the first answer and the probe.
    do { return try keychain.read(service: alias, account: account) } catch KeychainError.itemNotFound {
      throw HostError.Gone
    }
  }

  /// Reads an item of the same protection class as the keys. `isProtectedDataAvailable` would not do:
  /// it is about another class, and is false whenever the screen is locked.
  private func requireUnlocked() throws {
    do {
      do { try keychain.add(Data([1]), service: Self.probe, account: Self.probe) } catch KeychainError.duplicateItem {}
      _ = try keychain.read(service: Self.probe, account: Self.probe)
    } catch KeychainError.locked, KeychainError.itemNotFound {
      throw HostError.Locked
    }
  }

  private func sortingErrors<Value>(_ work: () throws -> Value) throws -> Value {
    do {
      return try work()
    } catch let sorted as HostError {
      throw sorted
    } catch KeychainError.locked {
      throw HostError.Locked
    } catch {
      // The Secure Enclave gives one code for many causes, some of which pass, so it never means gone.
      do { try requireUnlocked() } catch HostError.Locked { throw HostError.Locked } catch {}
      throw HostError.Failed(text: String(describing: error))
    }
  }
}
