#if os(iOS)
  import Foundation
  import Security

  struct SystemKeychain: Keychain {
    func add(_ data: Data, service: String, account: String) throws {
      var item = query(service)
      item[kSecAttrAccount as String] = account
      item[kSecAttrAccessible as String] = kSecAttrAccessibleAfterFirstUnlockThisDeviceOnly
      item[kSecValueData as String] = data
      try check(SecItemAdd(item as CFDictionary, nil))
    }

    func read(service: String, account: String) throws -> Data {
      var item = query(service)
      item[kSecAttrAccount as String] = account
      item[kSecMatchLimit as String] = kSecMatchLimitOne
      item[kSecReturnData as String] = true
      var found: CFTypeRef?
      try check(SecItemCopyMatching(item as CFDictionary, &found))
      guard let data = found as? Data else { throw KeychainError(status: errSecDecode) }
      return data
    }

    func removeAll(service: String) throws {
      try check(SecItemDelete(query(service) as CFDictionary))
    }

    private func query(_ service: String) -> [String: Any] {
      [kSecClass as String: kSecClassGenericPassword, kSecAttrService as String: service]
    }

    private func check(_ status: OSStatus) throws {
      if status != errSecSuccess { throw KeychainError(status: status) }
    }
  }
#endif
